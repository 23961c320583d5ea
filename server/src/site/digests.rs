//! The digests of all files, kept so that only what has changed is read again.

use std::collections::{BTreeMap, BTreeSet};

use bdisk_protocol::SitePath;
use indexmap::IndexSet;
use rayon::prelude::*;

use super::digest::{self, Digest};
use super::digest_v1::DigestV1;
use super::links::{Link, Links};
use super::wording::Wording;
use super::{File, SiteOptions, media_type};
use crate::progress::Progress;
use crate::source::{Origin, Sources, skip};
use crate::store::Record;

/// So many files are read before their links are numbered, which bounds the memory for those.
const FILES_AT_ONCE: usize = 4096;

/// What links name by number. A site has far more links than addresses.
pub(super) type Addresses = IndexSet<Box<str>, foldhash::fast::RandomState>;
/// The page size and the `--site-url` that digests were made for.
type Settings = (u32, Option<String>);

/// Settings and addresses, then each file's path and digest, in order.
pub(crate) enum Stored {
    Format1(Record),
    Current(Record),
}

/// A digest of either format.
enum StoredDigest {
    Format1(DigestV1),
    Current(Digest),
}

impl Stored {
    fn head(&mut self) -> Option<(Settings, Addresses)> {
        let (Stored::Format1(record) | Stored::Current(record)) = self;
        record.first()
    }

    fn next(&mut self) -> Option<(SitePath, StoredDigest)> {
        Some(match self {
            Stored::Format1(record) => (record.next()?, StoredDigest::Format1(record.next()?)),
            Stored::Current(record) => (record.next()?, StoredDigest::Current(record.next()?)),
        })
    }
}

#[derive(Default)]
pub(crate) struct Digests {
    record: Option<Stored>,
    has_changed: bool,
    /// The last digests of the files in folders that have changed since the record was stored.
    previous: BTreeMap<SitePath, Digest>,
    /// What stands in place of the record's digests.
    distrusted: BTreeMap<SitePath, Option<Digest>>,
    /// Files that stay as they were, or off the air if they are new, because they are being written.
    held_back: BTreeSet<SitePath>,
    /// Of the files that say something else than in the stored record: their words then, unless they are new.
    pub(super) words_before: BTreeMap<SitePath, Option<Wording>>,
    /// Without a stored record, no file counts as new.
    has_past: bool,
}

impl Digests {
    pub(crate) fn new(stored: Option<Stored>) -> Digests {
        Digests {
            has_past: stored.is_some(),
            record: stored,
            ..Digests::default()
        }
    }

    /// The record, if it differs from the stored one.
    pub(crate) fn changed_record(&mut self) -> Option<&mut Record> {
        match &mut self.record {
            Some(Stored::Current(record)) if self.has_changed => Some(record),
            _ => None,
        }
    }

    pub(crate) fn held_back(&self) -> &BTreeSet<SitePath> {
        &self.held_back
    }

    /// For a file that is not what its digest says. Goes back to the previous digest and reads the
    /// file no more; without one, has the file read again.
    pub(crate) fn distrust(&mut self, path: SitePath) {
        let previous = self.previous.remove(&path);
        match previous {
            Some(_) => self.held_back.insert(path.clone()),
            None => self.held_back.remove(&path),
        };
        self.distrusted.insert(path, previous);
    }

    /// Gives each file its digest and its type. One that cannot be read is logged and left out.
    pub(super) fn fill(
        &mut self,
        files: &mut Vec<File>,
        options: &SiteOptions,
        sources: Sources,
    ) -> anyhow::Result<Addresses> {
        let settings = (
            options.page_size,
            options.site_url.as_ref().map(|url| url.key()),
        );
        let (mut addresses, mut unread) = self.recall(files, &settings, sources);
        unread.retain(|&(file, _)| !self.held_back.contains(&files[file].path));
        let progress = Progress::new("read", unread.len(), "files");
        for some in unread.chunks(FILES_AT_ONCE) {
            let read = |&(file, _): &(usize, _)| {
                progress.advance();
                let is_quiet = || !files[file].origin.is_busy(sources.access);
                let digest = is_quiet()
                    .then(|| digest::read(&files[file], options, sources))
                    .transpose()?;
                Ok(digest.flatten().filter(|_| is_quiet()))
            };
            let digests: Vec<_> = some.par_iter().map(read).collect();
            for (&(file, words), digest) in some.iter().zip(digests) {
                self.add(&mut files[file], words, digest, &mut addresses)?;
            }
        }
        files.retain(|file| !file.pieces().is_empty());
        for file in files.iter_mut().filter(|file| !file.origin.has_key()) {
            file.media_type = media_type::with_charset(
                media_type::of(&file.path, file.digest.sniffed).0,
                file.digest.is_utf8,
            );
        }
        if self.has_changed {
            self.drop_unused(&mut addresses, files);
            let digests = files.iter().map(|file| (&file.path, &file.digest));
            // It only saves time.
            let record = Record::of(&(settings, &addresses), digests, &sources.scratch_folder());
            let record = record.inspect_err(|error| tracing::warn!("{error:#}"));
            self.record = record.ok().map(Stored::Current);
        }
        Ok(addresses)
    }

