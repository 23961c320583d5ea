//! The server's side: from a site's contents to a signed root and its shards.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::deferred::{DeferredPages, DeferredTable};
use super::root::{AddedFields, LibraryFields, RootFields};
use super::shard::{FileShard, HotShard, PAGES_PER_SHARD, PageShard, PathKey};
use super::{Place, Program, Version};
use crate::address::{Addressing, fold, spelling};
use crate::limits::{MAX_RULES, MAX_SHARD_LEN, MAX_SHARDS};
use crate::object::{encode, wrap};
use crate::page::ContentId;
use crate::{BadObject, Compression, ObjectRef, PageNo, SecretKey, SitePath};

/// Smaller shards make an edit cheaper, and the root larger.
const FILES_PER_SHARD: usize = 512;
/// Beyond this many, shards grow in size as well as in number, since every request waits for the root.
const MANY_SHARDS: usize = 256;
const PROGRAM_SHARD_LEN: usize = 64 << 10;
/// Upper bounds on what deferred pages add to a shard: once, for each file, and for each run of pages.
const DEFERRED_HEADER_LEN: usize = 32;
const DEFERRED_ROW_LEN: usize = 3;
const DEFERRED_RUN_LEN: usize = 10;
const COMPRESSION: Compression = Compression::Zstd(12);

/// With its index among the files and then the listings.
type KeyedFile<'a> = (PathKey, usize, &'a FileRecord);

/// One file in the directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileRecord {
    /// Its name.
    pub path: SitePath,
    /// Its pages.
    pub place: Place,
    /// The other pages that a browser needs to show it.
    pub embeds: Vec<PageNo>,
}

/// Everything that a directory says.
#[derive(Clone, Copy)]
pub struct Contents<'a> {
    /// The files, each path once.
    pub files: &'a [FileRecord],
    /// Their sizes together.
    pub site_bytes: u64,
    /// The pages by number, `None` where a number is not in use.
    pub pages: &'a [Option<ObjectRef>],
    /// When they air.
    pub program: &'a Program,
    /// Names to show in place of a start page; empty if there is one.
    pub listed: &'a [SitePath],
}

/// What a directory says besides, in places that receivers of the first release pass over.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Additions {
    /// How addresses lead to files.
    pub addressing: Addressing,
    /// The lists of folders without an index, each under the name of that index.
    pub listings: Vec<FileRecord>,
    /// For each file, how many pages at the end of its embeds do not hold up the first paint.
    pub late_counts: Vec<u32>,
    /// By a file's index: the pages that it may fetch later, other than its own and its embeds.
    pub deferred: BTreeMap<u32, DeferredPages>,
    /// The bundles of patches on air.
    pub bundles: Vec<ObjectRef>,
    /// Of the pages that may come as patches.
    pub content_ids: BTreeMap<ObjectRef, ContentId>,
    /// The name of the cache policy that the program is planned for; empty for the default.
    pub policy: String,
    /// The parts of the catalogue.
    pub catalogue: Vec<ObjectRef>,
    /// For each hot shard, its files by index.
    pub hot_files: Vec<Vec<u32>>,
}

/// A directory as objects.
#[derive(Clone, Debug)]
pub struct Published {
    /// The signed root.
    pub root: Vec<u8>,
    /// The file and page shards, which requests wait for; then any hot shards.
    pub lookup_shards: Vec<Vec<u8>>,
    /// The program shards, which only cache policies need.
    pub program_shards: Vec<Vec<u8>>,
}

