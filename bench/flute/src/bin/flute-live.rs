//! The `flute` crate over a real socket, as a peer for the throughput benchmark.
//!
//! `flute-live send GROUP OWN_IP FOLDER BITS_PER_SECOND CODE` repeats the folder's files; the code is
//! `none`, `rs` or `raptorq`. `flute-live receive GROUP OWN_IP FOLDER` writes them, and prints a line
//! for each whose MD5 is right. Both run until they are stopped.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow, bail};
use flute::core::{Oti, UDPEndpoint};
use flute::receiver::writer::ObjectWriterFSBuilder;
use flute::receiver::{self, Receiver};
use flute::sender::{self, CarouselRepeatMode, ObjectDesc, Sender, TransferConfig};

const SESSION_ID: u64 = 1;
const SYMBOL_BYTES: u16 = 1424;
const IP_UDP_HEADER_BYTES: usize = 28;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["send", group, own, folder, bits, code] => send(group.parse()?, own.parse()?, folder.as_ref(), bits.parse()?, code),
        ["receive", group, own, folder] => receive(group.parse()?, own.parse()?, folder.as_ref()),
        _ => bail!("usage: flute-live send GROUP OWN_IP FOLDER BITS CODE | receive GROUP OWN_IP FOLDER"),
    }
}

fn endpoint(group: SocketAddrV4) -> UDPEndpoint {
    UDPEndpoint::new(None, group.ip().to_string(), group.port())
}

fn send(group: SocketAddrV4, own: Ipv4Addr, folder: &Path, bits_per_second: f64, code: &str) -> Result<()> {
    let oti = match code {
        "rs" => Oti::new_reed_solomon_rs28(SYMBOL_BYTES, 64, 6),
        "raptorq" => Oti::new_raptorq(SYMBOL_BYTES, 512, 16, 1, 4),
        _ => Ok(Oti::new_no_code(SYMBOL_BYTES, 1024)),
    };
    let mut sender = Sender::new(endpoint(group), SESSION_ID, &oti.map_err(|error| anyhow!(error.0))?, &sender::Config::default());
    for entry in std::fs::read_dir(folder)? {
        let config = TransferConfig {
            carousel_mode: Some(CarouselRepeatMode::DelayBetweenTransfers(Duration::ZERO)),
            ..TransferConfig::default()
        };
        ObjectDesc::create_from_file(&entry?.path(), None, "application/octet-stream", true, true, config)
            .and_then(|object| sender.add_object(0, object))
            .map_err(|error| anyhow!(error.0))?;
    }
    sender.publish(SystemTime::now()).map_err(|error| anyhow!(error.0))?;
    let socket = UdpSocket::bind((own, 0))?;
    socket.connect(group)?;
    eprintln!("sending to {group}");
    let mut due = Instant::now();
    loop {
        let Some(packet) = sender.read(SystemTime::now()) else { continue };
        socket.send(&packet)?;
        due += Duration::from_secs_f64(8.0 * (packet.len() + IP_UDP_HEADER_BYTES) as f64 / bits_per_second);
        let ahead = due.saturating_duration_since(Instant::now());
        if ahead > Duration::from_millis(1) {
            std::thread::sleep(ahead);
        }
    }
}

fn receive(group: SocketAddrV4, own: Ipv4Addr, folder: &Path) -> Result<()> {
    let socket = UdpSocket::bind(group)?;
    // As much as bdclient asks for at the most.
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(64 << 20))?;
    socket.join_multicast_v4(group.ip(), &own)?;
    let writer = ObjectWriterFSBuilder::new(folder, true).map_err(|error| anyhow!(error.0))?;
    let config = receiver::Config { object_timeout: None, object_max_cache_size: Some(usize::MAX), ..receiver::Config::default() };
    let mut receiver = Receiver::new(&endpoint(group), SESSION_ID, Rc::new(writer), Some(config));
    eprintln!("listening to {group}");
    let mut buffer = [0; 2048];
    loop {
        let len = socket.recv(&mut buffer)?;
        // A packet that it cannot use costs a later one, as on any link.
        let _ = receiver.push_data(&buffer[..len], SystemTime::now());
    }
}
