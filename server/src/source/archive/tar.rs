//! Reading a tar.

use std::cell::Cell;
use std::io::{self, Read, Seek, SeekFrom};

use anyhow::ensure;
use tar::EntryType;

use super::members::{Member, Members};
use super::{Entries, Opened, Span, damaged, incomplete};

const BLOCK_LEN: u64 = 512;
/// A tar is padded to 10 KiB. Far more zeros are the unwritten rest of a copy.
const MOST_PADDING: u64 = 64 << 10;
/// The `tar` crate reads a member's long name and attributes into memory.
const MOST_HEADER_LEN: u64 = 1 << 20;

struct Tar(Vec<Span>);

impl Entries for Tar {
    fn open(&self, number: u32, offset: u64) -> io::Result<Box<dyn Read + '_>> {
        Ok(Box::new(self.0[number as usize].after(offset)?))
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

pub(super) fn starts_with(start: &[u8]) -> bool {
    start.get(257..262) == Some(b"ustar")
}

pub(super) fn open(whole: Span, prefix: &[u8]) -> anyhow::Result<Opened> {
    ensure!(
        starts_with(&whole.start(BLOCK_LEN)?),
        "it is compressed, and holds no tar"
    );
    let ration = Cell::new(MOST_HEADER_LEN);
    let mut archive = tar::Archive::new(Rationed(whole.clone(), &ration));
    let (mut members, mut contents, mut end) = (Members::default(), Vec::new(), 0);
    for entry in archive.entries_with_seek()? {
        ration.set(MOST_HEADER_LEN);
        let entry = entry.map_err(|error| match whole.len() % BLOCK_LEN {
            0 => damaged(error),
            _ => incomplete("it ends within a header"),
        })?;
        let (name, target) = (
            entry.path_bytes(),
            entry.link_name_bytes().unwrap_or_default(),
        );
        let (kind, start) = (entry.header().entry_type(), entry.raw_file_position());
        let stored = if kind == EntryType::GNUSparse {
            entry.header().entry_size()?
        } else {
            entry.size()
        };
        let content =
            (whole.slice(start, stored)).map_err(|_| incomplete("it ends within a file"))?;
        end = (start + stored).next_multiple_of(BLOCK_LEN);
        match kind {
            EntryType::Directory | EntryType::XGlobalHeader => {}
            EntryType::Regular | EntryType::Continuous => {
                let member = Member {
                    number: contents.len() as u32,
                    size: stored,
                    modified: (entry.header().mtime().ok()).and_then(|date| date.try_into().ok()),
                };
                members.add_file(&name, member)?;
                contents.push(content);
            }
            EntryType::Link => members.add_hard_link(&name, &target)?,
            EntryType::Symlink => members.add_symbolic_link(&name, &target)?,
            _ => members.refuse(&name, "is sparse, or not a regular file")?,
        }
    }
    match whole.len().saturating_sub(end) {
        ..BLOCK_LEN => Err(incomplete("it lacks the mark that ends a tar").into()),
        BLOCK_LEN..=MOST_PADDING => members.finish(Tar(contents), prefix),
        _ => Err(incomplete("zeros stand where its next file should").into()),
    }
}
