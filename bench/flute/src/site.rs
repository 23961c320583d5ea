//! Reads and compresses the files to broadcast.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use flate2::Compression;
use flate2::read::{GzDecoder, GzEncoder};
use url::Url;
use walkdir::{DirEntry, WalkDir};

pub struct File {
    pub location: Url,
    pub plain_bytes: u64,
    /// Known to inflate to the file, so a receiver that holds these bytes holds the file.
    pub gzip: Vec<u8>,
}

/// Follows symbolic links and skips dot-files, as bdserve does.
pub fn load(folder: &Path) -> Result<Vec<File>> {
    ensure!(folder.is_dir(), "{} is not a folder", folder.display());
    let walk = WalkDir::new(folder)
        .follow_links(true)
        .min_depth(1)
        .sort_by_file_name();
    let mut files = Vec::new();
    for entry in walk.into_iter().filter_entry(|entry| !is_hidden(entry)) {
        match entry {
            Ok(entry) if entry.file_type().is_file() => files.push(
                read(folder, entry.path())
                    .with_context(|| format!("cannot read {}", entry.path().display()))?,
            ),
            Ok(_) => {}
            Err(error) => eprintln!("skipped: {error}"),
        }
    }
    ensure!(!files.is_empty(), "{} holds no files", folder.display());
    Ok(files)
}

fn is_hidden(entry: &DirEntry) -> bool {
    let name = entry.file_name();
    name.as_encoded_bytes().starts_with(b".") && name != ".well-known"
}

fn read(folder: &Path, path: &Path) -> Result<File> {
    let plain = std::fs::read(path)?;
    let (mut gzip, mut inflated) = (Vec::new(), Vec::new());
    GzEncoder::new(&plain[..], Compression::best()).read_to_end(&mut gzip)?;
    GzDecoder::new(&gzip[..]).read_to_end(&mut inflated)?;
    ensure!(inflated == plain, "gzip changed its bytes");
    let location = Url::from_file_path(Path::new("/").join(path.strip_prefix(folder)?))
        .map_err(|()| anyhow!("its name makes no URL"))?;
    Ok(File {
        location,
        plain_bytes: plain.len() as u64,
        gzip,
    })
}
