//! What a folder holds, in the order that people expect.

use std::collections::BTreeMap;

use bdisk_daemon::order::natural;
use bdisk_protocol::catalogue::{Kind, Row};

use super::Catalogue;

/// A file, or a folder with all that is in it.
#[derive(Clone, Default)]
pub(crate) struct Entry {
    /// The name within the folder that is listed. A folder's name ends with a slash.
    pub(crate) name: Vec<u8>,
    pub(crate) title: String,
    pub(crate) files: u64,
    pub(crate) size: u64,
    /// The latest change, in seconds since 1970.
    pub(crate) modified: u64,
}

impl Entry {
    /// The count, size and date of one file, with no name or title.
    pub(super) fn of(row: &Row) -> Entry {
        Entry {
            files: 1,
            size: row.size,
            modified: row.modified,
            ..Entry::default()
        }
    }

    /// This entry with the files of `other` added to it.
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

/// Some consecutive entries of a folder.
pub(crate) struct Listed {
    pub(crate) entries: Vec<Entry>,
    /// Whether the folder goes on after these entries.
    pub(crate) has_more: bool,
}

/// An entry's place in a listing: folders come first, and then names in their natural order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Order {
    is_file: bool,
    name: (Vec<u8>, Vec<u8>),
}

impl Order {
    fn of(name: &[u8]) -> Order {
        Order {
            is_file: !name.ends_with(b"/"),
            name: natural(name.strip_suffix(b"/").unwrap_or(name)),
        }
    }
}

/// Collects the first entries after a given one. A folder may have millions, so no others are kept.
struct Window {
    after: Option<Order>,
    max_entries: usize,
    /// Holds one entry more than is asked for, which shows that the folder goes on.
    entries: BTreeMap<Order, Entry>,
}

impl Window {
    /// Counts the files of `entry` under `name`.
    fn add(&mut self, name: &[u8], entry: &Entry) {
        let order = Order::of(name);
        let is_before = self.after.as_ref().is_some_and(|after| order <= *after);
        let is_beyond = self.entries.len() > self.max_entries
            && self
                .entries
                .last_key_value()
                .is_some_and(|(last, _)| order > *last);
        if is_before || is_beyond || entry.files == 0 {
            return;
        }
        let known = self.entries.entry(order).or_insert_with(|| Entry {
            name: name.into(),
            title: entry.title.clone(),
            ..Entry::default()
        });
        // A file counts once, though an earlier catalogue may have it too.
        if known.is_folder() || known.files == 0 {
            *known = std::mem::take(known).with(entry);
        }
        if self.entries.len() > self.max_entries + 1 {
            self.entries.pop_last();
        }
    }

    /// Counts a row, if it is a file in or below `folder`.
    fn add_row(&mut self, folder: &[u8], row: &Row) {
        if row.kind != Kind::Redirect
            && let Some(name) = child(folder, &row.name)
        {
            let mut entry = Entry::of(row);
            if !name.ends_with(b"/") {
                entry.title.clone_from(&row.title);
            }
            self.add(name, &entry);
        }
    }
}

/// The entry of `folder` under which a name lies.
fn child<'a>(folder: &[u8], name: &'a [u8]) -> Option<&'a [u8]> {
    let rest = name.strip_prefix(folder).filter(|rest| !rest.is_empty())?;
    Some(&rest[..memchr::memchr(b'/', rest).map_or(rest.len(), |slash| slash + 1)])
}

impl Catalogue {
    /// The first `max_entries` of a folder, or of those that follow the entry named `after`.
    pub(crate) fn list(&self, folder: &[u8], after: Option<&[u8]>, max_entries: usize) -> Listed {
        let mut window = Window {
            after: after.map(Order::of),
            max_entries,
            entries: BTreeMap::new(),
        };
        for part in self.parts() {
            let summary = part.summary();
            let first = &summary.first_name[..];
            let last = &summary.last_name[..];
            if let Some(subfolder) = child(folder, first)
                && subfolder.ends_with(b"/")
                && child(folder, last) == Some(subfolder)
            {
                // The whole part lies in one subfolder, so its total will do and it need not be read.
                window.add(subfolder, &summary.total);
                continue;
            }
            let lies_outside = last < folder || (first > folder && !first.starts_with(folder));
            if !lies_outside {
                for row in self.rows(&part, |_| true) {
                    window.add_row(folder, &row);
                }
            }
        }
        Listed {
            has_more: window.entries.len() > max_entries,
            entries: window.entries.into_values().take(max_entries).collect(),
        }
    }
}
