//! The client's metrics.

use std::time::Duration;

use bdisk_daemon::monitor::Registry;
use bdisk_protocol::ObjectRef;
use bdisk_protocol::packet::BadPacket;
use prometheus::core::Metric;
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntGauge};

use bdisk_receiver::Rejected;

/// The upper bounds of the histogram of waits, in seconds.
const WAIT_BUCKETS: [f64; 22] = [
    0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 30.0, 60.0, 120.0, 180.0,
    300.0, 600.0, 1200.0, 1800.0, 3600.0, 14400.0, 86400.0,
];
/// The values of the label `reason` for rejected packets.
pub(crate) const REJECTION_REASONS: [&str; 11] = [
    "foreign",
    "version",
    "checksum",
    "malformed",
    "untrusted",
    "signature",
    "hash",
    "stale",
    "directory",
    "secret",
    "forged",
];

/// The label for a rejection, as an index into [`REJECTION_REASONS`].
pub(crate) fn reason_of(rejected: &Rejected) -> usize {
    match rejected {
        Rejected::Packet(BadPacket::Magic) => 0,
        Rejected::Packet(BadPacket::Version(_)) => 1,
        Rejected::Packet(BadPacket::Checksum) => 2,

        Rejected::Channel | Rejected::Key(_) => 4,
        Rejected::Signature => 5,
        Rejected::Hash => 6,
        Rejected::Stale(_) => 7,
        Rejected::Directory(_) => 8,
        Rejected::Packet(BadPacket::Sealed | BadPacket::Unsealed | BadPacket::WrongSecret) => 9,
        Rejected::Packet(BadPacket::Forged) => 10,
        // A malformed packet, or a kind of rejection that has no label of its own.
        _ => 3,
    }
}

/// The requests that were served in one way, and how long they waited.
struct Served {
    count: IntCounter,
    waits: Histogram,
}

/// The client's counters and gauges. [`Metrics::new`] has the name and the meaning of each.
pub(crate) struct Metrics {
    pub(crate) registry: Registry,
    hits: Served,
    misses: Served,
    pub(crate) not_found: IntCounter,
    pub(crate) timeouts: IntCounter,
    stored_on_demand: IntCounter,
    stored_by_prefetch: IntCounter,
    pub(crate) patched: IntCounter,
    pub(crate) saved_bytes: IntCounter,
    pub(crate) cache_bytes: IntGauge,
    pub(crate) directory_version: IntGauge,
    /// The newest version heard of, or 0.
    pub(crate) announced_version: IntGauge,
    pub(crate) signal: IntGauge,
    pub(crate) rejoins: IntCounter,
    pub(crate) disk_errors: IntCounter,
    pub(crate) damaged_pages: IntCounter,
    pub(crate) mirror_missing_files: IntGauge,
    pub(crate) packets_received: IntCounter,
    pub(crate) packets_lost: IntCounter,
    pub(crate) socket_drops: IntCounter,
    pub(crate) packets_rejected: [IntCounter; REJECTION_REASONS.len()],
}

