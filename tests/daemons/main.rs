//! The real `bdserve` and `bdclient`, over real sockets on loopback.

mod broadcast;
mod command_line;
mod http;
mod restarts;
mod support;
