//! A client without its sockets, clock and threads, for simulations.

use std::ffi::OsString;

use anyhow::bail;
use bdisk_protocol::directory::Version;
use bdisk_protocol::{Secret, SitePath};
use clap::Parser;

use crate::desk::{Answer, Part};
use crate::gateway::Fault;
use crate::library::OpenRequest;
use crate::mirror::Delivery;
use crate::options::Options;
use crate::parts::Parts;

/// Keeps its state folder and mirror as `bdclient` does, and takes datagrams from the caller.
/// Dropping it is like killing the process.
pub struct Node(Parts);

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

impl Node {
    /// Takes the command line of `bdclient`.
    pub fn open(
        arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>,
        secret: Option<Secret>,
    ) -> anyhow::Result<Node> {
        let mut node = Node(Parts::open(&Options::try_parse_from(arguments)?, secret)?);
        node.check_mirror();
        Ok(node)
    }

    /// Takes a datagram.
    pub fn hear(&mut self, datagram: &mut [u8]) {
        let Parts {
            sorter,
            intake,
            mirror,
            ..
        } = &mut self.0;
        sorter.sort([datagram].into_iter(), &mut |job| {
            if let Some((delivery, mirror)) = intake.take(job).zip(mirror.as_mut()) {
                mirror.take(delivery);
                while mirror.work_off_backlog() {}
            }
        });
    }

    /// Compares the mirror's files with its records, and says whether it is complete.
    pub fn check_mirror(&mut self) -> bool {
        self.0.mirror.as_mut().is_some_and(|mirror| {
            mirror.take(Delivery::Check);
            while mirror.work_off_backlog() {}
            mirror.is_complete()
        })
    }

    /// The version of the directory in use.
    pub fn version(&self) -> Option<Version> {
        self.0.library.with_desk(|desk| desk.version())
    }

    /// Asks for a file.
    pub fn ask(&self, path: SitePath) -> Fetch {
        Fetch {
            open: self.0.library.request(path.clone(), Part::Whole),
            path,
        }
    }

    /// The answer, once, if it is there.
    pub fn poll(&self, fetch: &mut Fetch) -> anyhow::Result<Option<Fetched>> {
        let (located, answer): (_, fn(_) -> _) = match fetch.open.try_answer() {
            None => return Ok(None),
            Some(Answer::Ready(located)) => (located, Fetched::Current),
            Some(Answer::Stale(located)) => (located, Fetched::Stale),
            Some(Answer::NotFound | Answer::Folder) => return Ok(Some(Fetched::Absent)),
            Some(Answer::NoRoom) => bail!("there is no room for {}", fetch.path),
        };
        let mut bytes = Vec::new();
        for page in located.pages {
            match self.0.inflated.load(page, &fetch.path) {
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
