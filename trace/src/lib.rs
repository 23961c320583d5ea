//! Access logs and popularity tables.
