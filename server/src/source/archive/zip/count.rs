//! Zips with more entries than their end record can count.
//!
//! That record has 16 bits for the count. Some programs let the count wrap round
//! instead of adding a Zip64 end record. The `zip` crate would list
//! only as many entries as the count says, so it is shown the archive with a Zip64 end.

use std::io::{self, BufReader, Read, Seek, SeekFrom};

use bytes::{Buf, BufMut};

use crate::source::archive::span::{Span, position_after_seek};
use crate::source::scan::MAX_ENTRIES;

const ENTRY_MAGIC: &[u8] = b"PK\x01\x02";
const END_MAGIC: &[u8] = b"PK\x05\x06";
/// Of an entry in the central directory, without its name, extra field and comment.
const ENTRY_LEN: usize = 46;
/// Of the end record, without the archive's comment.
const END_LEN: usize = 22;

/// What an end record says of the central directory.
struct Directory {
    count: u64,
    start: u64,
    len: u64,
}

/// A zip whose end may have been replaced.
pub(super) struct Recounted {
    body: Span,
    /// Follows the body. Empty if the archive's own end is right.
    new_end: Vec<u8>,
    position: u64,
}

impl Recounted {
    pub(super) fn new(whole: &Span) -> io::Result<Recounted> {
        let mut archive = Recounted {
            body: whole.clone(),
            new_end: Vec::new(),
            position: 0,
        };
        if let Some(stated) = stated_directory(whole)? {
            let count = count_entries(whole.slice(stated.start, stated.len)?)?;
            if count > stated.count {
                archive.body = whole.slice(0, stated.start + stated.len)?;
                archive.new_end = zip64_end(&Directory { count, ..stated });
            }
        }
        Ok(archive)
    }
}

/// The central directory, if the end record directly follows it. A Zip64 end would stand between them.
fn stated_directory(whole: &Span) -> io::Result<Option<Directory>> {
    let most_len = END_LEN as u64 + u64::from(u16::MAX);
    let tail_start = whole.len().saturating_sub(most_len);
    let tail = whole.after(tail_start)?.start(most_len)?;
    for at in memchr::memmem::rfind_iter(&tail, END_MAGIC) {
        let Some(mut fields) = tail.get(at + 10..at + END_LEN) else {
            continue;
        };
        let directory = Directory {
            count: fields.get_u16_le().into(),
            len: fields.get_u32_le().into(),
            start: fields.get_u32_le().into(),
        };
        if directory.start + directory.len == tail_start + at as u64 {
            return Ok(Some(directory));
        }
    }
    Ok(None)
}

fn count_entries(directory: Span) -> io::Result<u64> {
    let mut left = directory.len();
    let mut reader = BufReader::new(directory);
    let mut count = 0;
    let mut entry = [0; ENTRY_LEN];
    while left >= ENTRY_LEN as u64 {
        reader.read_exact(&mut entry)?;
        if !entry.starts_with(ENTRY_MAGIC) {
            break;
        }
        count += 1;
        if count > MAX_ENTRIES as u64 {
            return Err(io::Error::other("it holds too many files"));
        }
        // The lengths of the name, the extra field and the comment.
        let mut lengths = &entry[28..34];
        let rest: u32 = (0..3).map(|_| u32::from(lengths.get_u16_le())).sum();
        reader.seek_relative(rest.into())?;
        left = left.saturating_sub(ENTRY_LEN as u64 + u64::from(rest));
    }
    Ok(count)
}

/// The three records that end a Zip64 archive on one disk.
fn zip64_end(directory: &Directory) -> Vec<u8> {
    const VERSION: u16 = 45;
    let mut end = b"PK\x06\x06".to_vec();
    end.put_u64_le(44); // The length of the rest of this record.
    end.put_u16_le(VERSION);
    end.put_u16_le(VERSION);
    end.put_u64_le(0); // Two numbers of disks.
    end.put_u64_le(directory.count); // On this disk.
    end.put_u64_le(directory.count);
    end.put_u64_le(directory.len);
    end.put_u64_le(directory.start);

    // The locator, which says where the record above starts.
    end.put_slice(b"PK\x06\x07");
    end.put_u32_le(0);
    end.put_u64_le(directory.start + directory.len);
    end.put_u32_le(1);

    // The plain end record, whose full fields defer to the Zip64 one.
    end.put_slice(END_MAGIC);
    end.put_u32_le(0);
    end.put_bytes(0xff, 12);
    end.put_u16_le(0);
    end
}

impl Read for Recounted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = if self.position < self.body.len() {
            self.body.after(self.position)?.read(buffer)?
        } else {
            let mut end = io::Cursor::new(&self.new_end);
            end.set_position(self.position - self.body.len());
            end.read(buffer)?
        };
        self.position += read as u64;
        Ok(read)
    }
}

impl Seek for Recounted {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let len = self.body.len() + self.new_end.len() as u64;
        self.position = position_after_seek(to, self.position, len)?;
        Ok(self.position)
    }
}
