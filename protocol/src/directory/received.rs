//! The client's side: a directory that fills in shard by shard, and answers what it can.

use std::collections::HashMap;

use super::shard::{FileShard, PAGES_PER_SHARD, PageShard, PathKey};
use super::{Place, Program, Root};
use crate::limits::{MAX_DIRECTORY_MEMORY, MAX_SHARD_LEN};
use crate::object::{decode, unwrap};
use crate::{BadObject, ObjectId, ObjectRef, PageNo, SitePath, Tag};

/// The longest encoded program: 2^23 slots and 2^21 pages fit.
const MAX_PROGRAM_LEN: usize = 64 << 20;

/// A file that the directory lists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Located {
    /// The numbers of its pages.
    pub place: Place,
    /// Those pages, in the same order.
    pub pages: Vec<ObjectRef>,
    /// The other pages that a browser needs to show it.
    pub embeds: Vec<PageNo>,
}

/// The directory's answer about a path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Lookup {
    /// A shard that it takes has not arrived.
    Unknown,
    /// There is no such file.
    Absent,
    /// Here it is.
    Found(Located),
}

#[derive(Clone, Copy)]
enum Slot {
    Files(usize),
    Pages(usize),
    Program(usize),
}

/// A verified root and the shards received so far.
pub struct Directory {
    root: Root,
    file_shards: Vec<Option<FileShard>>,
    page_shards: Vec<Option<PageShard>>,
    program_parts: Vec<Vec<u8>>,
    /// Equal shards, such as empty ones, fill several slots.
    missing: HashMap<Tag, (ObjectId, Vec<Slot>)>,
    shard_objects: Vec<Vec<u8>>,
    memory: usize,
}

impl Directory {
    /// A directory with no shard yet.
    pub fn new(root: Root) -> Directory {
        let fields = &root.fields;
        let mut missing: HashMap<Tag, (ObjectId, Vec<Slot>)> = HashMap::new();
        let mut expect = |shards: &[ObjectRef], slot: fn(usize) -> Slot| {
            for (index, shard) in shards.iter().enumerate() {
                missing
                    .entry(shard.id.tag())
                    .or_insert((shard.id, Vec::new()))
                    .1
                    .push(slot(index));
            }
        };
        expect(&fields.file_shards, Slot::Files);
        expect(&fields.page_shards, Slot::Pages);
        expect(&fields.program_shards, Slot::Program);
        Directory {
            file_shards: fields.file_shards.iter().map(|_| None).collect(),
            page_shards: fields.page_shards.iter().map(|_| None).collect(),
            program_parts: vec![Vec::new(); fields.program_shards.len()],
            missing,
            shard_objects: Vec::new(),
            memory: 0,
            root,
        }
    }

    /// The root.
    pub fn root(&self) -> &Root {
        &self.root
    }

    /// Whether the shard with this tag is named by the root and not here yet.
    pub fn lacks(&self, tag: Tag) -> bool {
        self.missing.contains_key(&tag)
    }

    /// Whether every shard is here.
    pub fn is_complete(&self) -> bool {
        self.missing.is_empty()
    }

    /// The root, then the shards received, as they were aired.
    pub fn objects(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(&self.root.object)
            .chain(&self.shard_objects)
            .map(Vec::as_slice)
    }

    /// Takes a shard if its hash is one that is missing, and says whether it was.
    ///
    /// After an error the directory can never be complete.
    pub fn add_shard(&mut self, object: &[u8]) -> Result<bool, BadObject> {
        let id = ObjectId::of(object);
        let Some((_, slots)) = self
            .missing
            .get(&id.tag())
            .filter(|(expected, _)| *expected == id)
        else {
            return Ok(false);
        };
        let body = unwrap(object, MAX_SHARD_LEN)?;
        self.memory += object.len();
        for slot in slots.clone() {
            self.memory += self.fill(slot, &body)?;
            if self.memory > MAX_DIRECTORY_MEMORY {
                return Err(BadObject::OverLimit("bytes of directory"));
            }
        }
        self.missing.remove(&id.tag());
        self.shard_objects.push(object.to_vec());
        Ok(true)
    }

    /// Gives the memory taken.
    fn fill(&mut self, slot: Slot, body: &[u8]) -> Result<usize, BadObject> {
        match slot {
            Slot::Files(index) => {
                let shard: FileShard = decode(body)?;
                shard.check()?;
                Ok(self.file_shards[index].insert(shard).memory())
            }
            Slot::Pages(index) => {
                let shard: PageShard = decode(body)?;
                shard.check()?;
                Ok(size_of_val(&self.page_shards[index].insert(shard).0[..]))
            }
            Slot::Program(index) => {
                self.program_parts[index] = body.to_vec();
                Ok(body.len())
            }
        }
    }

    /// Looks a path up.
    pub fn lookup(&self, path: &SitePath) -> Lookup {
        let key = PathKey::new(self.root.fields.salt, path);
        let Some(shard) = &self.file_shards[key.shard(self.file_shards.len())] else {
            return Lookup::Unknown;
        };
        let Some((place, embeds)) = shard.get(key) else {
            return Lookup::Absent;
        };
        match place.pages().iter().map(|&page| self.page(page)).collect() {
            Some(pages) => Lookup::Found(Located {
                place: place.clone(),
                pages,
                embeds: embeds.to_vec(),
            }),
            None => Lookup::Unknown,
        }
    }

    /// The page with this number, if it exists and its shard is here.
    pub fn page(&self, page: PageNo) -> Option<ObjectRef> {
        let shard = self
            .page_shards
            .get(page.index() / PAGES_PER_SHARD)?
            .as_ref()?;
        *shard.0.get(page.index() % PAGES_PER_SHARD)?
    }

    /// The pages of each large file in the shards received.
    pub fn large_files(&self) -> impl Iterator<Item = &[PageNo]> {
        let places = self
            .file_shards
            .iter()
            .flatten()
            .flat_map(|shard| &shard.places);
        places.map(Place::pages).filter(|pages| pages.len() > 1)
    }

    /// The program of a complete directory, checked against the other shards.
    pub fn program(&self) -> Result<Program, BadObject> {
        if self.program_parts.iter().map(Vec::len).sum::<usize>() > MAX_PROGRAM_LEN {
            return Err(BadObject::OverLimit("bytes of program"));
        }
        let program: Program = decode(&self.program_parts.concat())?;
        let mut named = self
            .file_shards
            .iter()
            .flatten()
            .flat_map(FileShard::pages_named);
        if named.any(|page| self.page(page).is_none() || page.index() >= program.pages.len()) {
            return Err(BadObject::Malformed(
                "a file is in a page that does not exist",
            ));
        }
        Ok(program)
    }
}
