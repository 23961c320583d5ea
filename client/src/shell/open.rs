//! Starting a client from its state folder.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use bdisk_daemon::net::header_len;
use bdisk_daemon::units::show_size;
use bdisk_protocol::Secret;
use bdisk_receiver::{LocalCopy, Location, ReceiverSettings, Saved, SymbolBuffers};
use bdisk_strategy::policy::PolicyKind;
use tracing::{info, warn};

use super::wishes::WishList;
use super::{Client, Job, Locked, Receiver};
use crate::catalogue::Catalogue;
use crate::diagnosis::Hearing;
use crate::metrics::Metrics;
use crate::options::Options;
use crate::store::{PageFile, Shelf, Store, directories, keys, leftovers, requests, synced};
use bdisk_daemon::state::StateDir;

impl Client {
    /// Claims the state folder, and takes up what an earlier run left there.
    pub(crate) fn open(options: &Options, secret: Option<Secret>) -> anyhow::Result<Client> {
        let state = options.tuning.state()?;
        let state_lock = state.lock()?;
        let trusted = keys::trusted(&options.tuning.trust, &state, options.tuning.group)?;
        let store = Store::open(&state)?;
        let catalogue = Catalogue::open(&state)?;
        let metrics = Metrics::new();
        let saved = directories::load(&state, &trusted)?;
        let saved_floor = saved.floor;
        let hearing = Hearing::new(&trusted, header_len(options.tuning.group));

        let mut receiver = Receiver::new(settings(options), &trusted, SymbolBuffers::default());
        receiver.rely_on_syncs();
        if options.policy.is_none() {
            receiver.follow_planned_policy();
        }
        if options.mirror.is_some() {
            receiver.attach_mirror();
        }
        receiver.want_catalogue(catalogue.held());
        receiver.set_shelf_len(Shelf::open(&state).len());
        receiver.restore_history(requests::load(&state)?);
        restore_pages(&mut receiver, &state, &store, &saved, &metrics)?;
        let wishes = WishList::restore(&mut receiver, &state)?;
        if let Err(fault) = receiver.restore(saved) {
            warn!("in {}, {fault}", state.path().display());
        }

        info!(
            "cache: {} of {} under {}, in {}",
            show_size(receiver.cached_bytes()),
            show_size(options.cache_size),
            receiver.policy().name,
            state.path().display()
        );
        for key in &trusted {
            info!("trusting the key {key}");
        }
        let client = Client {
            saved_version: Mutex::new(receiver.directories().version()),
            locked: Mutex::new(Locked::new(receiver, hearing)),
            saved_floor,
            inflating: Mutex::default(),
            syncs: Default::default(),
            wishes: Mutex::new(wishes),
            disk_faults: Mutex::default(),
            silence_warning: silence_warning(options),
            group: options.tuning.group,
            secret,
            input: Mutex::default(),
            state,
            store,
            catalogue,
            metrics,
            link_fault: Default::default(),
            link_report: Mutex::default(),
            unmirrored_files: 0.into(),
            is_behind: false.into(),
            is_importing: false.into(),
            _state_lock: state_lock,
        };
        client.follow_catalogue();
        client.handle_time(Duration::ZERO);
        Ok(client)
    }
}

impl Locked {
    fn new(receiver: Receiver, hearing: Hearing) -> Locked {
        Locked {
            receiver,
            hearing,
            waiters: Default::default(),
            jobs: vec![Job::PrepareCatalogue],
            arrived_wishes: Vec::new(),
            recent_pages: Default::default(),
            requests_saved_at: Duration::ZERO,
            rejection_warnings: Default::default(),
        }
    }
}

fn settings(options: &Options) -> ReceiverSettings {
    ReceiverSettings {
        policy: options.policy.unwrap_or(PolicyKind::ALL[0]),
        cache_size: options.cache_size,
        spool_size: options.spool_size,
    }
}

fn silence_warning(options: &Options) -> String {
    match &options.input {
        Some(path) => format!("no signal from --input {}", path.display()),
        None => format!(
            "no signal on group {}; `bdclient doctor` looks for the cause",
            options.tuning.group
        ),
    }
}

/// Gives the receiver the pages on disk. Those that a power cut may have damaged are checked first, since the
/// receiver would drop their old versions on the strength of them.
fn restore_pages(
    receiver: &mut Receiver,
    state: &StateDir,
    store: &Store,
    saved: &Saved,
    metrics: &Metrics,
) -> anyhow::Result<()> {
    let directories = saved
        .superseded
        .iter()
        .map(|old| &**old)
        .chain(&saved.current);
    let vouched: HashMap<_, _> = directories
        .flat_map(|directory| directory.content_ids())
        .collect();
    let mut found = leftovers::list(&store.pages, &vouched)?;

    let last_sync = synced::load(state)?;
    if let Some(last_sync) = last_sync {
        let damaged = leftovers::check_unsynced(&mut found, last_sync, &store.pages);
        if damaged > 0 {
            metrics.damaged_pages.inc_by(damaged);
            warn!(
                "{damaged} pages were damaged on disk, as by a power cut; waiting for them again"
            );
        }
    }
    // Without a record, or with one from before the clock was set back, the files of this run would pass for synced.
    if let Ok(now) = synced::file_clock(store.pages.folder(Location::Spool))
        && last_sync.is_none_or(|last_sync| last_sync > now)
    {
        // On a full disk no page is written either, and the first sync that works makes the record.
        let _ = synced::save(state, now);
    }

    for leftover in found {
        match leftover.file {
            PageFile::Aired(location) => {
                receiver.restore_page(leftover.page, location, leftover.survived)
            }
            PageFile::Copy(content) => {
                let copy = LocalCopy {
                    content,
                    len: leftover.len,
                };
                receiver.restore_copy(leftover.page, copy, leftover.survived);
            }
        }
    }
    Ok(())
}
