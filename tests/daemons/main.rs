//! The real `bdserve` and `bdclient`, over real sockets on loopback.

mod broadcast;
mod command_line;
mod doctor;
mod hostile;
mod http;
mod mirror;
mod pages;
mod restarts;
mod sites;
mod support;
mod trust;
mod unattended;
mod updates;
