//! The redirects that end at a document. A countdown for one must cover the document too, or a second would follow.

use super::File;
use crate::source::Mount;

/// Where one redirect ends.
#[derive(Clone, Copy)]
pub(crate) struct Forward {
    /// The document, by index.
    pub(crate) target: usize,
    /// Whether the redirect is the root of a mount, by which most readers come in.
    pub(crate) is_entrance: bool,
}

/// Files are named by their index.
pub(crate) struct Forwards {
    /// Each redirect with its document, in rising order.
    targets: Vec<(u32, u32)>,
    entrances: Vec<usize>,
}

impl Forwards {
    /// `redirects` are in rising order, each with the file that it ends at.
    pub(super) fn new(
        mut redirects: Vec<(u32, u32)>,
        files: &[File],
        mounts: &[Mount],
    ) -> Forwards {
        redirects.retain(|&(_, target)| files[target as usize].is_document());
        let mut entrances = Vec::new();
        for mount in mounts {
            // The second name is the spelling of an empty key.
            for name in [&b"index.html"[..], b"%"] {
                let path = [&mount.prefix, name].concat();
                entrances.extend(files.binary_search_by(|file| file.path.as_bytes().cmp(&path)));
            }
        }
        Forwards {
            targets: redirects,
            entrances,
        }
    }

    /// `None` unless `file` is a redirect to a document.
    pub(crate) fn of(&self, file: usize) -> Option<Forward> {
        let found = (self.targets).binary_search_by_key(&file, |&(redirect, _)| redirect as usize);
        Some(Forward {
            target: self.targets[found.ok()?].1 as usize,
            is_entrance: self.entrances.contains(&file),
        })
    }
}
