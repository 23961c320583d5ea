//! From the members of a zip or a tar to the files that the unpacked folder would have.

use std::collections::btree_map::Range;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{anyhow, ensure};
use bdisk_protocol::SitePath;

use super::{Description, Entries, Listed, Opened, links};
use crate::site::marks_a_top_folder;
use crate::source::folder::is_hidden;
use crate::source::left_out::LeftOut;
use crate::source::scan::MAX_ENTRIES;
use crate::source::{Mount, skip};

/// Bounds the memory for names, which links and compression can multiply.
const MAX_NAME_BYTES: usize = 256 << 20;
/// A wrapping folder is looked for so many levels down.
const DEEPEST_WRAPPER: usize = 64;
/// Linux makes no link with a longer target.
pub(super) const MAX_TARGET_LEN: usize = 4096;
/// The Mac's Finder adds this folder of metadata to a zip.
const FINDER_FOLDER: &str = "__MACOSX";
/// What Windows and the Mac's Finder leave in folders, besides files whose names start with a dot.
const DESKTOP_FILES: [&[u8]; 4] = [b"Thumbs.db", b"ehthumbs.db", b"desktop.ini", b"Icon\r"];

#[derive(Clone, Copy)]
pub(super) struct Member {
    pub(super) number: u32,
    pub(super) size: u64,
    pub(super) modified: Option<i64>,
    /// Its Unix permissions, or 0 if the archive has none.
    pub(super) mode: u32,
}

/// Counts the names of one archive against the limits.
#[derive(Default)]
pub(super) struct NameBudget {
    count: usize,
    bytes: usize,
}

impl NameBudget {
    pub(super) fn spend(&mut self, name: &[u8]) -> anyhow::Result<()> {
        self.count += 1;
        self.bytes += name.len();
        ensure!(
            self.count <= MAX_ENTRIES && self.bytes <= MAX_NAME_BYTES,
            "it holds too many files, or their names are too long"
        );
        Ok(())
    }
}

/// A name is a file's or a link's, never both: of two members with one name, the later counts.
#[derive(Default)]
pub(super) struct Members {
    files: BTreeMap<Vec<u8>, Member>,
    /// Each symbolic link, with its target as it is written.
    links: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The folders that have entries of their own. Only a warning needs them.
    folders: BTreeSet<Vec<u8>>,
    budget: NameBudget,
}

/// Resolves dots, unless that leads out of the archive.
fn normal(name: &[u8]) -> Option<Vec<u8>> {
    let mut segments = Vec::new();
    for segment in name.split(|&byte| byte == b'/') {
        match segment {
            b"" | b"." => {}
            b".." => drop(segments.pop()?),
            _ => segments.push(segment),
        }
    }
    Some(segments.join(&b'/'))
}

/// What lies in `folder`, at any depth.
pub(super) fn inside<'a, T>(
    names: &'a BTreeMap<Vec<u8>, T>,
    folder: &[u8],
) -> Range<'a, Vec<u8>, T> {
    // The digit 0 is the next byte after the slash.
    names.range([folder, b"/"].concat()..[folder, b"0"].concat())
}

fn as_path(name: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(name))
}

fn is_shown(name: &[u8]) -> bool {
    !as_path(name).starts_with(FINDER_FOLDER)
        && !(name.split(|&byte| byte == b'/')).any(|segment| is_hidden(OsStr::from_bytes(segment)))
}

fn is_desktop_file(name: &[u8]) -> bool {
    let last = name.rsplit(|&byte| byte == b'/').next().unwrap_or(name);
    DESKTOP_FILES
        .iter()
        .any(|known| known.eq_ignore_ascii_case(last))
}

/// Warns that a member is left out.
pub(super) fn refuse(name: &[u8], why: &str) -> anyhow::Result<()> {
    let name = String::from_utf8_lossy(&name[..name.len().min(200)]);
    skip(anyhow!("{name} {why}"))
}

impl Members {
    pub(super) fn add_file(&mut self, name: &[u8], member: Member) -> anyhow::Result<()> {
        if let Some(name) = self.admit(name)? {
            self.links.remove(&name);
            self.files.insert(name, member);
        }
        Ok(())
    }

    pub(super) fn add_folder(&mut self, name: &[u8]) -> anyhow::Result<()> {
        self.budget.spend(name)?;
        self.folders
            .extend(normal(name).filter(|name| !name.is_empty()));
        Ok(())
    }

