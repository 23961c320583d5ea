//! The whole client on the caller's thread, with no socket or clock, for tests.

use std::ffi::OsString;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use bdisk_protocol::address::Resolved;
use bdisk_protocol::directory::Version;
use bdisk_protocol::{Secret, SitePath};
use clap::Parser;

use crate::client::{Client, Job, MirrorJob, OpenRequest, Reply};
use crate::gateway::{Fault, Inflated};
use crate::mirror::Mirror;
use crate::options::Options;
use crate::receiver::{Answer, Extent, Wanted};

/// Keeps its state folder and mirror as `bdclient` does, and takes datagrams from the caller.
/// Dropping it is like killing the process.
pub struct InlineClient {
    client: Arc<Client>,
    inflated: Inflated,
    mirror: Option<Mirror>,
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

impl InlineClient {
    /// Takes the command line of `bdclient`.
    pub fn open(
        arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>,
        secret: Option<Secret>,
    ) -> anyhow::Result<InlineClient> {
        let options = Options::try_parse_from(arguments)?;
        let client = Arc::new(Client::open(&options, secret)?);
        let (inflated, mirror) = (
            Inflated::new(&client, &options),
            Mirror::open(&client, &options)?,
        );
        let mut inline = InlineClient {
            client,
            inflated,
            mirror,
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

    /// What `/metrics` would say.
    pub fn metrics(&self) -> String {
        self.client.metrics.registry.text()
    }

    /// Compares the mirror's files with its records, and says whether it is complete.
    pub fn check_mirror(&mut self) -> bool {
        self.finish([Job::Mirror(MirrorJob::Check)].into());
        self.mirror.as_ref().is_some_and(Mirror::is_complete)
    }

    fn finish(&mut self, jobs: Vec<Job>) {
        self.client
            .finish(jobs, &mut |job| Mirror::take_inline(&mut self.mirror, job));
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

    /// The answer, once, if it is there.
    pub fn poll(&self, fetch: &mut Fetch) -> anyhow::Result<Option<Fetched>> {
        let Some(Reply {
            answer, resolved, ..
        }) = fetch.open.try_answer()
        else {
            return Ok(None);
        };
        let (path, located, answer): (_, _, fn(_) -> _) = match (resolved, answer) {
            (Resolved::File(path), Answer::Ready(located)) => (path, located, Fetched::Current),
            (Resolved::File(path), Answer::Stale(located)) => (path, located, Fetched::Stale),
            (_, Answer::NoRoom) => bail!("there is no room for {}", fetch.path),
            _ => return Ok(Some(Fetched::Absent)),
        };
        let mut bytes = Vec::new();
        for page in located.pages {
            match self.inflated.load(page, &path) {
                Err(Fault::Lost) => {
                    *fetch = self.ask(fetch.path.clone());
                    return Ok(None);
                }
                content => bytes.extend_from_slice(&content?.bytes),
            }
        }
        Ok(Some(answer(bytes)))
    }
}
