//! The server's side: from a site's contents to a signed root and its shards.

use std::collections::HashMap;

use super::root::RootFields;
use super::shard::{FileShard, PAGES_PER_SHARD, PageShard, PathKey};
use super::{Place, Program, Version};
use crate::limits::{MAX_SHARD_LEN, MAX_SHARDS};
use crate::object::{encode, wrap};
use crate::{BadObject, Compression, ObjectRef, PageNo, SecretKey, SitePath};

/// Smaller shards make an edit cheaper, and the root larger.
const FILES_PER_SHARD: usize = 512;
const PROGRAM_SHARD_LEN: usize = 64 << 10;
const COMPRESSION: Compression = Compression::Zstd(12);

type KeyedFile<'a> = (PathKey, &'a FileRecord);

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

/// A directory as objects.
#[derive(Clone, Debug)]
pub struct Published {
    /// The signed root.
    pub root: Vec<u8>,
    /// The file and page shards, which requests wait for.
    pub lookup_shards: Vec<Vec<u8>>,
    /// The program shards, which only cache policies need.
    pub program_shards: Vec<Vec<u8>>,
}

impl Contents<'_> {
    /// Cuts the directory into shards and signs it.
    pub fn publish(self, key: &SecretKey, version: Version) -> Result<Published, BadObject> {
        self.program.timetable()?;
        let shard = |body: &[u8]| wrap(body, COMPRESSION, MAX_SHARD_LEN);
        let (salt, keyed) = self.keyed_files()?;
        let file_shards = file_shards(&keyed)
            .into_iter()
            .map(|files| files.check().and_then(|()| shard(&encode(&files))));
        let file_shards = file_shards.collect::<Result<Vec<_>, _>>()?;
        let page_shards = self
            .pages
            .chunks(PAGES_PER_SHARD)
            .map(|pages| shard(&encode(&PageShard(pages.to_vec()))));
        let page_shards = page_shards.collect::<Result<Vec<_>, _>>()?;
        let mut program = encode(self.program);
        if !self.listed.is_empty() {
            program.extend(encode(&self.listed));
        }
        let program_shards = program
            .chunks(PROGRAM_SHARD_LEN)
            .map(shard)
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
        };
        let lookup_shards = file_shards.into_iter().chain(page_shards).collect();
        Ok(Published {
            root: fields.sign(key)?,
            lookup_shards,
            program_shards,
        })
    }

    /// The first salt under which all keys differ, and the files in the order of those keys.
    fn keyed_files(&self) -> Result<(u32, Vec<KeyedFile<'_>>), BadObject> {
        // A million files collide under one salt in 500.
        for salt in 0..32 {
            let mut keyed: Vec<_> = self
                .files
                .iter()
                .map(|file| (PathKey::new(salt, &file.path), file))
                .collect();
            keyed.sort_unstable_by_key(|&(key, _)| key);
            if keyed.is_sorted_by(|a, b| a.0 < b.0) {
                return Ok((salt, keyed));
            }
        }
        Err(BadObject::Malformed("a path occurs twice"))
    }
}

fn file_shards(keyed: &[KeyedFile]) -> Vec<FileShard> {
    let count = keyed
        .len()
        .div_ceil(FILES_PER_SHARD)
        .next_power_of_two()
        .min(MAX_SHARDS);
    let mut shards: Vec<FileShard> = std::iter::repeat_with(FileShard::default)
        .take(count)
        .collect();
    for files in keyed.chunk_by(|a, b| a.0.shard(count) == b.0.shard(count)) {
        let shard = &mut shards[files[0].0.shard(count)];
        let mut set_numbers = HashMap::new();
        for &(key, file) in files {
            let set = *set_numbers.entry(&file.embeds).or_insert_with(|| {
                shard.embed_sets.push(file.embeds.clone());
                shard.embed_sets.len() as u32 - 1
            });
            shard.keys.push(key);
            shard.places.push(file.place.clone());
            shard.embeds.push(set);
        }
    }
    shards
}
