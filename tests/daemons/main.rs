//! The real `bdserve` and `bdclient`, over real sockets on loopback.

mod archives;
mod broadcast;
mod brotli;
mod browsers;
mod command_line;
mod diagnosis;
mod doctor;
mod drives;
mod hostile;
mod http;
mod mirror;
mod packers;
mod pages;
mod power;
mod readers;
mod restarts;
mod sites;
mod stick_faults;
mod sticks;
mod streams;
mod support;
mod trust;
mod unattended;
mod updates;
