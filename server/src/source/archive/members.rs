//! From the members of a zip or a tar to the files that the unpacked folder would have.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use anyhow::{anyhow, ensure};
use bdisk_protocol::SitePath;

use super::{Description, Entries, Listed, Opened};
use crate::source::folder::is_hidden;
use crate::source::scan::MAX_ENTRIES;
use crate::source::skip;

/// Links to links are followed so often.
const LINK_ROUNDS: usize = 8;
/// Bounds the memory for names, which links and compression can multiply.
const MAX_NAME_BYTES: usize = 256 << 20;

#[derive(Clone, Copy)]
pub(super) struct Member {
    pub(super) number: u32,
    pub(super) size: u64,
    pub(super) modified: Option<i64>,
}

#[derive(Default)]
pub(super) struct Members {
    /// Of two with one name, the later counts.
    files: BTreeMap<Vec<u8>, Member>,
    links: Vec<(Vec<u8>, Vec<u8>)>,
    count: usize,
    name_bytes: usize,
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

/// What lies in the folder of this name, each with the rest of its name from the slash on.
fn inside<'a>(
    files: &'a BTreeMap<Vec<u8>, Member>,
    name: &[u8],
) -> impl Iterator<Item = (&'a [u8], Member)> + use<'a> {
    let len = name.len();
    (files.range([name, b"/"].concat()..[name, b"0"].concat()))
        .map(move |(name, &member)| (&name[len..], member))
}

fn is_shown(name: &[u8]) -> bool {
    // The Mac's Finder adds a folder of metadata.
    !name.starts_with(b"__MACOSX/")
        && !(name.split(|&byte| byte == b'/')).any(|segment| is_hidden(OsStr::from_bytes(segment)))
}

impl Members {
    pub(super) fn add_file(&mut self, name: &[u8], member: Member) -> anyhow::Result<()> {
        if let Some(name) = self.admit(name)? {
            self.files.insert(name, member);
        }
        Ok(())
    }

    /// `target` is from the archive's root.
    pub(super) fn add_hard_link(&mut self, name: &[u8], target: &[u8]) -> anyhow::Result<()> {
        if let Some((name, target)) = self.admit(name)?.zip(self.admit(target)?) {
            self.links.push((name, target));
        }
        Ok(())
    }

    pub(super) fn add_symbolic_link(&mut self, name: &[u8], target: &[u8]) -> anyhow::Result<()> {
        match normal(&[name, b"/../", target].concat()).filter(|_| !target.starts_with(b"/")) {
            Some(target) => self.add_hard_link(name, &target),
            None => self.refuse(name, "is a link out of the archive"),
        }
    }

    pub(super) fn refuse(&self, name: &[u8], why: &str) -> anyhow::Result<()> {
        let name = String::from_utf8_lossy(&name[..name.len().min(200)]);
        skip(anyhow!("{name} {why}"))
    }

    fn admit(&mut self, name: &[u8]) -> anyhow::Result<Option<Vec<u8>>> {
        (self.count, self.name_bytes) = (self.count + 1, self.name_bytes + name.len());
        ensure!(
            self.count <= MAX_ENTRIES && self.name_bytes <= MAX_NAME_BYTES,
            "it holds too many files, or their names are too long"
        );
        let normal = normal(name).filter(|name| !name.is_empty());
        if normal.is_none() {
            self.refuse(name, "has a name that leads out of the archive")?;
        }
        Ok(normal)
    }

    fn follow_links(&mut self) -> anyhow::Result<()> {
        let mut links = std::mem::take(&mut self.links);
        for _ in 0..LINK_ROUNDS {
            for (name, target) in std::mem::take(&mut links) {
                let own = self.files.get(&target).map(|&member| (&b""[..], member));
                let is_loop = name.starts_with(&[&target[..], b"/"].concat());
                let copies: Vec<_> = (own.into_iter().chain(inside(&self.files, &target)))
                    .take_while(|_| !is_loop)
                    .map(|(rest, member)| (rest.to_vec(), member))
                    .collect();
                if copies.is_empty() {
                    links.push((name, target));
                    continue;
                }
                for (rest, member) in copies {
                    self.add_file(&[&name[..], &rest].concat(), member)?;
                }
            }
        }
        (links.iter())
            .try_for_each(|(name, _)| self.refuse(name, "is a link to nothing in the archive"))
    }

    /// The length of the name of a folder that holds everything, a front page included.
    fn wrapping_folder_len(&self) -> Option<usize> {
        let (first, last) = (self.files.keys().next()?, self.files.keys().next_back()?);
        let shared = first.iter().zip(last).take_while(|(a, b)| a == b).count();
        let has_index = |&len: &usize| {
            let has = |index: &[u8]| self.files.contains_key(&[&first[..len], index].concat());
            has(b"index.html") || has(b"index.htm")
        };
        memchr::memchr_iter(b'/', &first[..shared])
            .map(|slash| slash + 1)
            .find(has_index)
    }

    pub(super) fn finish(
        mut self,
        entries: impl Entries + 'static,
        prefix: &[u8],
    ) -> anyhow::Result<Opened> {
        self.follow_links()?;
        self.files.retain(|name, _| is_shown(name));
        let (start, mut listed) = (self.wrapping_folder_len().unwrap_or(0), Vec::new());
        for (name, member) in &self.files {
            match SitePath::new([prefix, &name[start..]].concat()) {
                Ok(_) if inside(&self.files, name).next().is_some() => {
                    self.refuse(name, "is both a file and a folder")?
                }
                Ok(path) => listed.push(Listed {
                    path,
                    number: member.number,
                    media_type: 0,
                    size: member.size,
                    modified: member.modified,
                }),
                Err(fault) => self.refuse(name, &format!("cannot be aired: {fault}"))?,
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
