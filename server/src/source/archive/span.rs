//! A range of bytes in one file or several, read by position, so that threads can share them.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::{damaged, incomplete};

#[derive(Clone)]
pub(super) struct Span {
    /// Each with where it starts.
    files: Arc<[(u64, File)]>,
    range: Range<u64>,
    /// From the start of the range.
    position: u64,
}

impl Span {
    pub(super) fn of_files(paths: &[PathBuf]) -> io::Result<Span> {
        let (mut files, mut end) = (Vec::new(), 0);
        for path in paths {
            let file = File::open(path)?;
            let start = end;
            end += file.metadata()?.len();
            files.push((start, file));
        }
        Ok(Span {
            files: files.into(),
            range: 0..end,
            position: 0,
        })
    }

    /// All that the file holds or will hold.
    pub(super) fn of_growing(file: File) -> Span {
        Span {
            files: [(0, file)].into(),
            range: 0..u64::MAX,
            position: 0,
        }
    }

    pub(super) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    pub(super) fn slice(&self, offset: u64, len: u64) -> io::Result<Span> {
        let end = offset.checked_add(len).filter(|&end| end <= self.len());
        let end = end.ok_or_else(|| damaged("something in it lies beyond its end"))?;
        Ok(Span {
            files: self.files.clone(),
            range: self.range.start + offset..self.range.start + end,
            position: 0,
        })
    }

    pub(super) fn after(&self, offset: u64) -> io::Result<Span> {
        self.slice(offset, self.len().saturating_sub(offset))
    }

    /// Its first bytes, or all if it has no more.
    pub(super) fn start(&self, most: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; most.min(self.len()) as usize];
        self.after(0)?.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}

impl Read for Span {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.len().saturating_sub(self.position)).min(buffer.len() as u64) as usize;
        if len == 0 {
            return Ok(0);
        }
        let at = self.range.start + self.position;
        let (start, file) = &self.files[self.files.partition_point(|&(start, _)| start <= at) - 1];
        match file.read_at(&mut buffer[..len], at - start)? {
            0 => Err(incomplete("it shrank while it was read")),
            read => {
                self.position += read as u64;
                Ok(read)
            }
        }
    }
}

impl Seek for Span {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = position_after_seek(to, self.position, self.len())?;
        Ok(self.position)
    }
}

/// Where a seek from `position` ends, in a stream of `len` bytes.
pub(super) fn position_after_seek(to: SeekFrom, position: u64, len: u64) -> io::Result<u64> {
    let new_position = match to {
        SeekFrom::Start(position) => Some(position),
        SeekFrom::End(step) => len.checked_add_signed(step),
        SeekFrom::Current(step) => position.checked_add_signed(step),
    };
    new_position.ok_or_else(|| damaged("something in it lies before its start"))
}
