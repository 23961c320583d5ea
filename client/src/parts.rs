//! Putting a client together from its state folder, short of sockets and threads.

use std::sync::Arc;

use bdisk_daemon::state::Lock;
use bdisk_daemon::units::show_size;
use bdisk_protocol::Secret;
use tracing::{info, warn};

use crate::desk::{Desk, DeskSettings, Room};
use crate::disk::{PageStore, directories, keys};
use crate::gateway::Inflated;
use crate::library::Library;
use crate::mirror::Mirror;
use crate::options::Options;
use crate::receive::{Intake, Sorter};
use crate::tune::Tuner;

const MOST_SCRATCH_LEN: u64 = 256 << 20;

pub(crate) struct Parts {
    pub(crate) lock: Lock,
    pub(crate) library: Arc<Library>,
    pub(crate) sorter: Sorter,
    pub(crate) intake: Intake,
    pub(crate) inflated: Inflated,
    pub(crate) mirror: Option<Mirror>,
}

impl Parts {
    pub(crate) fn open(options: &Options, secret: Option<Secret>) -> anyhow::Result<Parts> {
        let (state, group) = (options.tuning.state()?, options.tuning.group);
        let lock = state.lock()?;
        let trusted = keys::trusted(&options.tuning.trust, &state, group)?;
        let Options {
            policy,
            cache_size,
            spool_size,
            ..
        } = *options;
        let (store, mut desk) = (
            PageStore::open(&state)?,
            Desk::new(DeskSettings {
                policy,
                cache_size,
                spool_size,
            }),
        );
        if options.mirror.is_some() {
            desk.attach_mirror();
        }
        let unfinished = store.list(Room::Spool)?;
        store
            .list(Room::Cache)?
            .into_iter()
            .for_each(|page| desk.restore(page, Room::Cache));
        unfinished
            .iter()
            .for_each(|&page| desk.restore(page, Room::Spool));
        let saved = directories::load(&state, &trusted)?;
        if let Err(fault) =
            desk.restore_directories(saved.floor, saved.current, saved.former, &unfinished)
        {
            warn!("in {}, {fault}", state.path().display());
        }
        let library = Arc::new(Library::new(desk, store));
        let (version, cached) = library.with_desk(|desk| (desk.version(), desk.cached_bytes()));
        library
            .metrics
            .directory_version
            .set(version.unwrap_or_default().0 as i64);
        info!(
            "cache: {} of {} under {}, in {}",
            show_size(cached),
            show_size(cache_size),
            policy.name,
            state.path().display()
        );
        trusted
            .iter()
            .for_each(|key| info!("trusting the key {key}"));
        Ok(Parts {
            sorter: Sorter::new(
                library.clone(),
                secret,
                Tuner::new(&trusted, saved.floor),
                spool_size,
            ),
            inflated: Inflated::new(
                library.clone(),
                cache_size.min(spool_size / 16).min(MOST_SCRATCH_LEN),
            ),
            mirror: options
                .mirror
                .as_deref()
                .map(|path| Mirror::open(path, &state, library.clone()))
                .transpose()?,
            intake: Intake::new(library.clone(), state, group),
            library,
            lock,
        })
    }
}