impl Contents<'_> {
    /// Cuts the directory into shards and signs it.
    pub fn publish(self, key: &SecretKey, version: Version) -> Result<Published, BadObject> {
        self.publish_with(&Additions::default(), key, version)
    }

    /// The same, with additions.
    pub fn publish_with(
        self,
        additions: &Additions,
        key: &SecretKey,
        version: Version,
    ) -> Result<Published, BadObject> {
        let Addressing {
            base,
            ignores_case,
            rules,
            ..
        } = &additions.addressing;
        if rules.len() > MAX_RULES {
            return Err(BadObject::OverLimit("rules"));
        }
        self.program.timetable()?;
        let shard = |body: &[u8]| wrap(body, COMPRESSION, MAX_SHARD_LEN);
        let (salt, keyed) = self.keyed_files(&additions.listings)?;
        let file_shards = file_shards(&keyed, salt, additions)
            .map(|files| files.check().and_then(|()| shard(&files.encode())));
        let file_shards = file_shards.collect::<Result<Vec<_>, _>>()?;
        let page_shards = self.pages.chunks(PAGES_PER_SHARD).map(|pages| {
            let content_id = |(index, page): (u8, &Option<ObjectRef>)| {
                Some((index, *additions.content_ids.get(page.as_ref()?)?))
            };
            let content_ids = (0..).zip(pages).filter_map(content_id).collect();
            shard(
                &PageShard {
                    pages: pages.into(),
                    content_ids,
                }
                .encode(),
            )
        });
        let page_shards = page_shards.collect::<Result<Vec<_>, _>>()?;
        let mut program = encode(self.program);
        if !self.listed.is_empty() || !rules.is_empty() {
            program.extend(encode(&self.listed));
        }
        // The rules have a shard of their own, which stays the same when the program changes.
        let rule_shard = (!rules.is_empty()).then(|| encode(rules));
        let program_shards = program
            .chunks(PROGRAM_SHARD_LEN)
            .chain(rule_shard.as_deref())
            .map(shard)
            .collect::<Result<Vec<_>, _>>()?;
        let hot_shards = (additions.hot_files.iter())
            .map(|files| shard(&self.hot_shard(files, &keyed, salt, additions).encode()))
            .collect::<Result<Vec<_>, _>>()?;
        let refs = |shards: &[Vec<u8>]| shards.iter().map(|shard| ObjectRef::of(shard)).collect();
        let fields = RootFields {
            version,
            salt,
            file_count: self.files.len() as u64,
            site_bytes: self.site_bytes,
            file_shards: refs(&file_shards),
            page_shards: refs(&page_shards),
            program_shards: refs(&program_shards),
            added: AddedFields {
                base: base.clone(),
                ignores_case: *ignores_case,
                has_rules: rule_shard.is_some(),
                bundles: additions.bundles.clone(),
                policy: additions.policy.clone(),
            },
            library: LibraryFields {
                has_spelt_names: additions.addressing.has_spelt_names,
                catalogue: additions.catalogue.clone(),
                hot_shards: refs(&hot_shards),
            },
        };
        let lookup_shards = file_shards
            .into_iter()
            .chain(page_shards)
            .chain(hot_shards)
            .collect();
        Ok(Published {
            root: fields.sign(key)?,
            lookup_shards,
            program_shards,
        })
    }

    fn hot_shard(
        &self,
        files: &[u32],
        all: &[KeyedFile],
        salt: u32,
        additions: &Additions,
    ) -> HotShard {
        let key_of = |path: &SitePath| PathKey::new(salt, path.as_bytes());
        let with_key = |&index: &u32| {
            let file = self.files.get(index as usize)?;
            Some((key_of(&file.path), index as usize, file))
        };
        let mut keyed: Vec<KeyedFile> = files.iter().filter_map(with_key).collect();
        keyed.sort_unstable_by_key(|&(key, ..)| key);
        keyed.dedup_by_key(|&mut (key, ..)| key);
        let records = || keyed.iter().map(|&(.., file)| file);
        let pages: BTreeMap<_, _> = records()
            .flat_map(|file| file.place.pages().iter().chain(&file.embeds))
            .filter_map(|&page| Some((page, (*self.pages.get(page.index())?)?)))
            .collect();
        let absent: BTreeSet<_> = records()
            .filter(|_| additions.addressing.has_spelt_names)
            .filter_map(|file| Some(key_of(&spelling::tried_before(&file.path)?)))
            .filter(|key| all.binary_search_by_key(key, |&(key, ..)| key).is_err())
            .collect();
        let mut files = file_shard(&keyed, self.files.len(), additions);
        let mut shard = HotShard {
            late_counts: std::mem::take(&mut files.appended.late_counts),
            files,
            pages: pages.into_iter().collect(),
            absent: absent.into_iter().collect(),
        };
        let taken = shard.encode().len();
        shard.files.deferred = deferred_table(&keyed, self.files.len(), additions, taken);
        shard
    }

    /// The first salt under which all keys differ, and the files in the order of those keys.
    fn keyed_files<'a>(
        &'a self,
        listings: &'a [FileRecord],
    ) -> Result<(u32, Vec<KeyedFile<'a>>), BadObject> {
        // A million files collide under one salt in 500.
        for salt in 0..32 {
            let mut keyed: Vec<_> = self
                .files
                .iter()
                .chain(listings)
                .enumerate()
                .map(|(index, file)| (PathKey::new(salt, file.path.as_bytes()), index, file))
                .collect();
            keyed.sort_unstable_by_key(|&(key, ..)| key);
            if keyed.is_sorted_by(|a, b| a.0 < b.0) {
                return Ok((salt, keyed));
            }
        }
        Err(BadObject::Malformed("a path occurs twice"))
    }
}

