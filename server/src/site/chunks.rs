//! Finding the scripts and style sheets that a script's hints stand for.

use std::collections::HashMap;

use percent_encoding::percent_decode_str;

use super::File;
use super::digests::Addresses;
use super::links::{HINT_MARK, Role};
use super::media_type::{CSS, SCRIPT};
use crate::source::Mount;

/// Of the files that share a name, so many on either side of the script are considered.
const NEIGHBOURS: usize = 8;
/// A chunk has a script and perhaps a style sheet. A word in more names than this, such as `min`, names no chunk.
const MAX_MATCHES: usize = 4;

/// For each file that hints at others of the site, those files in rising order, with the roles of the hints. All are named by their index.
pub(super) fn find_all(
    files: &[File],
    addresses: &Addresses,
    mounts: &[Mount],
) -> HashMap<usize, Vec<(u32, Role)>> {
    let names = Names::new(files, mounts);
    let mut all = HashMap::new();
    for (index, file) in files.iter().enumerate() {
        let mut chunks = Vec::new();
        for link in file
            .digest
            .links
            .iter()
            .filter(|link| link.role().is_hint())
        {
            let hint = addresses[link.address()].trim_start_matches(HINT_MARK);
            let found = names.find(&Vec::from_iter(percent_decode_str(hint)), index);
            chunks.extend(found.into_iter().map(|chunk| (chunk, link.role())));
        }
        chunks.retain(|&(chunk, _)| chunk as usize != index);
        chunks.sort_unstable();
        chunks.dedup();
        if !chunks.is_empty() {
            all.insert(index, chunks);
        }
    }
    all
}

/// The site's scripts and style sheets. Each list of files is in rising order.
struct Names<'a> {
    files: &'a [File],
    mounts: &'a [Mount],
    /// By the last segment of the path.
    by_name: HashMap<&'a [u8], Vec<u32>>,
    /// By each word of that segment, such as `about` and `3f9c` in `about.3f9c.js`.
    by_word: HashMap<&'a [u8], Vec<u32>>,
}

fn segments_backwards(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.rsplit(|&byte| byte == b'/')
}

fn last_segment(path: &[u8]) -> &[u8] {
    segments_backwards(path).next().unwrap_or_default()
}

impl<'a> Names<'a> {
    fn new(files: &'a [File], mounts: &'a [Mount]) -> Names<'a> {
        let mut by_name: HashMap<_, Vec<u32>> = HashMap::new();
        let mut by_word: HashMap<_, Vec<u32>> = HashMap::new();
        for (index, file) in (0..).zip(files) {
            if !matches!(file.media_type.linking(), Some(SCRIPT | CSS)) {
                continue;
            }
            let name = last_segment(file.path.as_bytes());
            by_name.entry(name).or_default().push(index);
            let parts = name.split(|&byte| byte == b'.');
            for word in parts.chain(name.split(|byte| b".-_".contains(byte))) {
                let named = by_word.entry(word).or_default();
                if named.last() != Some(&index) {
                    named.push(index);
                }
            }
        }
        Names {
            files,
            mounts,
            by_name,
            by_word,
        }
    }

    /// The files that `hint` stands for in the file `script`.
    fn find(&self, hint: &[u8], script: usize) -> Vec<u32> {
        let name = last_segment(hint);
        if let Some(named) = self.by_name.get(name) {
            let own = self.path(script as u32);
            // The address may be relative to the script, to its page or to a root that only the bundler knew.
            let likeness = |&file: &u32| {
                let path = self.path(file);
                let ends = segments_backwards(path).zip(segments_backwards(hint));
                let same_end = ends.take_while(|(a, b)| a == b).count();
                let same_start = path.iter().zip(own).take_while(|(a, b)| a == b).count();
                let shared_folders = memchr::memchr_iter(b'/', &path[..same_start]).count();
                (same_end, shared_folders, std::cmp::Reverse(path.len()))
            };
            return Vec::from_iter(self.near(named, script).max_by_key(likeness));
        }
        let named = self.by_word.get(name).map_or(&[][..], Vec::as_slice);
        let near: Vec<u32> = self.near(named, script).collect();
        if near.len() <= MAX_MATCHES {
            near
        } else {
            Vec::new()
        }
    }

    /// Those of `named` that are in the mount of `script`, and nearest to it by path.
    fn near(&self, named: &[u32], script: usize) -> impl Iterator<Item = u32> {
        let middle = named.partition_point(|&file| (file as usize) < script);
        let near = &named[middle.saturating_sub(NEIGHBOURS)..named.len().min(middle + NEIGHBOURS)];
        let mount = self.mount_of(script as u32);
        (near.iter().copied()).filter(move |&file| self.mount_of(file) == mount)
    }

    fn mount_of(&self, file: u32) -> Option<&'a [u8]> {
        let prefixes = self.mounts.iter().map(|mount| &mount.prefix[..]);
        prefixes
            .filter(|prefix| self.path(file).starts_with(prefix))
            .max()
    }

    fn path(&self, file: u32) -> &'a [u8] {
        self.files[file as usize].path.as_bytes()
    }
}
