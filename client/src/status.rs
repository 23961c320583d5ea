//! What `/status.json` says.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bdisk_protocol::Rate;
use bdisk_protocol::directory::Directory;
use serde_json::{Value, json};

use crate::diagnosis::Code;
use crate::doctor::Search;
use crate::gateway::Site;
use crate::metrics::Metrics;
use crate::options::Options;
use crate::shell::{Receiver, WaitingRequest};

/// The status page's markup and script.
pub(crate) const PAGE: &str = include_str!("../web/status.html");
const MAX_SHOWN_REQUESTS: usize = 50;
/// The waits are counted up to each of these seconds, which are bounds of their histogram too.
const WAIT_BOUNDS: [f64; 7] = [0.1, 1.0, 5.0, 20.0, 60.0, 300.0, 1200.0];

/// What is read from the receiver, at one moment.
struct Standing {
    has_signal: bool,
    policy: &'static str,
    cache_bytes: u64,
    spool_bytes: u64,
    directory: Option<Arc<Directory>>,
    packed_bytes: Option<u64>,
    page_rate: Option<Rate>,
}

impl Standing {
    fn of(receiver: &Receiver) -> Standing {
        let current = receiver.directories().current();
        Standing {
            has_signal: receiver.signal().is_heard(),
            policy: receiver.policy().name,
            cache_bytes: receiver.cached_bytes(),
            spool_bytes: receiver.spool_bytes(),
            directory: receiver.directories().complete().cloned(),
            packed_bytes: current.map(|current| current.packed_bytes()),
            page_rate: current.map(|current| current.page_rate()),
        }
    }
}

fn pending(request: &WaitingRequest) -> Value {
    json!({
        "path": String::from_utf8_lossy(request.path.as_bytes()),
        "waited_seconds": request.since.elapsed().as_secs_f64(),
        "remaining_seconds": request.remaining.map(|remaining| remaining.as_secs_f64()),
    })
}

/// The counts of waits up to each bound and of all, and their mean.
fn waits(metrics: &Metrics) -> (Vec<Value>, Option<f64>) {
    let (within, served, waited_seconds) = metrics.waits(WAIT_BOUNDS);
    let mut counts = Vec::new();
    for (seconds, count) in WAIT_BOUNDS.into_iter().zip(within) {
        counts.push(json!({ "within_seconds": seconds, "count": count }));
    }
    counts.push(json!({ "within_seconds": null, "count": served }));
    if served == 0 {
        (counts, None)
    } else {
        (counts, Some(waited_seconds / served as f64))
    }
}

/// `search` is given if the status page asks, and not a program.
pub(crate) fn snapshot(options: &Arc<Options>, site: &Site, search: Option<&Search>) -> Value {
    let client = &site.client;
    let metrics = &client.metrics;
    let standing = client.with(|receiver| Standing::of(receiver));
    let mut diagnosis = client.diagnose();
    for finding in &mut diagnosis.findings {
        if finding.code == Code::NothingHeard
            && let Some(search) = search
            && let Some(better) = search.explain_silence(options, client.secret.as_ref())
        {
            *finding = better;
        }
    }
    let root = standing
        .directory
        .as_ref()
        .map(|directory| directory.root());
    let waiting = site.waiting_requests(MAX_SHOWN_REQUESTS);
    let (wait_counts, mean_wait) = waits(metrics);
    let [hits, misses] = metrics.served();
    let (held_parts, parts) = client.catalogue.progress();
    let unmirrored_files = if options.mirror.is_some() && root.is_some() {
        Some(client.unmirrored_files.load(Ordering::Relaxed))
    } else {
        None
    };
    json!({
        "group": options.tuning.group.to_string(),
        "input": options.input.as_ref().map(|path| path.to_string_lossy()),
        "signal": standing.has_signal,
        "link_fault": client.link_fault.get(),
        "diagnosis": diagnosis.findings,
        "recent_loss": diagnosis.recent_loss,
        "policy": standing.policy,
        "cache_size_bytes": options.cache_size,
        "cache_bytes": standing.cache_bytes,
        "spool_size_bytes": options.spool_size,
        "spool_bytes": standing.spool_bytes,
        "disk_fault": client.disk_fault(),
        "waiting_requests": waiting.count,
        "pending": waiting.oldest.iter().map(pending).collect::<Vec<_>>(),
        "patched_pages": metrics.patched.get(),
        "patch_saved_bytes": metrics.saved_bytes.get(),
        "hits": hits,
        "misses": misses,
        "mean_wait_seconds": mean_wait,
        "waits": wait_counts,
        "packets_received": metrics.packets_received.get(),
        "packets_lost": metrics.packets_lost.get(),
        "key": root.map(|root| root.key().to_string()),
        "directory_version": root.map(|root| root.version().0),
        "catalogue_parts": parts,
        "catalogue_parts_held": held_parts,
        "files": root.map(|root| root.file_count()),
        "site_bytes": root.map(|root| root.site_bytes()),
        "packed_bytes": standing.packed_bytes,
        "page_rate_bits_per_second": standing.page_rate.map(|rate| rate.bits_per_second()),
        "mirror_missing_files": unmirrored_files,
    })
}
