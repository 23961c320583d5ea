//! The broadcast server.
