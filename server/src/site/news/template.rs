//! Telling the edits of a site's template from those of its authors.

use std::collections::HashMap;
use std::hash::Hash;

use super::{FEW, MANY};
use crate::site::Site;
use crate::site::wording::Edit;

/// A change to the footers or menus of so many documents is the template's.
const LEAST_SHARED_FURNITURE: usize = 3;

/// The files whose edits are their own. `edits` are in the order of their files' indexes.
pub(super) fn own_edits(site: &Site, edits: &[(usize, Edit)]) -> impl Iterator<Item = usize> {
    let mut own = Vec::new();
    let mut furniture = Vec::new();
    let mut texts = Vec::new();
    for &(file, edit) in edits {
        match edit {
            _ if !site.files[file].is_document() => own.push(file),
            Edit::Furniture => furniture.push(file),
            Edit::Text(edit) => texts.push((file, edit)),
        }
    }
    if furniture.len() < LEAST_SHARED_FURNITURE {
        own.append(&mut furniture);
    }
    let census = Census::of(site);
    for (shape, alike) in grouped(texts.iter().map(|&(file, edit)| (edit.shape, (file, edit)))) {
        let mut unshared = Vec::new();
        for (_, same) in grouped(alike.iter().map(|&(file, edit)| (edit.words, file))) {
            if !census.is_widespread(&same) {
                unshared.extend(same);
            }
        }
        // Each page may have a time of its own in its footer. But where the others got one and the
        // same time, a few with further new numbers in their text have been edited.
        let alike: Vec<usize> = alike.iter().map(|&(file, _)| file).collect();
        let are_stamps = census.is_widespread(&alike) && (shape.is_at_end || unshared.len() >= FEW);
        if !are_stamps {
            own.append(&mut unshared);
        }
    }
    own.into_iter()
}

/// The values of each key, in their order.
fn grouped<K: Eq + Hash, V>(pairs: impl Iterator<Item = (K, V)>) -> HashMap<K, Vec<V>> {
    let mut groups: HashMap<K, Vec<V>> = HashMap::new();
    for (key, value) in pairs {
        groups.entry(key).or_default().push(value);
    }
    groups
}

/// The paths of the documents that have text, in order.
struct Census<'a> {
    site: &'a Site,
    documents: Vec<&'a [u8]>,
}

impl Census<'_> {
    fn of(site: &Site) -> Census<'_> {
        let written = (site.files.iter())
            .filter(|file| file.kind.is_some() && file.digest.wording.has_own_text());
        Census {
            site,
            documents: written.map(|file| file.path.as_bytes()).collect(),
        }
    }

    /// Whether `files`, which are in order, are very many, or over two thirds of the documents below some folder.
    fn is_widespread(&self, files: &[usize]) -> bool {
        if files.len() < FEW || files.len() >= MANY {
            return files.len() >= MANY;
        }
        let path = |&file: &usize| self.site.files[file].path.as_bytes();
        let paths: Vec<&[u8]> = files.iter().map(path).collect();
        paths.iter().any(|path| {
            let ends = memchr::memchr_iter(b'/', path).map(|slash| slash + 1);
            ends.chain([0]).any(|end| {
                let edited = count_below(&paths, &path[..end]);
                edited >= FEW && 3 * edited > 2 * count_below(&self.documents, &path[..end])
            })
        })
    }
}

/// `paths` are in order.
fn count_below(paths: &[&[u8]], folder: &[u8]) -> usize {
    let rest = &paths[paths.partition_point(|&path| path < folder)..];
    rest.partition_point(|path| path.starts_with(folder))
}
