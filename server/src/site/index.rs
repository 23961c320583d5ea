//! The site's names, for the resolver that clients use too.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Mutex, OnceLock};

use bdisk_daemon::runtime::lock;
use bdisk_protocol::SitePath;
use bdisk_protocol::address::{
    Address, Addressing, Held, Names, Resolved, Rule, Unknown, fold, follow,
};

use super::File;
use crate::source::Origin;

/// The most segments in a sub-path that is detected.
const DEEPEST_BASE: usize = 4;
/// Each takes some twenty bytes of the directory. Beyond this, only those that links need are aired.
const MAX_ALIASES: usize = 4096;

/// Whose name a path is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Named {
    File,
    /// A ZIM's links are exact, so its names are never folded and never have a sub-path.
    Key,
    Listing,
}

impl Named {
    pub(super) fn by(origin: &Origin) -> Named {
        if origin.has_key() {
            Named::Key
        } else {
            Named::File
        }
    }
}

pub(crate) struct SiteIndex<'a> {
    /// In order.
    paths: Vec<(&'a SitePath, Named)>,
    pub(super) addressing: Addressing,
    /// The files whose names change when they are folded.
    by_folded: OnceLock<HashMap<Vec<u8>, &'a SitePath>>,
    /// The files that were found only by ignoring case.
    unfolded: Mutex<BTreeSet<SitePath>>,
}

impl<'a> SiteIndex<'a> {
    pub(super) fn of_files(files: &'a [File], addressing: Addressing) -> SiteIndex<'a> {
        SiteIndex::new(
            files.iter().map(|file| (&file.path, file.named())),
            addressing,
        )
    }

    pub(crate) fn new(
        paths: impl Iterator<Item = (&'a SitePath, Named)>,
        addressing: Addressing,
    ) -> SiteIndex<'a> {
        SiteIndex {
            paths: paths.collect(),
            addressing,
            by_folded: OnceLock::new(),
            unfolded: Mutex::default(),
        }
    }

    pub(super) fn position(&self, path: &SitePath) -> Option<usize> {
        self.paths
            .binary_search_by_key(&path, |&(path, _)| path)
            .ok()
    }

    pub(super) fn has_exactly(&self, target: &str) -> bool {
        SitePath::from_target(target.as_bytes())
            .is_ok_and(|path| self.held(&path) == Ok(Held::File))
    }

    /// Where a browser ends up.
    pub(super) fn follow(&self, target: &[u8]) -> Resolved {
        let parse = if self.addressing.has_spelt_names {
            Address::parse_key
        } else {
            Address::parse
        };
        let followed = parse(target)
            .ok()
            .and_then(|address| follow(self, &address).ok());
        followed.unwrap_or(Resolved::Absent(404, None))
    }

    /// The index of the file that a browser ends up with.
    pub(crate) fn find(&self, target: &[u8]) -> Option<usize> {
        match self.follow(target) {
            Resolved::File(path) => self.position(&path),
            _ => None,
        }
    }

    /// Takes the sub-path under which more of the `targets` lead to files than do without one.
    pub(super) fn detect_base<'t>(&mut self, targets: impl Iterator<Item = &'t [u8]>) {
        if self.paths.iter().any(|&(_, named)| named == Named::Key) {
            return;
        }
        // A rule for every address would hide the links that lead nowhere.
        let rules = std::mem::take(&mut self.addressing.rules);
        let (mut plain, mut votes) = (0, BTreeMap::<&[u8], (usize, bool)>::new());
        for target in targets.filter(|&target| target != b"/") {
            if self.find(target).is_some() {
                plain += 1;
                continue;
            }
            let path = target
                .split(|&byte| byte == b'?')
                .next()
                .unwrap_or_default();
            for end in memchr::memchr_iter(b'/', path).skip(1).take(DEEPEST_BASE) {
                if self.find(&target[end..]).is_some() {
                    let (count, names_file) = votes.entry(&path[..=end]).or_default();
                    // Any dead link to a folder would find the front page.
                    (*count, *names_file) = (*count + 1, *names_file || end + 1 < path.len());
                }
            }
        }
        let best = votes
            .into_iter()
            .rev()
            .filter(|&(_, (count, names_file))| names_file && count > plain)
            .max_by_key(|&(_, (count, _))| count);
        let base = best.and_then(|(base, _)| Address::parse(base).ok());
        self.addressing.base = base.map_or(Vec::new(), |base| base.name().into());
        self.addressing.rules = rules;
        lock(&self.unfolded).clear();
    }

    /// What clients need to find the same. Case is ignored only if some link has needed that.
    pub(super) fn finish(self) -> Addressing {
        let needed = std::mem::take(&mut *lock(&self.unfolded));
        let mut aliases: Vec<SitePath> = match self.by_folded.get().filter(|_| !needed.is_empty()) {
            Some(all) if all.len() <= MAX_ALIASES => {
                all.values().map(|&path| path.clone()).collect()
            }
            _ => needed
                .iter()
                .filter(|path| fold(path.as_bytes()) != path.as_bytes())
                .cloned()
                .collect(),
        };
        aliases.sort_unstable();
        Addressing {
            ignores_case: !needed.is_empty(),
            aliases,
            ..self.addressing
        }
    }
}

impl Names for SiteIndex<'_> {
    fn held(&self, path: &SitePath) -> Result<Held, Unknown> {
        Ok(match self.position(path).map(|index| self.paths[index].1) {
            Some(Named::Listing) => Held::Listing,
            Some(_) => Held::File,
            None => Held::Nothing,
        })
    }

    fn unfold(&self, folded: &[u8]) -> Result<Option<SitePath>, Unknown> {
        let Some(path) = SitePath::new(folded)
            .ok()
            .filter(|_| self.addressing.ignores_case)
        else {
            return Ok(None);
        };
        let by_folded = self.by_folded.get_or_init(|| {
            let files = self
                .paths
                .iter()
                .rev()
                .filter(|&&(_, named)| named == Named::File);
            let files = files.map(|&(path, _)| (fold(path.as_bytes()), path));
            files
                .filter(|(folded, path)| folded != path.as_bytes())
                .collect()
        });
        let found = if self
            .position(&path)
            .is_some_and(|index| self.paths[index].1 == Named::File)
        {
            Some(path)
        } else {
            by_folded.get(folded).map(|&path| path.clone())
        };
        lock(&self.unfolded).extend(found.clone());
        Ok(found)
    }

    fn base(&self) -> &[u8] {
        &self.addressing.base
    }

    fn rules(&self) -> Result<&[Rule], Unknown> {
        Ok(&self.addressing.rules)
    }

    fn has_spelt_names(&self) -> bool {
        self.addressing.has_spelt_names
    }
}