fn file_shards(
    keyed: &[KeyedFile],
    salt: u32,
    additions: &Additions,
) -> impl Iterator<Item = FileShard> {
    let count = keyed.len().div_ceil(FILES_PER_SHARD);
    let count = count
        .min((count * MANY_SHARDS).isqrt())
        .next_power_of_two()
        .min(MAX_SHARDS);
    let aliases: BTreeMap<_, _> = (additions.addressing.aliases.iter())
        .map(|path| (PathKey::new(salt, &fold(path.as_bytes())), path.clone()))
        .collect();
    let mut aliases = aliases.into_iter().peekable();
    (0..count).map(move |number| {
        let start = |number| keyed.partition_point(|(key, ..)| key.shard(count) < number);
        let files = &keyed[start(number)..start(number + 1)];
        let file_count = keyed.len() - additions.listings.len();
        let mut shard = file_shard(files, file_count, additions);
        let own = std::iter::from_fn(|| aliases.next_if(|(key, _)| key.shard(count) == number));
        shard.appended.aliases.extend(own);
        if !additions.deferred.is_empty() {
            shard.deferred = deferred_table(files, file_count, additions, shard.encode().len());
        }
        shard
    })
}

/// Indexes from `file_count` on are those of listings.
fn file_shard(files: &[KeyedFile], file_count: usize, additions: &Additions) -> FileShard {
    let (mut shard, mut set_numbers) = (FileShard::default(), HashMap::new());
    for &(key, index, file) in files {
        if index >= file_count {
            shard.appended.listings.push((key, file.place.clone()));
            continue;
        }
        let late_count = additions.late_counts.get(index).copied().unwrap_or(0);
        let set = *set_numbers
            .entry((&file.embeds, late_count))
            .or_insert_with(|| {
                shard.embed_sets.push(file.embeds.clone());
                shard.appended.late_counts.push(late_count);
                shard.embed_sets.len() as u32 - 1
            });
        shard.keys.push(key);
        shard.places.push(file.place.clone());
        shard.embeds.push(set);
    }
    if shard.appended.late_counts.iter().all(|&count| count == 0) {
        shard.appended.late_counts.clear();
    }
    shard
}

/// The deferred pages of a shard whose other fields take `taken` bytes.
///
/// They must not keep a site off the air. So if the shard would be too long, the files with the most runs go without.
fn deferred_table(
    files: &[KeyedFile],
    file_count: usize,
    additions: &Additions,
    taken: usize,
) -> DeferredTable {
    let indexes = files.iter().map(|&(_, index, _)| index);
    let mut rows: Vec<(usize, &DeferredPages)> = indexes
        .filter(|&index| index < file_count)
        .enumerate()
        .filter_map(|(row, index)| Some((row, additions.deferred.get(&(index as u32))?)))
        .collect();
    rows.sort_by_key(|(_, pages)| pages.run_count());
    let mut len = taken + DEFERRED_HEADER_LEN + DEFERRED_ROW_LEN * files.len();
    rows.retain(|(_, pages)| {
        len += DEFERRED_RUN_LEN * pages.run_count();
        len <= MAX_SHARD_LEN
    });
    rows.sort_unstable_by_key(|&(row, _)| row);
    let mut table = DeferredTable::default();
    for (row, pages) in rows {
        table.push(row, pages);
    }
    table
}
