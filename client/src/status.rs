//! What `/status.json` says.

use std::sync::atomic::Ordering;

use serde_json::{Value, json};

use crate::gateway::Gateway;
use crate::options::Options;

/// The status page's markup and script.
pub(crate) const PAGE: &str = include_str!("../web/status.html");
const SHOWN_REQUESTS: usize = 50;
/// Each is a bound of the histogram of waits.
const WAIT_BOUNDS: [f64; 7] = [0.1, 1.0, 5.0, 20.0, 60.0, 300.0, 1200.0];

pub(crate) fn snapshot(options: &Options, gateway: &Gateway) -> Value {
    let (client, metrics) = (&gateway.client, &gateway.client.metrics);
    let (has_signal, cache_bytes, site) = client.with(|receiver| {
        let current = receiver.directories().current.as_ref();
        let site = current.map(|current| {
            (
                current.directory.clone(),
                current.packed_bytes,
                current.page_rate,
            )
        });
        (
            receiver.signal.is_heard(),
            receiver.cache.table.cached_bytes(),
            site,
        )
    });
    let root = site.as_ref().map(|(directory, ..)| directory.root());
    let (waiting, oldest) = gateway.waiting_requests(SHOWN_REQUESTS);
    let pending = oldest.into_iter().map(|(path, since, remaining)| {
        json!({
            "path": String::from_utf8_lossy(path.as_bytes()),
            "waited_seconds": since.elapsed().as_secs_f64(),
            "remaining_seconds": remaining.map(|remaining| remaining.as_secs_f64()),
        })
    });
    let ((within, served, waited), [hits, misses]) = (metrics.waits(WAIT_BOUNDS), metrics.served());
    let waits = WAIT_BOUNDS
        .map(Some)
        .into_iter()
        .zip(within)
        .chain([(None, served)]);
    let (held_parts, parts) = client.catalogue.progress();
    json!({
        "group": options.tuning.group.to_string(),
        "input": options.input.as_ref().map(|path| path.to_string_lossy()),
        "signal": has_signal,
        "link_fault": client.link_fault.get(),
        "policy": client.with(|receiver| receiver.cache.policy_kind().name),
        "cache_size_bytes": options.cache_size,
        "cache_bytes": cache_bytes,
        "disk_fault": client.disk_fault(),
        "waiting_requests": waiting,
        "pending": pending.collect::<Vec<_>>(),
        "patched_pages": metrics.patched.get(),
        "patch_saved_bytes": metrics.saved_bytes.get(),
        "hits": hits,
        "misses": misses,
        "mean_wait_seconds": (served > 0).then(|| waited / served as f64),
        "waits": waits.map(|(seconds, count)| json!({ "within_seconds": seconds, "count": count })).collect::<Vec<_>>(),
        "packets_received": metrics.packets_received.get(),
        "packets_lost": metrics.packets_lost.get(),
        "key": root.map(|root| root.key().to_string()),
        "directory_version": root.map(|root| root.version().0),
        "catalogue_parts": parts,
        "catalogue_parts_held": held_parts,
        "files": root.map(|root| root.file_count()),
        "site_bytes": root.map(|root| root.site_bytes()),
        "packed_bytes": site.as_ref().map(|(_, size, _)| size),
        "page_rate_bits_per_second": site.as_ref().map(|(.., rate)| rate.bits_per_second()),
        "mirror_missing_files": options.mirror.as_ref().and(root).map(|_| client.unmirrored_files.load(Ordering::Relaxed)),
    })
}
