//! The files that a site must have to answer a log's requests.

use std::collections::{BTreeMap, HashSet};

use bdisk_protocol::SitePath;
use bdisk_trace::Object;

use super::choice::Filter;

/// What file systems allow in one name.
const LONGEST_NAME: usize = 255;
/// Leaves room for the site's own folder in the 4096 bytes that Linux allows.
const LONGEST_PATH: usize = 2048;

pub(crate) struct StandIn<'a> {
    /// The largest size logged for any spelling of each path, if one was.
    pub(crate) files: BTreeMap<SitePath, Option<u64>>,
    /// Logged paths that no broadcast file can have.
    pub(crate) left_out: Vec<&'a [u8]>,
}

impl<'a> StandIn<'a> {
    pub(crate) fn of(objects: impl Iterator<Item = (&'a [u8], Object)>, filter: &Filter) -> Self {
        let mut left_out = Vec::new();
        let mut named = Vec::new();
        for (target, object) in objects.filter(|(_, object)| filter.keeps(object)) {
            match SitePath::from_target(target) {
                Ok(path) if can_be_broadcast(&path) => named.push((target, path, object.size)),
                _ => left_out.push(target),
            }
        }
        let folders: HashSet<_> = named.iter().flat_map(|(_, path, _)| above(path)).collect();
        let is_free = |path: &SitePath| !folders.contains(path.as_bytes());

        let mut files = BTreeMap::new();
        for (target, path, size) in &named {
            // A name cannot be both a file and a folder; the gateway redirects to the index.
            let mut places = [Some(path.clone()), path.folder_index()]
                .into_iter()
                .flatten();
            match places.find(is_free) {
                Some(file) => {
                    let largest: &mut Option<u64> = files.entry(file).or_default();
                    *largest = (*largest).max(*size);
                }
                None => left_out.push(target),
            }
        }
        Self { files, left_out }
    }
}

/// Whether the file can exist, and is none of the dot-files that the server passes over.
pub(crate) fn can_be_broadcast(path: &SitePath) -> bool {
    let is_fine = |name: &[u8]| {
        name.len() <= LONGEST_NAME && (!name.starts_with(b".") || name == b".well-known")
    };
    let path = path.as_bytes();
    path.len() <= LONGEST_PATH && path.split(|&byte| byte == b'/').all(is_fine)
}

/// The folders that hold `path`.
fn above(path: &SitePath) -> impl Iterator<Item = &[u8]> {
    let path = path.as_bytes();
    (0..path.len()).filter_map(|end| (path[end] == b'/').then_some(&path[..end]))
}