    /// Takes what the record knows. Also gives the files that have changed since, each with the words that it had.
    fn recall(
        &mut self,
        files: &mut [File],
        settings: &Settings,
        sources: Sources,
    ) -> (Addresses, Vec<(usize, Option<Wording>)>) {
        let head = self.record.as_mut().and_then(Stored::head);
        let record = self.record.as_mut().filter(|_| head.is_some());
        let mut stored = record
            .into_iter()
            .flat_map(|record| std::iter::from_fn(|| record.next()))
            .peekable();
        let is_usable = head.as_ref().is_some_and(|(stored, _)| stored == settings);
        let (addresses, mut unread) = (
            head.map(|(_, addresses)| addresses).unwrap_or_default(),
            Vec::new(),
        );
        let is_sound = |digest: &Digest| {
            is_usable
                && !digest.pieces.is_empty()
                && digest
                    .links
                    .iter()
                    .all(|link| link.address() < addresses.len())
                && !digest.pieces.iter().any(|piece| {
                    piece.len > settings.0 || sources.confidential.has_hash(&piece.hash)
                })
        };
        for (index, file) in files.iter_mut().enumerate() {
            while stored.next_if(|(path, _)| *path < file.path).is_some() {
                self.has_changed = true;
            }
            let known = stored
                .next_if(|(path, _)| *path == file.path)
                .map(|(path, digest)| match digest {
                    StoredDigest::Format1(digest) => digest.upgrade(&path, file.origin.has_key()),
                    StoredDigest::Current(digest) => digest,
                });
            let words = known.as_ref().map(|digest| digest.wording);
            let known = self
                .distrusted
                .remove(&file.path)
                .unwrap_or(known)
                .filter(is_sound);
            let is_current = known.as_ref().is_some_and(|digest| match &file.origin {
                Origin::Kept { file, .. } => {
                    let hashes = file.pieces.iter().map(|piece| piece.hash);
                    hashes.eq(digest.pieces.iter().map(|piece| piece.hash))
                }
                _ => digest.revision == file.digest.revision,
            });
            unread.extend((!is_current).then_some((index, words)));
            // A folder's file may have to stay as it was. An archive changes as a whole.
            if let Some(known) =
                known.filter(|_| is_current || matches!(file.origin, Origin::File(_)))
            {
                file.digest = known;
            }
        }
        self.has_changed |= stored.next().is_some();
        self.distrusted.clear();
        (addresses, unread)
    }

    fn add(
        &mut self,
        file: &mut File,
        words: Option<Wording>,
        read: anyhow::Result<Option<(Digest, Links)>>,
        addresses: &mut Addresses,
    ) -> anyhow::Result<()> {
        let digest = match read {
            Ok(Some((digest, links))) => {
                let mut number = |address: &str| match addresses.get_index_of(address) {
                    Some(known) => known,
                    None => addresses.insert_full(address.into()).0,
                };
                let is_edited = words.is_none_or(|words| digest.wording.since(words).is_some());
                if self.has_past && is_edited {
                    self.words_before.entry(file.path.clone()).or_insert(words);
                }
                let links = links
                    .addresses
                    .iter()
                    .map(|(address, role)| Link::new(number(address), *role));
                Digest {
                    links: links.collect(),
                    ..digest
                }
            }
            Ok(None) => {
                self.held_back.insert(file.path.clone());
                return Ok(());
            }
            // A rebuild has removed it since the scan. The next scan decides whether it leaves the air.
            Err(error) if is_not_found(&error) && !file.pieces().is_empty() => {
                self.held_back.insert(file.path.clone());
                return Ok(());
            }
            Err(error) => skip(error).map(|()| Digest::default())?,
        };
        let previous = std::mem::replace(&mut file.digest, digest);
        self.has_changed |= words.is_some() || !file.pieces().is_empty();
        if !previous.pieces.is_empty() {
            self.previous.entry(file.path.clone()).or_insert(previous);
        }
        Ok(())
    }

    fn drop_unused(&mut self, addresses: &mut Addresses, files: &mut [File]) {
        let digests = files
            .iter_mut()
            .map(|file| &mut file.digest)
            .chain(self.previous.values_mut());
        let (mut digests, mut numbers): (Vec<_>, _) =
            (digests.collect(), vec![None; addresses.len()]);
        (digests.iter().flat_map(|digest| &digest.links))
            .for_each(|link| numbers[link.address()] = Some(0u32));
        if numbers.contains(&None) {
            (0..)
                .zip(numbers.iter_mut().flatten())
                .for_each(|(new, number)| *number = new);
            let mut is_used = numbers.iter().map(Option::is_some);
            addresses.retain(|_| is_used.next() == Some(true));
            for link in digests.iter_mut().flat_map(|digest| &mut digest.links) {
                *link = Link::new(
                    numbers[link.address()].expect("it is in use") as usize,
                    link.role(),
                );
            }
        }
    }
}

fn is_not_found(error: &anyhow::Error) -> bool {
    let cause = error.downcast_ref::<std::io::Error>();
    cause.is_some_and(|cause| cause.kind() == std::io::ErrorKind::NotFound)
}
