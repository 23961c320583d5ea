//! The whole client on the caller's thread, with no socket or clock, for tests.

use std::ffi::OsString;
use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use bdisk_protocol::address::{Address, Resolved};
use bdisk_protocol::directory::Version;
use bdisk_protocol::{Secret, SitePath};
use bdisk_receiver::{Answer, Availability, Extent, Wanted, WishState};
use clap::Parser;

use crate::gateway::{Fault, Inflated};
use crate::import;
use crate::mirror::{Mirror, MirrorJob, ToMirror};
use crate::options::Options;
use crate::shell::{Client, Job, OpenRequest, Refusal};
use crate::store::wishes::Wish;

/// Keeps its state folder and mirror as `bdclient` does, and takes datagrams from the caller.
/// Dropping it is like killing the process.
pub struct InlineClient {
    client: Arc<Client>,
    inflated: Inflated,
    to_mirror: ToMirror,
}

/// An open request.
pub struct Fetch {
    path: SitePath,
    open: OpenRequest,
}

/// How a request ended.
#[derive(Debug, PartialEq, Eq)]
pub enum Fetched {
    /// The file, as the directory in use has it.
    Current(Vec<u8>),
    /// The file as it was before an update.
    Stale(Vec<u8>),
    /// There is no such file.
    Absent,
}

/// The error of [`InlineClient::poll`] for a request that HTTP would answer with 507.
#[derive(Debug, thiserror::Error)]
#[error("there is no room for {0}")]
pub struct NoRoom(SitePath);

impl InlineClient {
    /// Takes the command line of `bdclient`.
    pub fn open(
        arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>,
        secret: Option<Secret>,
    ) -> anyhow::Result<InlineClient> {
        let options = Options::try_parse_from(arguments)?;
        let client = Arc::new(Client::open(&options, secret)?);
        let mut inline = InlineClient {
            inflated: Inflated::new(&client),
            to_mirror: ToMirror::inline(Mirror::open(&client, &options)?),
            client,
        };
        inline.check_mirror();
        Ok(inline)
    }

    /// Takes a datagram.
    pub fn hear(&mut self, datagram: &mut [u8]) {
        let mut jobs = Vec::new();
        self.client
            .handle_datagrams([datagram].into_iter(), |job| jobs.push(job));
        self.finish(jobs);
    }

    /// Takes the time since it was opened.
    pub fn set_time(&self, now: Duration) {
        self.client.handle_time(now);
    }

    /// Lets time pass until `now`, counted from the opening, and does what the daemon does on its timers.
    /// It leaves out the checks of the whole disk, which run in the background.
    pub fn tick(&mut self, now: Duration) {
        self.client.handle_time(now);
        self.finish(Vec::new());
    }

    /// "Get this for me", for a `target` as it stands in a request.
    pub fn wish(&mut self, target: &str) -> Result<(), Refusal> {
        let wish = Wish {
            target: target.into(),
            asked: 0,
            reader: None,
            gave_way: None,
        };
        self.client.add_wish(wish)
    }

    /// Removes the wish for `target`, if there is one.
    pub fn forget(&mut self, target: &str) -> Result<(), Refusal> {
        self.client.remove_wish(target, None)
    }

    /// The target and the state of each wish, the newest first.
    pub fn wishes(&mut self) -> Vec<(String, WishState)> {
        self.client.sync_if_needed();
        let wishes = self.client.wishes(None).into_iter();
        wishes
            .filter_map(|(wish, state)| Some((wish.target, state?)))
            .collect()
    }

    /// Whether the readers' lists mark the file as here.
    pub fn is_here(&mut self, path: SitePath) -> bool {
        self.client.sync_if_needed();
        let address = Address::from(path);
        self.client.with(|receiver| receiver.availability(&address)) == Availability::Here
    }

    /// Whether the readers' home page says "Everything is here".
    pub fn has_everything(&mut self) -> bool {
        self.client.sync_if_needed();
        self.version().is_some() && self.client.with(|receiver| receiver.missing_len()) == 0
    }

    /// Takes in an export as a running client does, and gives the summary that `--import` prints.
    pub fn import(&mut self, export: impl Read) -> anyhow::Result<String> {
        import::take_in(&self.client, export, &mut self.to_mirror)
    }

    /// How many entries the policy's history has: one for each page of each request that counted.
    pub fn counted_requests(&self) -> usize {
        self.client.with(|receiver| receiver.history().len())
    }

    /// What `/metrics` would say.
    pub fn metrics(&self) -> String {
        self.client.metrics.registry.text()
    }

    /// Compares the mirror's files with its records, and says whether it is complete.
    pub fn check_mirror(&mut self) -> bool {
        self.to_mirror.send(MirrorJob::Check);
        self.finish(Vec::new());
        matches!(&self.to_mirror, ToMirror::Inline(mirror) if mirror.is_complete())
    }

    fn finish(&mut self, jobs: Vec<Job>) {
        self.to_mirror.finish(&self.client, jobs);
        self.client.finish_syncs();
    }

    /// The version of the directory in use.
    pub fn version(&self) -> Option<Version> {
        self.client
            .with(|receiver| receiver.directories().version())
    }

    /// Asks for a file.
    pub fn ask(&self, path: SitePath) -> Fetch {
        Fetch {
            open: OpenRequest::new(&self.client, Wanted::new(path.clone(), Extent::Whole)),
            path,
        }
    }

    /// Asks for a file as a browser does for one that the `document` embeds.
    pub fn ask_for_part(&self, path: SitePath, document: SitePath) -> Fetch {
        let wanted = Wanted::new(path.clone(), Extent::Whole).part_of(Some(document.into()));
        Fetch {
            open: OpenRequest::new(&self.client, wanted),
            path,
        }
    }

    /// Ends a request as the countdown page does, which will make it again within seconds.
    pub fn postpone(&mut self, fetch: Fetch) {
        fetch.open.postpone();
    }

    /// The answer, once, if it is there. A refusal for want of room is the error [`NoRoom`].
    pub fn poll(&self, fetch: &mut Fetch) -> anyhow::Result<Option<Fetched>> {
        let Some(reply) = fetch.open.try_answer() else {
            return Ok(None);
        };
        let is_stale = matches!(reply.answer, Answer::Stale(_));
        let (path, located) = match (reply.resolved, reply.answer) {
            (Resolved::File(path), Answer::Ready(located) | Answer::Stale(located)) => {
                (path, located)
            }
            (_, Answer::NoRoom) => return Err(NoRoom(fetch.path.clone()).into()),
            _ => return Ok(Some(Fetched::Absent)),
        };
        let mut bytes = Vec::new();
        for page in located.pages {
            match self.inflated.load(page, &path) {
                Err(Fault::Lost) => {
                    let wanted = Wanted::new(fetch.path.clone(), Extent::Whole);
                    fetch.open = OpenRequest::new(&self.client, wanted.again());
                    return Ok(None);
                }
                content => bytes.extend_from_slice(&content?.bytes),
            }
        }
        Ok(Some(if is_stale {
            Fetched::Stale(bytes)
        } else {
            Fetched::Current(bytes)
        }))
    }
}
