//! The real `bdserve` and `bdclient`, over real sockets on loopback.

mod archives;
mod broadcast;
mod command_line;
mod doctor;
mod hostile;
mod http;
mod mirror;
mod packers;
mod pages;
mod readers;
mod restarts;
mod sites;
mod sticks;
mod streams;
mod support;
mod trust;
mod unattended;
mod updates;
