//! Reading a tar.

mod sparse;

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};

use anyhow::ensure;
use tar::{EntryType, GnuHeader, Header};

use super::members::{Member, Members, refuse};
use super::{Entries, Inflated, Opened, Span, damaged, incomplete};
use crate::source::Mount;
use sparse::{MAX_EXTENTS, Sparse, SparseRecords};

const BLOCK_LEN: u64 = 512;
/// Two blocks of zeros.
const END_MARK_LEN: u64 = 2 * BLOCK_LEN;
/// So much may follow the last member of any tar. Most are padded to a record of 10 KiB.
const USUAL_PADDING: u64 = 64 << 10;
/// The largest record that `tar --blocking-factor` is taken to ask for.
const MAX_RECORD_BLOCKS: u64 = 32 << 10;
/// The `tar` crate reads a member's long name and attributes into memory.
const MAX_HEADER_LEN: u64 = 1 << 20;
/// Types of GNU tar: a folder in an incremental backup, and the archive's label.
const DUMPED_FOLDER: u8 = b'D';
const LABEL: u8 = b'V';

enum Content {
    Plain(Span),
    Sparse(Box<Sparse>),
}

impl Content {
    fn len(&self) -> u64 {
        match self {
            Content::Plain(bytes) => bytes.len(),
            Content::Sparse(file) => file.len(),
        }
    }
}

struct Tar(Vec<Content>);

impl Entries for Tar {
    fn open(&self, number: u32, offset: u64) -> io::Result<Box<dyn Read + '_>> {
        Ok(match &self.0[number as usize] {
            Content::Plain(bytes) => Box::new(bytes.after(offset)?),
            Content::Sparse(file) => Box::new(file.after(offset)),
        })
    }
}

/// Lets only so much be read. Seeking is free.
struct Rationed<'a>(Span, &'a Cell<u64>);

impl Read for Rationed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        let left = self.1.get().checked_sub(read as u64);
        self.1
            .set(left.ok_or_else(|| io::Error::other("a header is too long"))?);
        Ok(read)
    }
}

impl Seek for Rationed<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}

/// The header in the first block of `start`, if its checksum is right.
fn first_header(start: &[u8]) -> Option<&Header> {
    let header = Header::from_byte_slice(start.get(..BLOCK_LEN as usize)?);
    let mut summed = header.clone();
    summed.set_cksum();
    if header.cksum().ok()? == summed.cksum().ok()? {
        Some(header)
    } else {
        None
    }
}

/// The oldest format, v7, has no magic word. Only the checksum of its header tells it.
pub(super) fn starts_with(start: &[u8]) -> bool {
    start.get(257..262) == Some(b"ustar") || first_header(start).is_some()
}

/// `inflated` only limits the size that the holes of sparse files may add.
pub(super) fn open(whole: Span, inflated: &Inflated, mount: &Mount) -> anyhow::Result<Opened> {
    let start = whole.start(BLOCK_LEN)?;
    ensure!(starts_with(&start), "it is compressed, and holds no tar");
    // The `tar` crate fails on a label, whose fields are blank.
    let body = match first_header(&start) {
        Some(header) if header.entry_type().as_byte() == LABEL => whole.after(BLOCK_LEN)?,
        _ => whole.clone(),
    };
    let ration = Cell::new(MAX_HEADER_LEN);
    let mut archive = tar::Archive::new(Rationed(body.clone(), &ration));
    let mut listing = Listing::default();
    let mut end = 0;
    for entry in archive.entries_with_seek()? {
        ration.set(MAX_HEADER_LEN);
        let mut entry = entry.map_err(|error| match whole.len() % BLOCK_LEN {
            0 => damaged(error),
            _ => incomplete("it ends within a header"),
        })?;
        let start = entry.raw_file_position();
        let stored_len = match old_gnu_sparse(entry.header()) {
            Some(gnu) => {
                let map_blocks = sparse::continued_map(gnu, body.after(start)?)?.len() as u64;
                entry
                    .header()
                    .entry_size()?
                    .saturating_add(map_blocks * BLOCK_LEN)
            }
            None => entry.size(),
        };
        let stored = body
            .slice(start, stored_len)
            .map_err(|_| incomplete("it ends within a file"))?;
        end = (start + stored_len).next_multiple_of(BLOCK_LEN);
        listing.add(&mut entry, stored)?;
        inflated.allow(listing.total_len)?;
    }
    check_end(body.after(end.min(body.len()))?, whole.len())?;
    listing.members.finish(Tar(listing.contents), mount)
}