impl Metrics {
    pub(crate) fn new() -> Metrics {
        let registry = Registry::new("bdclient");
        let counter = |name: &str, help: &str| registry.add(IntCounter::new(name, help));
        let gauge = |name: &str, help: &str| registry.add(IntGauge::new(name, help));
        let wait_options = HistogramOpts::new(
            "bdclient_wait_seconds",
            "Time from a request until its file was complete.",
        );
        let waits = registry.add(HistogramVec::new(
            wait_options.buckets(WAIT_BUCKETS.into()),
            &["result"],
        ));
        let [hits, misses, not_found, timeouts] = registry.counters(
            "bdclient_requests_total",
            "Requests, by how they ended.",
            "result",
            ["hit", "miss", "not_found", "timeout"],
        );
        let [stored_on_demand, stored_by_prefetch] = registry.counters(
            "bdclient_pages_stored_total",
            "Pages put into the cache.",
            "reason",
            ["demand", "prefetch"],
        );
        Metrics {
            hits: Served {
                count: hits,
                waits: waits.with_label_values(&["hit"]),
            },
            misses: Served {
                count: misses,
                waits: waits.with_label_values(&["miss"]),
            },
            not_found,
            timeouts,
            stored_on_demand,
            stored_by_prefetch,
            patched: counter("bdclient_pages_patched_total", "Pages made from patches."),
            saved_bytes: counter(
                "bdclient_patch_saved_bytes_total",
                "How much smaller those patches were than their pages.",
            ),
            cache_bytes: gauge("bdclient_cache_bytes", "The size of the cached pages."),
            directory_version: gauge(
                "bdclient_directory_version",
                "The version of the complete directory in use, or 0.",
            ),
            announced_version: gauge(
                "bdclient_announced_directory_version",
                "The newest version that the server has been heard to send, or 0.",
            ),
            signal: gauge(
                "bdclient_signal",
                "1 while the trusted server is being heard, else 0.",
            ),
            rejoins: counter(
                "bdclient_rejoins_total",
                "Tries to join the group again after silence.",
            ),
            disk_errors: counter(
                "bdclient_disk_errors_total",
                "Pages and mirrored files that could not be written.",
            ),
            damaged_pages: counter(
                "bdclient_damaged_pages_total",
                "Pages found damaged or gone on disk.",
            ),
            mirror_missing_files: gauge(
                "bdclient_mirror_missing_files",
                "Files of the site that the mirror lacks, or has in an old version.",
            ),
            packets_received: counter(
                "bdclient_packets_received_total",
                "Datagrams received, rejected ones included.",
            ),
            packets_lost: counter(
                "bdclient_packets_lost_total",
                "Packets that the server sent and that never came.",
            ),
            socket_drops: counter(
                "bdclient_socket_drops_total",
                "Packets that arrived faster than they could be handled.",
            ),
            packets_rejected: registry.counters(
                "bdclient_packets_rejected_total",
                "Packets thrown away.",
                "reason",
                REJECTION_REASONS,
            ),
            registry,
        }
    }

    /// Counts a request that got its file after this `wait`.
    pub(crate) fn on_served(&self, is_hit: bool, wait: Duration) {
        let served = if is_hit { &self.hits } else { &self.misses };
        served.count.inc();
        served.waits.observe(wait.as_secs_f64());
    }

    /// How many files were served within each of the `bounds`, how many in all, and the sum of their
    /// waits. Times are in seconds, and each bound must be one of [`WAIT_BUCKETS`].
    pub(crate) fn waits<const N: usize>(&self, bounds: [f64; N]) -> ([u64; N], u64, f64) {
        let mut within = [0; N];
        let mut count = 0;
        let mut sum = 0.0;
        for waits in [&self.hits.waits, &self.misses.waits] {
            let metric = waits.metric();
            for bucket in metric.get_histogram().get_bucket() {
                if let Some(index) = bounds
                    .iter()
                    .position(|&bound| bound == bucket.upper_bound())
                {
                    within[index] += bucket.cumulative_count();
                }
            }
            count += waits.get_sample_count();
            sum += waits.get_sample_sum();
        }
        (within, count, sum)
    }

    /// How many hits have been served, and how many misses.
    pub(crate) fn served(&self) -> [u64; 2] {
        [self.hits.count.get(), self.misses.count.get()]
    }

    /// Counts a page that was made from `patches_len` bytes of patches.
    pub(crate) fn on_patched(&self, page: ObjectRef, patches_len: usize) {
        self.patched.inc();
        self.saved_bytes
            .inc_by((page.len as usize).saturating_sub(patches_len) as u64);
    }

    /// Counts a page that went into the cache, whether a request `demanded` it or not.
    pub(crate) fn on_stored(&self, demanded: bool) {
        if demanded {
            self.stored_on_demand.inc();
        } else {
            self.stored_by_prefetch.inc();
        }
    }
}
