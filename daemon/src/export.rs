//! The files of an export: `FILE`, and then `FILE.2`, `FILE.3` and so on.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

/// Parts are numbered from 1.
pub fn part_path(first: &Path, number: u32) -> PathBuf {
    match number {
        1 => first.into(),
        _ => first.with_added_extension(number.to_string()),
    }
}

/// The numbers of the further parts that lie beside the first, in order.
pub fn further_parts(first: &Path) -> Vec<u32> {
    let beside = first
        .with_file_name(".")
        .read_dir()
        .into_iter()
        .flatten()
        .flatten();
    let number = |path: PathBuf| {
        let number = path
            .extension()?
            .to_str()?
            .parse()
            .ok()
            .filter(|&number| number > 1)?;
        (part_path(first, number).file_name() == path.file_name()).then_some(number)
    };
    let mut numbers: Vec<u32> = beside.filter_map(|entry| number(entry.path())).collect();
    numbers.sort_unstable();
    numbers
}

/// Reads the parts one after another. What a bad sector hides is passed over, for the repair to make up.
pub struct Parts {
    paths: std::vec::IntoIter<PathBuf>,
    open: File,
    /// Of all parts.
    pub len: u64,
}

impl Parts {
    /// Opens the first.
    pub fn open(first: &Path) -> io::Result<Parts> {
        let paths: Vec<_> = further_parts(first)
            .into_iter()
            .map(|number| part_path(first, number))
            .collect();
        let open = File::open(first)?;
        let lens = paths
            .iter()
            .filter_map(|path| path.metadata().ok())
            .chain([open.metadata()?]);
        Ok(Parts {
            len: lens.map(|about| about.len()).sum(),
            paths: paths.into_iter(),
            open,
        })
    }
}

impl Read for Parts {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const SECTOR_LEN: i64 = 4096;
        loop {
            match self.open.read(buffer) {
                Ok(0) if !buffer.is_empty() => match self.paths.next() {
                    Some(next) => self.open = File::open(next)?,
                    None => return Ok(0),
                },
                Err(error) if error.raw_os_error() == Some(nix::libc::EIO) => {
                    if io::Seek::seek(&mut self.open, io::SeekFrom::Current(SECTOR_LEN))?
                        > self.open.metadata()?.len()
                    {
                        return Err(error);
                    }
                }
                read => return read,
            }
        }
    }
}
