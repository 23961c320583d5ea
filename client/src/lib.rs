//! The receiver, its cache and its gateway.
