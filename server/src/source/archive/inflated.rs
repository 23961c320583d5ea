//! Blocks that are inflated once, into a nameless file. Pages draw on them in no order.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::path::PathBuf;
use std::sync::Mutex;

use bdisk_daemon::runtime::lock;
use bdisk_daemon::units::show_size;

use super::Span;

/// An archive may inflate to this, and so many times its size besides. Text reaches about 20.
const FREE_LEN: u64 = 512 << 20;
const MAX_RATIO: u64 = 100;

pub(super) struct Inflated {
    folder: PathBuf,
    limit: u64,
    blocks: Mutex<HashMap<u32, Span>>,
    /// The file, once it is needed, to write and to read.
    file: Mutex<Option<(File, Span)>>,
}

impl Inflated {
    pub(super) fn new(folder: PathBuf, archive_len: u64) -> Inflated {
        Inflated {
            folder,
            limit: FREE_LEN.saturating_add(archive_len.saturating_mul(MAX_RATIO)),
            blocks: Mutex::default(),
            file: Mutex::default(),
        }
    }

    /// Refuses an archive that would inflate to so many bytes.
    pub(super) fn allow(&self, len: u64) -> io::Result<()> {
        if len <= self.limit {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "it inflates to more than {}, which is beyond any real archive of its size; if it is sound, unpack it into a folder",
            show_size(self.limit)
        )))
    }

    /// The block of this number. The first call for it takes all that `inflate` gives.
    pub(super) fn keep<R: Read>(
        &self,
        number: u32,
        inflate: impl FnOnce() -> io::Result<R>,
    ) -> io::Result<Span> {
        let known = || lock(&self.blocks).get(&number).cloned();
        if let Some(block) = known() {
            return Ok(block);
        }
        let mut slot = lock(&self.file);
        if let Some(block) = known() {
            return Ok(block);
        }
        let (file, all) = match &mut *slot {
            Some(open) => open,
            None => {
                let file = tempfile::tempfile_in(&self.folder).map_err(|error| {
                    io::Error::other(format!(
                        "cannot inflate it in {}: {error}",
                        self.folder.display()
                    ))
                })?;
                slot.insert((file.try_clone()?, Span::of_growing(file)))
            }
        };
        let (start, mut out) = (
            file.stream_position()?,
            BufWriter::with_capacity(256 << 10, &*file),
        );
        let room = self.limit.saturating_add(1).saturating_sub(start);
        let len = io::copy(&mut inflate()?.take(room), &mut out)?;
        out.flush()?;
        self.allow(start + len)?;
        let block = all.slice(start, len)?;
        lock(&self.blocks).insert(number, block.clone());
        Ok(block)
    }
}

/// Fails unless the bytes end after the stated length, and have the stated CRC if there is one.
pub(super) struct Exact<R> {
    reader: R,
    left: u64,
    crc: Option<(crc32fast::Hasher, u32)>,
}

impl<R: Read> Exact<R> {
    pub(super) fn new(reader: R, len: u64, crc: Option<u32>) -> Exact<R> {
        Exact {
            reader,
            left: len,
            crc: crc.map(|crc| (crc32fast::Hasher::new(), crc)),
        }
    }
}

impl<R: Read> Read for Exact<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.reader.read(buffer)?;
        let left = self.left.checked_sub(read as u64);
        self.left = left.ok_or_else(|| super::damaged("it inflates to more than it states"))?;
        if let Some((hasher, _)) = &mut self.crc {
            hasher.update(&buffer[..read]);
        }
        let is_wrong = |(hasher, crc): &(crc32fast::Hasher, u32)| hasher.clone().finalize() != *crc;
        if read == 0
            && !buffer.is_empty()
            && (self.left > 0 || self.crc.as_ref().is_some_and(is_wrong))
        {
            return Err(super::damaged(
                "an entry does not match its length or its checksum",
            ));
        }
        Ok(read)
    }
}
