//! Starting the client.

use std::sync::Arc;

use bdisk_daemon::http::{Listener, raise_open_file_limit};
use bdisk_daemon::net::{Interface, Receiver};
use bdisk_daemon::runtime::Daemon;
use bdisk_daemon::state::StateDir;
use bdisk_daemon::units::show_size;
use serde_json::json;
use tracing::info;

use crate::assemble::{Assembler, SymbolPile};
use crate::desk::{Desk, DeskSettings};
use crate::disk::{PageStore, saved};
use crate::gateway::{AccessLog, Gateway};
use crate::library::Library;
use crate::metrics::Metrics;
use crate::options::Options;
use crate::reception::Reception;
use crate::tune::Tuner;

/// Further connections wait in the listen queue.
const MAX_CONNECTIONS: u64 = 50_000;
/// Open files that connections must leave to pages, metrics and logs.
const RESERVED_FILES: u64 = 128;

pub(crate) fn run(options: Options) -> anyhow::Result<()> {
    let daemon = Daemon::new()?;
    let state = StateDir::choose(options.state_dir.as_deref(), "bdclient")?;
    let needs_interface = options.group.ip().is_multicast() || options.interface.is_some();
    let interface = needs_interface
        .then(|| Interface::choose(options.interface.as_deref(), options.group))
        .transpose()?;
    let _lock = state.lock()?;
    let site_listener = Listener::bind(options.listen, "--listen", &options.allow_host)?;
    let metrics_listener = options.metrics.bind(&options.allow_host)?;
    let access_log = options
        .access_log
        .clone()
        .map(AccessLog::open)
        .transpose()?;
    let socket = Receiver::open(options.group, interface.as_ref())?;

    let mut trusted = options.trust.clone();
    if trusted.is_empty() {
        trusted.extend(saved::remembered_key(&state, options.group)?);
    }
    let (store, cached) = PageStore::open(&state)?;
    let mut desk = Desk::new(DeskSettings {
        policy: options.policy,
        cache_size: options.cache_size,
        spool_size: options.spool_size,
    });
    cached.into_iter().for_each(|page| desk.restore(page));
    saved::restore_directory(&state, &trusted, &mut desk)?;
    let metrics = Metrics::new();
    metrics.directory_version.set(
        desk.complete_directory()
            .map_or(0, |directory| directory.root().version().0 as i64),
    );
    let pile = SymbolPile::new(store.spool().into());
    let library = Arc::new(Library::new(desk, store, metrics));

    let cached_bytes = library.with_desk(|desk| desk.cached_bytes());
    info!(
        "cache: {} of {} under {}, in {}",
        show_size(cached_bytes),
        show_size(options.cache_size),
        options.policy.name,
        state.path().display()
    );
    trusted
        .iter()
        .for_each(|key| info!("trusting the key {key}"));
    match &interface {
        Some(interface) => info!(
            "listening to group {} on interface {interface}",
            options.group
        ),
        None => info!("listening on {}", options.group),
    }
    let reception = Reception {
        group: options.group,
        state,
        library: library.clone(),
        tuner: Tuner::new(&trusted),
        assembler: Assembler::new(options.spool_size),
        pile,
    };
    reception.start(socket, &daemon)?;

    info!("serving the site at http://{}/", site_listener.address());
    let gateway = Arc::new(Gateway::new(library.clone(), options.max_wait, access_log));
    let connections = raise_open_file_limit()
        .saturating_sub(RESERVED_FILES)
        .clamp(16, MAX_CONNECTIONS);
    daemon
        .tasks()
        .spawn(site_listener.serve(connections as usize, move |request| {
            gateway.clone().answer(request)
        }));
    if let Some(listener) = metrics_listener {
        let registry = library.metrics.registry.clone();
        daemon
            .tasks()
            .spawn(registry.serve(listener, move || status(&options, &library)));
    }
    daemon.run()
}

fn status(options: &Options, library: &Library) -> serde_json::Value {
    let root = library.with_desk(|desk| {
        desk.complete_directory()
            .map(|directory| directory.root().clone())
    });
    json!({
        "group": options.group.to_string(),
        "policy": options.policy.name,
        "cache_size_bytes": options.cache_size,
        "cache_bytes": library.metrics.cache_bytes.get(),
        "waiting_requests": library.waiting_requests(),
        "packets_received": library.metrics.packets_received.get(),
        "packets_lost": library.metrics.packets_lost.get(),
        "key": root.as_ref().map(|root| root.key().to_string()),
        "directory_version": root.as_ref().map(|root| root.version().0),
        "files": root.as_ref().map(|root| root.file_count()),
        "site_bytes": root.as_ref().map(|root| root.site_bytes()),
    })
}
