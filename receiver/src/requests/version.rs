//! Which version of its file answers a request while an update is coming in.
//!
//! A browser asks for a document, and then for its scripts, styles and pictures one by one. It must get all old or all
//! new. So the version in which each changed document was shown is remembered, and the document's parts follow it.

use std::collections::VecDeque;
use std::time::Duration;

use bdisk_protocol::address::Resolved;
use bdisk_protocol::directory::{Directory, Located, Lookup, Version};
use bdisk_protocol::{ObjectRef, SitePath};

use super::claim::{Embeds, Target};
use super::extent::{Purpose, Wanted};
use crate::stock::Stock;
use crate::update::StaleFiles;

const MAX_SHOWN: usize = 256;
/// A request that does not name its document is taken for a part of one that was shown within this time.
const MAX_TIME_TO_UNNAMED_PART: Duration = Duration::from_secs(60);

/// A changed document, and the version in which a reader has last been given it.
struct Shown {
    path: SitePath,
    version: Version,
    at: Duration,
    /// The document's own pages, which its small scripts may share, and those that it embeds.
    pages: Vec<ObjectRef>,
}

/// Chooses versions, and remembers the choices for documents.
#[derive(Default)]
pub(super) struct Versions {
    now: Duration,
    /// The newest first.
    shown: VecDeque<Shown>,
}

impl Versions {
    pub(super) fn on_time(&mut self, now: Duration, stale: &StaleFiles) {
        self.now = now;
        if !stale.is_updating() {
            self.shown.clear();
        }
    }

    /// What the address means, and the file to answer with if it has one. `None` while the directory cannot say.
    pub(super) fn look_up(
        &mut self,
        wanted: &Wanted,
        stock: &Stock,
        stale: &StaleFiles,
    ) -> Option<(Resolved, Option<Target>)> {
        let current = stock.directories.best()?;
        if let Some((path, removed)) = stale.removed_file(&wanted.address, current, &stock.holds) {
            let target = Target {
                listed: removed.clone(),
                stale: Some(removed),
                embeds: Embeds::default(),
            };
            return Some((Resolved::File(path), Some(target)));
        }
        let (resolved, listed) = stock.directories.resolve(&wanted.address)?;
        let (Resolved::File(path), Some(listed)) = (&resolved, listed) else {
            return Some((resolved, None));
        };
        let target = if stale.is_updating() {
            let choice = Choice {
                wanted,
                path,
                listed: &listed,
                current,
                stock,
                stale,
            };
            self.choose(&choice)
        } else {
            Target::current(path, listed, current)
        };
        Some((resolved, Some(target)))
    }

    fn choose(&mut self, choice: &Choice) -> Target {
        let document = self.document_of(choice);
        let old = match document {
            Some(document) => choice.old_part(document.version),
            None => choice.old_file(Version::default()),
        };
        let Choice {
            path,
            listed,
            current,
            ..
        } = *choice;
        let (directory, target) = match old {
            Some((directory, old)) => (directory, Target::stale(path, listed, old, directory)),
            None => (current, Target::current(path, listed.clone(), current)),
        };
        if choice.is_document() && choice.stale.has_changed(path, listed, current) {
            self.shown.retain(|shown| shown.path != *path);
            self.shown.truncate(MAX_SHOWN - 1);
            self.shown.push_front(Shown {
                path: path.clone(),
                version: directory.root().version(),
                at: self.now,
                pages: [&target.served().pages[..], &target.embeds.pages].concat(),
            });
        }
        target
    }

    /// The shown document that a request is a part of.
    fn document_of(&self, choice: &Choice) -> Option<&Shown> {
        let Purpose::Part(referrer) = &choice.wanted.purpose else {
            return None;
        };
        if choice.is_document() {
            return None;
        }
        if let Some(referrer) = referrer
            && let Some((Resolved::File(path), _)) = choice.stock.directories.resolve(referrer)
            && let Some(shown) = self.shown.iter().find(|shown| shown.path == path)
        {
            return Some(shown);
        }
        // A font names only its style sheet as the referrer, and some browsers name nothing.
        let mut recent = self
            .shown
            .iter()
            .take_while(|shown| self.now <= shown.at + MAX_TIME_TO_UNNAMED_PART);
        recent.find(|shown| {
            let file = choice.file_in(shown.version);
            file.is_some_and(|(_, file)| shown.pages.contains(&file.pages[0]))
        })
    }
}

/// One request for a file that the directory in use lists, during an update.
struct Choice<'a> {
    wanted: &'a Wanted,
    path: &'a SitePath,
    listed: &'a Located,
    current: &'a Directory,
    stock: &'a Stock,
    stale: &'a StaleFiles,
}

impl<'a> Choice<'a> {
    fn is_document(&self) -> bool {
        matches!(self.wanted.purpose, Purpose::Document) || !self.listed.embeds.is_empty()
    }

    /// The file as the directory of this `version` has it, if that is still known.
    fn file_in(&self, version: Version) -> Option<(&'a Directory, Located)> {
        let directory = if version == self.current.root().version() {
            self.current
        } else {
            self.stale.directory(version)?
        };
        match directory.lookup(self.path) {
            Lookup::Found(file) => Some((directory, file)),
            Lookup::Absent | Lookup::Unknown => None,
        }
    }

    /// The old version that stands in for the file, unless it is from before the `oldest` that will do.
    fn old_file(&self, oldest: Version) -> Option<(&'a Directory, Located)> {
        let holds = &self.stock.holds;
        let needed = self.wanted.pages(self.listed);
        let old = self
            .stale
            .servable_versions(self.path, self.listed, self.current, holds)
            .find(|old| old.stands_in(&needed, holds))?;
        if old.directory.root().version() < oldest {
            return None;
        }
        Some((old.directory, old.file))
    }

    /// The old version that goes with a document of this `version`. It is served even if the new one is here too.
    fn old_part(&self, version: Version) -> Option<(&'a Directory, Located)> {
        match self.file_in(version) {
            Some((_, file)) if file.pages == self.listed.pages => None,
            Some((directory, file)) if self.stock.holds.table.has_all(&file.pages) => {
                Some((directory, file))
            }
            _ => self.old_file(version),
        }
    }
}
