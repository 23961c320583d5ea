//! How many requests can be open at once. A held request takes a descriptor and a local port.

use std::fmt;
use std::num::NonZeroUsize;

use bdisk_daemon::http::raise_open_file_limit;

const PORT_RANGE: &str = "/proc/sys/net/ipv4/ip_local_port_range";
const DEFAULT_PORTS: usize = 28_232;
/// Linux refuses more unless `fs.nr_open` was raised.
const MAX_DESCRIPTORS: u64 = 1 << 20;
/// For the standard streams, the runtime and name look-ups.
const OTHER_DESCRIPTORS: usize = 16;

/// The most open requests for each client. It displays as the number and how to raise it.
pub(super) struct Limit {
    pub(super) open: usize,
    remedy: &'static str,
}

impl Limit {
    /// Raises this process's limit on open files as far as it may, and shares it out.
    pub(super) fn arrange(clients: NonZeroUsize, wanted: Option<NonZeroUsize>) -> Self {
        let descriptors = raise_open_file_limit().min(MAX_DESCRIPTORS) as usize;
        // Connections that are being opened or closed count too.
        let with_margin = |count: usize| (count - count / 10).max(1);
        let limits = [
            (
                wanted.map_or(usize::MAX, NonZeroUsize::get),
                "raise --max-open",
            ),
            (
                with_margin(descriptors.saturating_sub(OTHER_DESCRIPTORS) / clients),
                "raise the hard limit on open files (ulimit -Hn)",
            ),
            (
                with_margin(local_ports().unwrap_or(DEFAULT_PORTS)),
                "widen net.ipv4.ip_local_port_range, or add a --target",
            ),
        ];
        let lowest = limits.into_iter().min_by_key(|&(open, _)| open);
        let (open, remedy) = lowest.expect("there are three limits");
        Self { open, remedy }
    }
}

fn local_ports() -> Option<usize> {
    let range = std::fs::read_to_string(PORT_RANGE).ok()?;
    let mut ends = range.split_whitespace().map(str::parse::<usize>);
    let (first, last) = (ends.next()?.ok()?, ends.next()?.ok()?);
    Some(last.checked_sub(first)? + 1)
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "only {} can be open at a client; {}",
            self.open, self.remedy
        )
    }
}
