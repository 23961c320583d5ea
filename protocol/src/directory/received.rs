//! The client's side: a directory that fills in shard by shard, and answers what it can.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;

use super::files::{Files, HotFiles};
use super::shard::{PAGES_PER_SHARD, PageShard, PathKey, find};
use super::{Place, Program, Root};
use crate::address::{Held, Names, Rule, Unknown, fold};
use crate::limits::{MAX_DIRECTORY_MEMORY, MAX_LISTED, MAX_RULES, MAX_SHARD_LEN};
use crate::object::{decode_list, unwrap};
use crate::page::ContentId;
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

impl Located {
    /// The file as the directory's shard has it.
    pub fn entry(&self) -> FileEntry<'_> {
        FileEntry {
            place: &self.place,
            embeds: &self.embeds,
        }
    }
}

/// What a shard says of a file, in page numbers.
#[derive(Clone, Copy)]
pub struct FileEntry<'a> {
    /// The file's own pages.
    pub place: &'a Place,
    /// The other pages that a browser needs to show it.
    pub embeds: &'a [PageNo],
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
    file_shards: Vec<Option<Arc<Files>>>,
    /// They answer until the others have come, and the directory is complete without them.
    hot_shards: Vec<(ObjectRef, Option<HotFiles>)>,
    /// For each page, the place that its small files share.
    wholes: Vec<Place>,
    page_shards: Vec<Option<Arc<PageShard>>>,
    program_parts: Vec<Bytes>,
    rules: Option<Vec<Rule>>,
    /// Equal shards, such as empty ones, fill several slots.
    missing: HashMap<Tag, (ObjectId, Vec<Slot>)>,
    shard_objects: Vec<(ObjectId, Bytes)>,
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
            hot_shards: fields
                .library
                .hot_shards
                .iter()
                .map(|&shard| (shard, None))
                .collect(),
            wholes: (0..(fields.page_shards.len() * PAGES_PER_SHARD) as u32)
                .map(|page| Place::Whole(PageNo(page)))
                .collect(),
            program_parts: vec![Bytes::new(); fields.program_shards.len()],
            rules: (!fields.added.has_rules).then(Vec::new),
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
        let is_awaited =
            |(shard, files): &(ObjectRef, Option<_>)| shard.id.tag() == tag && files.is_none();
        self.missing.contains_key(&tag)
            || (!self.is_complete() && self.hot_shards.iter().any(is_awaited))
    }

    /// Whether every shard is here.
    pub fn is_complete(&self) -> bool {
        self.missing.is_empty()
    }

    /// The root, then the shards received, as they were aired.
    pub fn objects(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(&self.root.object[..])
            .chain(self.shard_objects.iter().map(|(_, shard)| &shard[..]))
    }

    /// Takes a shard if its hash is one that is missing, and says whether it was.
    ///
    /// After an error the directory can never be complete.
    pub fn add_shard(&mut self, object: &[u8]) -> Result<bool, BadObject> {
        let id = ObjectId::of(object);
        if !self.lacks(id.tag()) {
            return Ok(false);
        }
        let object = Bytes::copy_from_slice(object);
        if let Some((_, files)) = self.hot_shards.iter_mut().find(|(shard, _)| shard.id == id) {
            *files = Some(HotFiles::decode(&unwrap(object, MAX_SHARD_LEN)?)?);
            return Ok(true);
        }
        self.add(id, object, None)
    }

    /// Takes the missing shards that `other` has, sharing their memory with it.
    pub fn adopt(&mut self, other: &Directory) -> Result<(), BadObject> {
        other
            .shard_objects
            .iter()
            .try_for_each(|(id, object)| self.add(*id, object.clone(), Some(other)).map(drop))
    }

    fn add(
        &mut self,
        id: ObjectId,
        object: Bytes,
        other: Option<&Directory>,
    ) -> Result<bool, BadObject> {
        let Some((_, slots)) = self
            .missing
            .get(&id.tag())
            .filter(|(expected, _)| *expected == id)
        else {
            return Ok(false);
        };
        self.memory += object.len();
        for slot in slots.clone() {
            self.memory += self.fill(slot, id, &object, other)?;
            if self.memory > MAX_DIRECTORY_MEMORY {
                return Err(BadObject::OverLimit("bytes of directory"));
            }
        }
        self.missing.remove(&id.tag());
        self.shard_objects.push((id, object));
        Ok(true)
    }

    /// Gives the memory taken.
    fn fill(
        &mut self,
        slot: Slot,
        id: ObjectId,
        object: &Bytes,
        other: Option<&Directory>,
    ) -> Result<usize, BadObject> {
        /// The shard as `other` has decoded it, or else decoded now.
        fn shared<T>(
            id: ObjectId,
            other: Option<(&ObjectRef, &Option<Arc<T>>)>,
            object: &Bytes,
            decode: fn(&[u8]) -> Result<T, BadObject>,
        ) -> Result<Arc<T>, BadObject> {
            match other {
                Some((known, Some(shard))) if known.id == id => Ok(shard.clone()),
                _ => decode(&unwrap(object.clone(), MAX_SHARD_LEN)?).map(Arc::new),
            }
        }
        match slot {
            Slot::Files(index) => {
                let known = other.and_then(|other| {
                    other
                        .root
                        .fields
                        .file_shards
                        .iter()
                        .zip(&other.file_shards)
                        .nth(index)
                });
                let shard = shared(id, known, object, Files::decode)?;
                Ok(self.file_shards[index].insert(shard).memory())
            }
            Slot::Pages(index) => {
                let known = other.and_then(|other| {
                    other
                        .root
                        .fields
                        .page_shards
                        .iter()
                        .zip(&other.page_shards)
                        .nth(index)
                });
                let shard = shared(id, known, object, PageShard::decode)?;
                shard.check()?;
                Ok(self.page_shards[index].insert(shard).memory())
            }
            Slot::Program(index)
                if self.rules.is_none() && index + 1 == self.program_parts.len() =>
            {
                let body = unwrap(object.clone(), MAX_SHARD_LEN)?;
                self.rules = Some(decode_list(&body, MAX_RULES, "rules")?.0);
                Ok(body.len())
            }
            Slot::Program(index) => {
                self.program_parts[index] = unwrap(object.clone(), MAX_SHARD_LEN)?;
                Ok(self.program_parts[index].len())
            }
        }
    }

    /// Looks a file or a listing up by its exact name.
    pub fn lookup(&self, path: &SitePath) -> Lookup {
        let key = self.key(path.as_bytes());
        let Some(shard) = self.shard_of(key) else {
            return Lookup::Unknown;
        };
        let file = (shard.row(key))
            .and_then(|row| Some((shard.place(row, &self.wholes)?, shard.embeds(row))));
        let Some((place, embeds)) =
            file.or_else(|| Some((find(&shard.appended.listings, key)?, &[])))
        else {
            return Lookup::Absent;
        };
        self.pages_of(place).map_or(Lookup::Unknown, |pages| {
            Lookup::Found(Located {
                place: place.clone(),
                pages,
                embeds: embeds.to_vec(),
            })
        })
    }

    /// The place of a file, if its shard is here and lists it.
    pub fn place(&self, path: &SitePath) -> Option<&Place> {
        Some(self.entry_of_key(self.key(path.as_bytes()))?.place)
    }

    /// How many pages at the end of a file's embeds do not hold up the first paint.
    pub fn late_embeds(&self, path: &SitePath) -> usize {
        let key = self.key(path.as_bytes());
        self.shard_of(key)
            .and_then(|shard| Some(shard.late_count(shard.row(key)?)))
            .unwrap_or(0) as usize
    }

    /// The pages of the files that a document fetches only after scrolling, on some screens or when a reader
    /// plays them, and of the embedded files that are too large or too many for [`Located::embeds`].
    ///
    /// The numbers rise, and none is among the document's own pages or its embeds. The answer is whole as soon as
    /// [`lookup`](Self::lookup) finds the document, though [`page`](Self::page) may not know every page by then.
    pub fn deferred_embeds(&self, path: &SitePath) -> Vec<PageNo> {
        let key = self.key(path.as_bytes());
        self.shard_of(key)
            .and_then(|shard| Some(shard.deferred.pages(shard.row(key)?)))
            .unwrap_or_default()
    }

    /// The pages of a place, if all their shards are here.
    pub fn pages_of(&self, place: &Place) -> Option<Vec<ObjectRef>> {
        place.pages().iter().map(|&page| self.page(page)).collect()
    }

    /// The place of each file in the shards received.
    pub fn places(&self) -> impl Iterator<Item = &Place> {
        self.files().map(|(_, entry)| entry.place)
    }

    /// For each file that `newer` lists too, its place here and there.
    pub fn places_with<'a>(
        &'a self,
        newer: &'a Directory,
    ) -> impl Iterator<Item = (&'a Place, &'a Place)> {
        self.entries_with(newer)
            .map(|(old, new)| (old.place, new.place))
    }

    /// For each file that `newer` lists too, its entry here and there.
    pub fn entries_with<'a>(
        &'a self,
        newer: &'a Directory,
    ) -> impl Iterator<Item = (FileEntry<'a>, FileEntry<'a>)> {
        self.files()
            .take_while(|_| self.root.fields.salt == newer.root.fields.salt)
            .filter_map(|(key, entry)| Some((entry, newer.entry_of_key(key)?)))
    }

    /// The places of the files that `newer` does not list.
    pub fn places_gone_from<'a>(&'a self, newer: &'a Directory) -> impl Iterator<Item = &'a Place> {
        self.files()
            .take_while(|_| self.root.fields.salt == newer.root.fields.salt)
            .filter(|&(key, _)| newer.entry_of_key(key).is_none())
            .map(|(_, entry)| entry.place)
    }

    /// The pages that may come as patches, each with what it must then hold.
    pub fn content_ids(&self) -> impl Iterator<Item = (ObjectRef, ContentId)> {
        self.page_shards.iter().flatten().flat_map(|shard| {
            let rows = shard.content_ids.iter();
            rows.filter_map(|&(index, id)| Some(((*shard.pages.get(usize::from(index))?)?, id)))
        })
    }

    fn files(&self) -> impl Iterator<Item = (PathKey, FileEntry<'_>)> {
        self.file_shards.iter().flatten().flat_map(|shard| {
            let rows = shard.keys().iter().enumerate();
            rows.filter_map(|(row, &key)| Some((key, self.entry_in(shard, row)?)))
        })
    }

    fn key(&self, name: &[u8]) -> PathKey {
        PathKey::new(self.root.fields.salt, name)
    }

    fn hot_files(&self) -> impl Iterator<Item = &HotFiles> {
        self.hot_shards
            .iter()
            .filter_map(|(_, files)| files.as_ref())
    }

    /// A shard that is here, and says whether there is such a file.
    fn shard_of(&self, key: PathKey) -> Option<&Files> {
        let knows = |hot: &&HotFiles| {
            hot.files.row(key).is_some() || hot.absent.binary_search(&key).is_ok()
        };
        let own = self.file_shards[key.shard(self.file_shards.len())].as_deref();
        own.or_else(|| Some(&self.hot_files().find(knows)?.files))
    }

    fn entry_of_key(&self, key: PathKey) -> Option<FileEntry<'_>> {
        let shard = self.shard_of(key)?;
        self.entry_in(shard, shard.row(key)?)
    }

    fn entry_in<'a>(&'a self, shard: &'a Files, row: usize) -> Option<FileEntry<'a>> {
        Some(FileEntry {
            place: shard.place(row, &self.wholes)?,
            embeds: shard.embeds(row),
        })
    }

    /// The page with this number, if it exists and its shard is here.
    pub fn page(&self, page: PageNo) -> Option<ObjectRef> {
        match self.page_shards.get(page.index() / PAGES_PER_SHARD)? {
            Some(shard) => *shard.pages.get(page.index() % PAGES_PER_SHARD)?,
            None => self
                .hot_files()
                .find_map(|hot| find(&hot.pages, page).copied()),
        }
    }

    /// The program of a complete directory, checked against the other shards, and the names
    /// that it lists in place of a start page.
    pub fn program(&self) -> Result<(Program, Vec<SitePath>), BadObject> {
        if self.program_parts.iter().map(Bytes::len).sum::<usize>() > MAX_PROGRAM_LEN {
            return Err(BadObject::OverLimit("bytes of program"));
        }
        let bytes = self.program_parts.concat();
        let (program, rest) = Program::decode(&bytes)?;
        let listed = if rest.is_empty() {
            Vec::new()
        } else {
            decode_list(rest, MAX_LISTED, "listed names")?.0
        };
        let mut named = self
            .file_shards
            .iter()
            .flatten()
            .flat_map(|shard| shard.pages_named());
        if named.any(|page| self.page(page).is_none() || page.index() >= program.pages.len()) {
            return Err(BadObject::Malformed(
                "a file is in a page that does not exist",
            ));
        }
        Ok((program, listed))
    }
}

