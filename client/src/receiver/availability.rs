//! Whether a file is here or when it will be, without asking for it.

use std::time::Duration;

use bdisk_protocol::ObjectRef;
use bdisk_protocol::address::{Address, Resolved};

use super::{Receiver, SymbolStore};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Availability {
    Here,
    /// After so long, if the program and its position are known.
    Coming(Option<Duration>),
    Absent,
}

impl<S: SymbolStore> Receiver<S> {
    /// A version that is served while its successor is awaited counts as here.
    pub(crate) fn availability(&self, address: &Address) -> Availability {
        match self.directories().resolve(address) {
            None => Availability::Coming(None),
            Some((Resolved::File(path), Some(file))) => {
                let is_here = self.cache.table.has_all(&file.pages)
                    || self.stale.version_of(&path, &file, &self.cache).is_some();
                if is_here {
                    Availability::Here
                } else {
                    Availability::Coming(self.time_until(file.pages))
                }
            }
            Some(_) => Availability::Absent,
        }
    }

    /// Whether some style, script or picture of the file is missing.
    pub(crate) fn lacks_embeds(&self, address: &Address) -> bool {
        let file = self
            .directories()
            .resolve(address)
            .and_then(|(_, file)| file);
        let mut embeds = (file.iter().flat_map(|file| &file.embeds))
            .filter_map(|&page| self.directories().best()?.page(page));
        embeds.any(|page| !self.cache.table.has(page))
    }

    /// Until those of the pages that are missing have aired.
    pub(crate) fn time_until(
        &self,
        pages: impl IntoIterator<Item = ObjectRef>,
    ) -> Option<Duration> {
        let missing: Vec<_> = pages
            .into_iter()
            .filter(|&page| !self.cache.table.has(page))
            .collect();
        self.directories().time_until(&missing)
    }
}