    /// `target` is from the archive's root. The link keeps what `target` is now, even if a later member replaces that.
    pub(super) fn add_hard_link(&mut self, name: &[u8], target: &[u8]) -> anyhow::Result<()> {
        let Some(target) = normal(target) else {
            return refuse(name, "is a link out of the archive");
        };
        if let Some(&member) = self.files.get(&target) {
            return self.add_file(name, member);
        }
        let written = match self.links.get(&target) {
            Some(written) => written.clone(),
            // The target comes later or lies behind a symbolic link, so it is looked up at the end.
            None => {
                let depth = memchr::memchr_iter(b'/', &normal(name).unwrap_or_default()).count();
                [b"../".repeat(depth), target].concat()
            }
        };
        self.add_symbolic_link(name, &written)
    }

    pub(super) fn add_symbolic_link(&mut self, name: &[u8], target: &[u8]) -> anyhow::Result<()> {
        self.budget.spend(target)?;
        if target.len() > MAX_TARGET_LEN {
            return refuse(name, "is a link whose target is too long");
        }
        if let Some(name) = self.admit(name)? {
            self.files.remove(&name);
            self.links.insert(name, target.into());
        }
        Ok(())
    }

    fn admit(&mut self, name: &[u8]) -> anyhow::Result<Option<Vec<u8>>> {
        self.budget.spend(name)?;
        let normal = normal(name).filter(|name| !name.is_empty());
        if normal.is_none() {
            refuse(name, "has a name that leads out of the archive")?;
        }
        Ok(normal)
    }

    /// The folder that holds everything but a desktop's stray files, and has a front page or a package's manifest.
    ///
    /// Its name ends with a slash. It is empty if there is no such folder.
    fn wrapping_folder(&self) -> Vec<u8> {
        let mut names = self.files.keys().filter(|name| !is_desktop_file(name));
        let Some(first) = names.next() else {
            return Vec::new();
        };
        let last = names.next_back().unwrap_or(first);
        let shared = first.iter().zip(last).take_while(|(a, b)| a == b).count();

        for slash in memchr::memchr_iter(b'/', &first[..shared]).take(DEEPEST_WRAPPER) {
            let mut names = inside(&self.files, &first[..slash]);
            if names.any(|(name, _)| marks_a_top_folder(&name[slash + 1..])) {
                return first[..=slash].to_vec();
            }
        }
        Vec::new()
    }

    /// What unpacking the archive would give, and a mirror will lack.
    fn left_out(&self) -> LeftOut {
        let mut left_out = LeftOut::default();
        let mut hidden = BTreeSet::new();
        // Paths sort by their segments, which puts each folder just before what it holds.
        let mut entries: Vec<(&Path, Option<&Member>)> = Vec::new();
        entries.extend(self.folders.iter().map(|name| (as_path(name), None)));
        entries.extend(
            self.files
                .iter()
                .map(|(name, member)| (as_path(name), Some(member))),
        );
        entries.sort_unstable_by_key(|&(path, _)| path);
        for (path, member) in entries {
            let is_hidden_name = |above: &&Path| above.file_name().is_some_and(is_hidden);
            if path.starts_with(FINDER_FOLDER) {
                continue;
            } else if let Some(outermost) = path.ancestors().filter(is_hidden_name).last() {
                hidden.insert(outermost);
            } else {
                let mode = member.map_or(0, |member| member.mode);
                left_out.on_entry(path, member.is_none(), mode);
            }
        }
        for path in hidden {
            left_out.on_hidden(path);
        }
        left_out
    }

    pub(super) fn finish(
        mut self,
        entries: impl Entries + 'static,
        mount: &Mount,
    ) -> anyhow::Result<Opened> {
        for (name, member) in links::follow(&self.files, &self.links, &mut self.budget)? {
            self.files.entry(name).or_insert(member);
        }
        self.left_out().log(mount);
        self.files.retain(|name, _| is_shown(name));
        let wrapper = self.wrapping_folder();
        let mut listed = Vec::new();
        for (name, member) in &self.files {
            // Only a desktop's stray files lie outside the wrapping folder.
            let Some(unwrapped) = name.strip_prefix(&wrapper[..]) else {
                continue;
            };
            match SitePath::new([&mount.prefix, unwrapped].concat()) {
                Ok(_) if inside(&self.files, name).next().is_some() => {
                    refuse(name, "is both a file and a folder")?
                }
                Ok(path) => listed.push(Listed {
                    path,
                    number: member.number,
                    media_type: 0,
                    size: member.size,
                    modified: member.modified,
                }),
                Err(fault) => refuse(name, &format!("cannot be aired: {fault}"))?,
            }
        }
        Ok(Opened {
            entries: Box::new(entries),
            listed,
            media_types: Vec::new(),
            description: Description::default(),
        })
    }
}
