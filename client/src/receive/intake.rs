//! Hashing what has been assembled, and putting it on disk.

use std::net::SocketAddr;
use std::sync::Arc;

use bdisk_daemon::log::Throttle;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::directory::Directory;
use bdisk_protocol::{ObjectRef, PublicKey, Tag};
use bytes::Bytes;
use tracing::warn;

use crate::disk::{directories, keys};
use crate::library::Library;
use crate::metrics::reason_of;
use crate::mirror::Delivery;
use crate::tune::Rejected;

pub(crate) enum Job {
    /// The sorter passes over the page's symbols while `token` lives.
    Page {
        tag: Tag,
        bytes: Vec<u8>,
        token: Arc<()>,
    },
    /// The first key heard.
    Key(PublicKey),
    /// A directory that has become complete.
    Directory {
        current: Arc<Directory>,
        former: Vec<Arc<Directory>>,
    },
}

pub(crate) struct Intake {
    library: Arc<Library>,
    state: StateDir,
    group: SocketAddr,
    /// For wrong hashes, and for state that cannot be saved.
    throttles: [Throttle; 2],
}

impl Intake {
    pub(crate) fn new(library: Arc<Library>, state: StateDir, group: SocketAddr) -> Intake {
        Intake {
            library,
            state,
            group,
            throttles: Default::default(),
        }
    }

    /// Gives what a mirror should hear of.
    pub(crate) fn take(&mut self, job: Job) -> Option<Delivery> {
        match job {
            Job::Page {
                tag,
                bytes,
                token: _token,
            } => {
                let (page, bytes) = (ObjectRef::of(&bytes), Bytes::from(bytes));
                if page.id.tag() != tag {
                    self.library.metrics.packets_rejected[reason_of(&Rejected::Hash)].inc();
                    if self.throttles[0].allows() {
                        warn!("{}", Rejected::Hash);
                    }
                    return None;
                }
                self.library
                    .add_page(page, &bytes)
                    .then_some(Delivery::Page(page, bytes))
            }
            Job::Key(key) => {
                self.report(keys::remember_key(&self.state, self.group, key));
                None
            }
            Job::Directory { current, former } => {
                self.report(keys::remember_key(
                    &self.state,
                    self.group,
                    current.root().key(),
                ));
                self.report(directories::save(&self.state, &current, &former));
                Some(Delivery::Directory)
            }
        }
    }

    /// A client that cannot save its state can still serve.
    fn report(&mut self, saved: anyhow::Result<()>) {
        if let Err(error) = saved {
            self.library.metrics.disk_errors.inc();
            if self.throttles[1].allows() {
                warn!("{error:#}");
            }
        }
    }
}