impl Names for Directory {
    fn held(&self, path: &SitePath) -> Result<Held, Unknown> {
        let key = self.key(path.as_bytes());
        let shard = self.shard_of(key).ok_or(Unknown)?;
        let listing =
            || find(&shard.appended.listings, key).map_or(Held::Nothing, |_| Held::Listing);
        Ok(shard.row(key).map_or_else(listing, |_| Held::File))
    }

    fn unfold(&self, folded: &[u8]) -> Result<Option<SitePath>, Unknown> {
        let Some(path) = self
            .root
            .fields
            .added
            .ignores_case
            .then(|| SitePath::new(folded).ok())
            .flatten()
        else {
            return Ok(None);
        };
        if self.held(&path)? == Held::File {
            return Ok(Some(path));
        }
        let key = self.key(folded);
        let alias = find(&self.shard_of(key).ok_or(Unknown)?.appended.aliases, key);
        Ok(alias
            .filter(|path| fold(path.as_bytes()) == folded)
            .cloned())
    }

    fn base(&self) -> &[u8] {
        &self.root.fields.added.base
    }

    fn rules(&self) -> Result<&[Rule], Unknown> {
        self.rules.as_deref().ok_or(Unknown)
    }

    fn has_spelt_names(&self) -> bool {
        self.root.fields.library.has_spelt_names
    }
}
