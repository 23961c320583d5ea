//! The server's metrics.

use bdisk_daemon::monitor::Registry;
use bdisk_protocol::directory::Version;
use bdisk_protocol::packet::Kind;
use prometheus::{Gauge, IntCounter, IntGauge};

use crate::plan::UpdateCost;
use crate::report::Summary;
use crate::sender::Batch;

pub(crate) struct Metrics {
    pub(crate) registry: Registry,
    sent_bytes: [IntCounter; 4],
    pub(crate) send_errors: IntCounter,
    pub(crate) link_fault: IntGauge,
    pub(crate) absent_drives: IntGauge,
    /// Those that went on air, then those that failed.
    updates: [IntCounter; 2],
    update_bytes: IntCounter,
    saved_bytes: IntCounter,
    pages: IntGauge,
    cycle: Gauge,
    expected_wait: Gauge,
    directory_version: IntGauge,
}

impl Default for Metrics {
    fn default() -> Metrics {
        let registry = Registry::new("bdserve");
        Metrics {
            sent_bytes: registry.counters(
                "bdserve_sent_bytes_total",
                "Bytes sent, IP and UDP headers included.",
                "kind",
                ["page", "directory", "beacon", "patch"],
            ),
            send_errors: registry.add(IntCounter::new(
                "bdserve_send_errors_total",
                "Batches that the system refused to send.",
            )),
            link_fault: registry.add(IntGauge::new(
                "bdserve_link_fault",
                "1 while the link is down, refuses packets or is too slow, else 0.",
            )),
            absent_drives: registry.add(IntGauge::new(
                "bdserve_absent_drives",
                "Sources, mount points and links whose drive is absent. Their files stay on air.",
            )),
            updates: registry.counters(
                "bdserve_updates_total",
                "Updates of the site, by how they ended.",
                "result",
                ["published", "failed"],
            ),
            update_bytes: registry.add(IntCounter::new(
                "bdserve_update_cost_bytes_total",
                "The air that updates take for a client that holds the site.",
            )),
            saved_bytes: registry.add(IntCounter::new(
                "bdserve_update_saved_bytes_total",
                "How much more that would be without patches.",
            )),
            pages: registry.add(IntGauge::new("bdserve_pages", "Pages on air.")),
            cycle: registry.add(Gauge::new(
                "bdserve_cycle_seconds",
                "The length of the program's cycle.",
            )),
            expected_wait: registry.add(Gauge::new(
                "bdserve_expected_wait_seconds",
                "The planned mean wait of a client without a cache.",
            )),
            directory_version: registry.add(IntGauge::new(
                "bdserve_directory_version",
                "The version of the directory on air.",
            )),
            registry,
        }
    }
}

impl Metrics {
    pub(crate) fn on_edition(&self, version: Version, summary: &Summary) {
        self.directory_version.set(version.0 as i64);
        self.pages.set(summary.page_count as i64);
        self.cycle.set(summary.cycle_seconds);
        self.expected_wait.set(summary.expected_wait_seconds);
    }

    pub(crate) fn on_update(&self, is_published: bool) {
        self.updates[usize::from(!is_published)].inc();
    }

    pub(crate) fn on_cost(&self, cost: UpdateCost) {
        self.update_bytes.inc_by(cost.cost_bytes);
        self.saved_bytes.inc_by(cost.saved_bytes);
    }

    pub(crate) fn on_sent(&self, batch: &Batch) {
        let [page, directory, beacon, patch] = &self.sent_bytes;
        let counter = match batch.kind {
            _ if batch.is_patch => patch,
            Some(Kind::Page) => page,
            Some(Kind::Root | Kind::Shard) => directory,
            None => beacon,
        };
        counter.inc_by(batch.link_bytes);
    }
}
