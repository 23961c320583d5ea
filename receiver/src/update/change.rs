//! What an update changes of one file and of the styles, scripts and pictures that it embeds.

use bdisk_protocol::directory::{Directory, FileEntry, Located, Place, Version};
use bdisk_protocol::{ObjectRef, PageNo};

/// The pages in which the old and the new version of a file differ, with what it embeds.
///
/// Files that change in the same way have equal changes: the small files of one page, or all the unchanged
/// documents that share a changed style sheet.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Change {
    /// The superseded directory that has the old version.
    pub(super) version: Version,
    /// `None` if only what the file embeds has changed.
    file: Option<FirstPages>,
    /// The embedded pages that only the old version has, by their numbers in the superseded directory.
    old_embeds: Vec<PageNo>,
    /// The embedded pages that only the new version has, by their numbers in the directory in use.
    new_embeds: Vec<PageNo>,
}

/// Stands for all the pages of a changed file, since no two large files start in the same page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct FirstPages {
    old: PageNo,
    new: PageNo,
}

/// A file as one directory lists it.
#[derive(Clone, Copy)]
pub(super) struct Listed<'a> {
    pub(super) directory: &'a Directory,
    pub(super) entry: FileEntry<'a>,
}

impl<'a> Listed<'a> {
    pub(super) fn of(directory: &'a Directory, file: &'a Located) -> Listed<'a> {
        Listed {
            directory,
            entry: file.entry(),
        }
    }

    fn resolve(&self, numbers: &[PageNo]) -> impl Iterator<Item = ObjectRef> {
        numbers
            .iter()
            .filter_map(|&number| self.directory.page(number))
    }

    pub(super) fn own_pages(&self) -> impl Iterator<Item = ObjectRef> {
        self.resolve(self.entry.place.pages())
    }

    /// The embedded pages that the `other` version of the file does not need.
    fn embeds_not_in(&self, other: Listed) -> Vec<PageNo> {
        let mut numbers = Vec::new();
        for &number in self.entry.embeds {
            let mut others = other.resolve(other.entry.embeds).chain(other.own_pages());
            if !others.any(|page| Some(page) == self.directory.page(number)) {
                numbers.push(number);
            }
        }
        numbers
    }
}

fn first_page(place: &Place) -> PageNo {
    place.pages()[0]
}

impl Change {
    /// `None` if the two versions have the same pages, and embed the same.
    pub(super) fn between(old: Listed, new: Listed) -> Option<Change> {
        let file = if old.own_pages().eq(new.own_pages()) {
            None
        } else {
            Some(FirstPages {
                old: first_page(old.entry.place),
                new: first_page(new.entry.place),
            })
        };
        let mut change = Change::first_of(old.directory.root().version());
        change.file = file;
        // Most embeds are the same and in the same order, which is quick to see.
        if !old
            .resolve(old.entry.embeds)
            .eq(new.resolve(new.entry.embeds))
        {
            change.old_embeds = old.embeds_not_in(new);
            change.new_embeds = new.embeds_not_in(old);
        }
        if file.is_none() && !change.has_embeds() {
            None
        } else {
            Some(change)
        }
    }

    /// Sorts before every change from the directory of this `version`.
    pub(super) fn first_of(version: Version) -> Change {
        Change {
            version,
            file: None,
            old_embeds: Vec::new(),
            new_embeds: Vec::new(),
        }
    }

    /// Whether what the file embeds has changed.
    pub(super) fn has_embeds(&self) -> bool {
        !self.old_embeds.is_empty() || !self.new_embeds.is_empty()
    }

    /// The pages without which the `old` version would be shown mixed with the new one.
    pub(super) fn old_pages(&self, old: Listed) -> Vec<ObjectRef> {
        let mut pages = self.file_pages(old);
        pages.extend(old.resolve(&self.old_embeds));
        pages
    }

    /// The pages of one version of the file itself, if that has changed.
    pub(super) fn file_pages(&self, version: Listed) -> Vec<ObjectRef> {
        match self.file {
            Some(_) => version.own_pages().collect(),
            None => Vec::new(),
        }
    }

    /// The pages that only the `new` version embeds.
    pub(super) fn new_embeds(&self, new: Listed) -> Vec<ObjectRef> {
        new.resolve(&self.new_embeds).collect()
    }
}
