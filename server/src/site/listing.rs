//! A page for each folder that has no index. It airs like a file, and no mirror takes it.

use std::collections::BTreeMap;
use std::fmt::Write;

use bdisk_daemon::http::html_page;
use bdisk_daemon::order::natural;
use bdisk_protocol::SitePath;
use bdisk_protocol::address::{Addressing, Resolved, url_path};
use html_escape::{encode_double_quoted_attribute, encode_text};

use super::index::SiteIndex;
use super::{File, readers_link};
use crate::source::Mount;

const MAX_ENTRIES: usize = 5000;

pub(super) struct Listing {
    pub(super) path: SitePath,
    pub(super) html: Vec<u8>,
    pub(super) modified: u64,
    /// The targets of its links.
    pub(super) entries: Vec<String>,
}

/// `files` are in order. Clients list the root by themselves, and the slashes in a ZIM's keys make no folders.
pub(super) fn listings(files: &[File], mounts: &[Mount], has_spelt_names: bool) -> Vec<Listing> {
    let mut folders: BTreeMap<&[u8], (Vec<&[u8]>, u64)> = BTreeMap::new();
    for file in files.iter().filter(|file| !file.digest.is_metadata) {
        let (name, modified) = (file.path.as_bytes(), file.modified());
        let is_folder = |&end: &usize| {
            !file.origin.has_key()
                || mounts
                    .iter()
                    .any(|mount| mount.prefix.starts_with(&name[..end]))
        };
        for start in memchr::memchr_iter(b'/', name)
            .map(|slash| slash + 1)
            .take_while(is_folder)
        {
            let end =
                memchr::memchr(b'/', &name[start..]).map_or(name.len(), |len| start + len + 1);
            let (entries, newest) = folders.entry(&name[..start]).or_default();
            entries.extend(Some(&name[start..end]).filter(|entry| entries.last() != Some(entry)));
            *newest = modified.max(*newest);
        }
    }
    let index = SiteIndex::of_files(
        files,
        Addressing {
            has_spelt_names,
            ..Addressing::default()
        },
    );
    let list = |(folder, (mut entries, modified)): (&[u8], (Vec<&[u8]>, u64))| {
        matches!(
            index.follow(url_path(folder).as_bytes()),
            Resolved::Absent(..)
        )
        .then_some(())?;
        entries.sort_by_cached_key(|entry| natural(entry));
        Some(Listing {
            path: SitePath::new([folder, b"index.html"].concat()).ok()?,
            html: render(folder, &entries).into(),
            entries: entries
                .iter()
                .take(MAX_ENTRIES)
                .map(|entry| url_path(&[folder, entry].concat()))
                .collect(),
            modified,
        })
    };
    folders.into_iter().filter_map(list).collect()
}

/// Whether a packed file is a listing. The packing does not say, so `read_head` may be asked for its first bytes.
pub(crate) fn is_listing(path: &SitePath, read_head: impl FnOnce() -> Vec<u8>) -> bool {
    match path.as_bytes().strip_suffix(b"index.html") {
        Some(folder) if folder.ends_with(b"/") => {
            memchr::memmem::find(&read_head(), heading(folder).as_bytes()).is_some()
        }
        _ => false,
    }
}

fn text(name: &[u8]) -> String {
    encode_text(&String::from_utf8_lossy(name)).into_owned()
}

fn heading(folder: &[u8]) -> String {
    format!(
        "<title>/{0}</title>\n<main>\n<h1>/{0}</h1>\n<ul>\n<li><a href=\"../\">Up one folder</a>\n",
        text(folder)
    )
}

fn render(folder: &[u8], entries: &[&[u8]]) -> String {
    let mut html = heading(folder);
    for entry in entries.iter().take(MAX_ENTRIES) {
        // Writing to a string cannot fail.
        let _ = writeln!(
            html,
            "<li><a href=\".{}\">{}</a>",
            encode_double_quoted_attribute(&url_path(entry)),
            text(entry)
        );
    }
    let more = entries.len().checked_sub(MAX_ENTRIES + 1).map(|more| {
        format!(
            "<p class=\"soft\">{} more can be fetched by name.</p>\n",
            more + 1
        )
    });
    html_page(format_args!(
        "{html}</ul>\n{}{}</main>",
        more.unwrap_or_default(),
        readers_link::footer(folder)
    ))
}
