//! What the kernel says of reverse-path filtering.

use std::fs;

/// The mode in force on an interface: 0 for off, 1 for strict, 2 for loose.
pub(super) fn rp_filter(interface: &str) -> u8 {
    let read = |name: &str| {
        fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter"))
            .ok()?
            .trim()
            .parse()
            .ok()
    };
    read("all").max(read(interface)).unwrap_or(0)
}

/// How many packets the filter has dropped, on any interface.
pub(crate) fn rp_filter_drops() -> Option<u64> {
    let counters = fs::read_to_string("/proc/net/netstat").ok()?;
    // The file has a row of names and then a row of values for each group of counters.
    let mut rows = counters
        .lines()
        .filter(|line| line.starts_with("TcpExt:"))
        .map(str::split_whitespace);
    let (_, value) = rows
        .next()?
        .zip(rows.next()?)
        .find(|&(name, _)| name == "IPReversePathFilter")?;
    value.parse().ok()
}
