//! What `/status.json` says.

use serde_json::{Value, json};

use crate::library::Library;
use crate::options::Options;

/// The status page's markup and script.
pub(crate) const PAGE: &str = include_str!("../web/status.html");
const SHOWN_REQUESTS: usize = 50;
/// Each is a bound of the histogram of waits.
const WAIT_BOUNDS: [f64; 7] = [0.1, 1.0, 5.0, 20.0, 60.0, 300.0, 1200.0];

pub(crate) fn snapshot(options: &Options, library: &Library) -> Value {
    let metrics = &library.metrics;
    let (root, site) = library.with_desk(|desk| {
        (
            desk.complete_directory()
                .map(|directory| directory.root().clone()),
            desk.size_and_rate(),
        )
    });
    let (waiting, oldest) = library.waiting_requests(SHOWN_REQUESTS);
    let pending = oldest.into_iter().map(|(path, since, outlook)| {
        json!({
            "path": String::from_utf8_lossy(path.as_bytes()),
            "waited_seconds": since.elapsed().as_secs_f64(),
            "remaining_seconds": outlook.remaining.map(|remaining| remaining.as_secs_f64()),
        })
    });
    let ((within, served, waited), [hits, misses]) = (metrics.waits(WAIT_BOUNDS), metrics.served());
    let waits = WAIT_BOUNDS
        .map(Some)
        .into_iter()
        .zip(within)
        .chain([(None, served)]);
    json!({
        "group": options.tuning.group.to_string(),
        "signal": metrics.has_signal(),
        "link_fault": library.link_fault.get(),
        "policy": options.policy.name,
        "cache_size_bytes": options.cache_size,
        "cache_bytes": metrics.cache_bytes.get(),
        "disk_fault": library.disk_fault(),
        "waiting_requests": waiting,
        "pending": pending.collect::<Vec<_>>(),
        "hits": hits,
        "misses": misses,
        "mean_wait_seconds": (served > 0).then(|| waited / served as f64),
        "waits": waits.map(|(seconds, count)| json!({ "within_seconds": seconds, "count": count })).collect::<Vec<_>>(),
        "packets_received": metrics.packets_received.get(),
        "packets_lost": metrics.packets_lost.get(),
        "key": root.as_ref().map(|root| root.key().to_string()),
        "directory_version": root.as_ref().map(|root| root.version().0),
        "files": root.as_ref().map(|root| root.file_count()),
        "site_bytes": root.as_ref().map(|root| root.site_bytes()),
        "packed_bytes": site.map(|(size, _)| size),
        "page_rate_bits_per_second": site.map(|(_, rate)| rate.bits_per_second()),
        "mirror_missing_files": options.mirror.as_ref().and(root).map(|_| metrics.mirror_missing_files.get()),
    })
}
