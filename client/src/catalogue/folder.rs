//! What a folder holds, in the order that people expect.

use std::collections::BTreeMap;

use bdisk_daemon::order::natural;
use bdisk_protocol::catalogue::{Kind, Row};

use super::Catalogue;

/// A file, or a folder with all that is in it.
#[derive(Clone, Default)]
pub(crate) struct Entry {
    /// Within the folder that is listed. A folder's ends with a slash.
    pub(crate) name: Vec<u8>,
    pub(crate) title: String,
    pub(crate) files: u64,
    pub(crate) size: u64,
    /// In seconds since 1970.
    pub(crate) modified: u64,
}

impl Entry {
    pub(super) fn of(row: &Row) -> Entry {
        Entry {
            files: 1,
            size: row.size,
            modified: row.modified,
            ..Entry::default()
        }
    }

    pub(super) fn with(self, other: &Entry) -> Entry {
        Entry {
            files: self.files + other.files,
            size: self.size.saturating_add(other.size),
            modified: self.modified.max(other.modified),
            ..self
        }
    }

    pub(crate) fn is_folder(&self) -> bool {
        self.name.ends_with(b"/")
    }
}

/// Folders come first.
fn order(name: &[u8]) -> (bool, (Vec<u8>, Vec<u8>)) {
    (
        !name.ends_with(b"/"),
        natural(name.strip_suffix(b"/").unwrap_or(name)),
    )
}

/// The entry of `folder` under which a name lies.
fn child<'a>(folder: &[u8], name: &'a [u8]) -> Option<&'a [u8]> {
    let rest = name.strip_prefix(folder).filter(|rest| !rest.is_empty())?;
    Some(&rest[..memchr::memchr(b'/', rest).map_or(rest.len(), |slash| slash + 1)])
}

impl Catalogue {
    /// The `most` entries that follow the one named `after`, and whether there are more.
    pub(crate) fn list(
        &self,
        folder: &[u8],
        after: Option<&[u8]>,
        most: usize,
    ) -> (Vec<Entry>, bool) {
        let (mut first, after) = (BTreeMap::<_, Entry>::new(), after.map(order));
        let mut add = |name: &[u8], entry: Entry| {
            let key = order(name);
            let is_beyond =
                first.len() > most && first.last_key_value().is_some_and(|(last, _)| key > *last);
            if is_beyond || after.as_ref().is_some_and(|after| key <= *after) || entry.files == 0 {
                return;
            }
            let known = first.entry(key).or_insert_with(|| Entry {
                name: name.into(),
                title: entry.title.clone(),
                ..Entry::default()
            });
            // An earlier catalogue may have the same file.
            if known.is_folder() || known.files == 0 {
                *known = std::mem::take(known).with(&entry);
            }
            if first.len() > most + 1 {
                first.pop_last();
            }
        };
        for part in self.parts() {
            let (least, greatest) = &part.summary().names;
            match child(folder, least) {
                Some(name) if name.ends_with(b"/") && child(folder, greatest) == Some(name) => {
                    add(name, part.summary().whole.clone())
                }
                _ if &greatest[..] < folder
                    || (&least[..] > folder && !least.starts_with(folder)) => {}
                _ => {
                    for row in self
                        .rows(&part, |_| true)
                        .into_iter()
                        .filter(|row| row.kind != Kind::Redirect)
                    {
                        if let Some(name) = child(folder, &row.name) {
                            let title = if name.ends_with(b"/") {
                                String::new()
                            } else {
                                row.title.clone()
                            };
                            add(
                                name,
                                Entry {
                                    title,
                                    ..Entry::of(&row)
                                },
                            );
                        }
                    }
                }
            }
        }
        let has_more = first.len() > most;
        (first.into_values().take(most).collect(), has_more)
    }
}