/// The header's GNU fields, if it is that of a sparse file in the old GNU format.
fn old_gnu_sparse(header: &Header) -> Option<&GnuHeader> {
    match header.entry_type() {
        EntryType::GNUSparse => header.as_gnu(),
        _ => None,
    }
}

/// The members that have been read so far.
#[derive(Default)]
struct Listing {
    members: Members,
    contents: Vec<Content>,
    /// Of all files, with their holes.
    total_len: u64,
    /// Of all sparse files.
    extent_count: usize,
}

impl Listing {
    /// `stored` is what follows the entry's header.
    fn add(&mut self, entry: &mut tar::Entry<impl Read>, stored: Span) -> anyhow::Result<()> {
        let name = entry.path_bytes().into_owned();
        let target = entry.link_name_bytes().unwrap_or_default().into_owned();
        let header = entry.header().clone();
        if let Some(gnu) = old_gnu_sparse(&header) {
            let file = Sparse::of_old_gnu(gnu, stored)?;
            return self.add_file(&name, &header, Content::Sparse(Box::new(file)));
        }
        match header.entry_type() {
            EntryType::Directory => self.members.add_folder(&name),
            EntryType::XGlobalHeader => Ok(()),
            kind if [DUMPED_FOLDER, LABEL].contains(&kind.as_byte()) => Ok(()),
            // A folder in the v7 format, which has no type for one.
            EntryType::Regular if name.ends_with(b"/") && stored.len() == 0 => {
                self.members.add_folder(&name)
            }
            EntryType::Regular | EntryType::Continuous => {
                let records = match entry.pax_extensions()? {
                    Some(records) => SparseRecords::read(records)?,
                    None => SparseRecords::default(),
                };
                let content = match records.apply(&stored)? {
                    Some(file) => Content::Sparse(Box::new(file)),
                    None => Content::Plain(stored),
                };
                self.add_file(&records.name.unwrap_or(name), &header, content)
            }
            EntryType::Link => self.members.add_hard_link(&name, &target),
            EntryType::Symlink => self.members.add_symbolic_link(&name, &target),
            _ => refuse(&name, "is not a regular file"),
        }
    }

    fn add_file(&mut self, name: &[u8], header: &Header, content: Content) -> anyhow::Result<()> {
        if let Content::Sparse(file) = &content {
            self.extent_count += file.extent_count();
            ensure!(self.extent_count <= MAX_EXTENTS, sparse::too_many_extents());
        }
        let member = Member {
            number: self.contents.len() as u32,
            size: content.len(),
            modified: header.mtime().ok().and_then(|date| date.try_into().ok()),
            mode: header.mode().unwrap_or(0),
        };
        self.total_len = self.total_len.saturating_add(member.size);
        self.contents.push(content);
        self.members.add_file(name, member)
    }
}

/// Tells the end of a whole tar from the unwritten rest of a copy, which reads as zeros too.
///
/// `rest` is what follows the last member.
fn check_end(rest: Span, tar_len: u64) -> io::Result<()> {
    if rest.len() < BLOCK_LEN {
        return Err(incomplete("it lacks the mark that ends a tar"));
    }
    if rest.len() <= USUAL_PADDING || (fills_a_record(rest.len(), tar_len) && is_all_zeros(rest)?) {
        return Ok(());
    }
    Err(incomplete("zeros stand where its next file should"))
}

/// Whether `rest_len` bytes are the end mark and the padding to a record of a size that people choose:
/// a power of two of blocks, or whole hundreds.
fn fills_a_record(rest_len: u64, tar_len: u64) -> bool {
    (1..=MAX_RECORD_BLOCKS)
        .filter(|blocks| blocks.is_power_of_two() || blocks.is_multiple_of(100))
        .map(|blocks| blocks * BLOCK_LEN)
        .any(|record_len| {
            tar_len.is_multiple_of(record_len) && rest_len < record_len + END_MARK_LEN
        })
}

fn is_all_zeros(bytes: Span) -> io::Result<bool> {
    let mut reader = BufReader::new(bytes);
    loop {
        let chunk = reader.fill_buf()?;
        if chunk.is_empty() {
            return Ok(true);
        }
        if chunk.iter().any(|&byte| byte != 0) {
            return Ok(false);
        }
        let len = chunk.len();
        reader.consume(len);
    }
}
