//! Following the symbolic links of a zip or a tar, as the system would in the unpacked folder.

use std::collections::BTreeMap;

use anyhow::ensure;

use super::members::{Member, NameBudget, inside, refuse};

/// Linux follows so many links in one path.
const MAX_HOPS: usize = 40;
/// Bounds the time for links that lead through one another: the bytes of all names that are looked up.
const MAX_LOOKED_UP: usize = 1 << 30;

/// Where a link leads.
enum Destination {
    /// A name with no link in it. It may be a file's, a folder's or nothing's; the root's is empty.
    Inside(Vec<u8>),
    Outside,
    Loop,
}

/// The files that links add, each under its new name.
///
/// `links` has the target of each link as it is written.
pub(super) fn follow(
    files: &BTreeMap<Vec<u8>, Member>,
    links: &BTreeMap<Vec<u8>, Vec<u8>>,
    budget: &mut NameBudget,
) -> anyhow::Result<Vec<(Vec<u8>, Member)>> {
    let mut destinations = BTreeMap::new();
    let mut looked_up = 0;
    for name in links.keys() {
        match resolve(name, links, &mut looked_up)? {
            Destination::Inside(target) => {
                destinations.insert(name.clone(), target);
            }
            Destination::Outside => refuse(name, "is a link out of the archive")?,
            Destination::Loop => refuse(name, "is a link in a loop")?,
        }
    }
    let mut copier = Copier {
        files,
        destinations: &destinations,
        budget,
        followed: Vec::new(),
        copies: Vec::new(),
    };
    for (name, target) in &destinations {
        let before = copier.copies.len();
        copier.copy(name, name, target)?;
        if holds(target, name) {
            refuse(name, "is a link to a folder that holds it")?;
        } else if copier.copies.len() == before {
            refuse(name, "is a link to nothing in the archive")?;
        }
    }
    Ok(copier.copies)
}

/// Walks `name` from the root a segment at a time, and puts each link's target in its place.
fn resolve(
    name: &[u8],
    links: &BTreeMap<Vec<u8>, Vec<u8>>,
    looked_up: &mut usize,
) -> anyhow::Result<Destination> {
    let is_slash = |byte: &u8| *byte == b'/';
    // The next segment is the last of this list.
    let mut ahead: Vec<&[u8]> = name.rsplit(is_slash).collect();
    let mut path = Vec::new();
    let mut hops = 0;
    while let Some(segment) = ahead.pop() {
        *looked_up += path.len() + segment.len() + 1;
        ensure!(
            *looked_up <= MAX_LOOKED_UP,
            "its links are too many or too tangled"
        );
        match segment {
            b"" | b"." => continue,
            b".." if path.is_empty() => return Ok(Destination::Outside),
            b".." => {
                go_up(&mut path);
                continue;
            }
            _ if path.is_empty() => path.extend(segment),
            _ => path.extend([b"/", segment].concat()),
        }
        let Some(target) = links.get(&path) else {
            continue;
        };
        hops += 1;
        if hops > MAX_HOPS {
            return Ok(Destination::Loop);
        }
        if target.starts_with(b"/") {
            return Ok(Destination::Outside);
        }
        go_up(&mut path);
        *looked_up += target.len();
        ahead.extend(target.rsplit(is_slash));
    }
    Ok(Destination::Inside(path))
}

fn go_up(path: &mut Vec<u8>) {
    path.truncate(memchr::memrchr(b'/', path).unwrap_or(0));
}

/// Whether `name` lies in `folder`, at any depth.
fn holds(folder: &[u8], name: &[u8]) -> bool {
    let rest = name.strip_prefix(folder);
    folder.is_empty() || rest.is_some_and(|rest| rest.starts_with(b"/"))
}

/// Gives what a link leads to a second name, and does so for the links in a linked folder too.
struct Copier<'a> {
    files: &'a BTreeMap<Vec<u8>, Member>,
    /// Where each link leads in the end.
    destinations: &'a BTreeMap<Vec<u8>, Vec<u8>>,
    budget: &'a mut NameBudget,
    /// The links through which the current folder was reached.
    followed: Vec<&'a [u8]>,
    copies: Vec<(Vec<u8>, Member)>,
}

impl<'a> Copier<'a> {
    /// Copies `target`, where `link` leads, to `new_name`.
    fn copy(&mut self, new_name: &[u8], link: &'a [u8], target: &[u8]) -> anyhow::Result<()> {
        self.budget.spend(new_name)?;
        if let Some(&member) = self.files.get(target) {
            self.copies.push((new_name.into(), member));
            return Ok(());
        }
        // A folder that holds one of the links on the way to it would hold itself without end.
        let is_loop = holds(target, link) || self.followed.iter().any(|link| holds(target, link));
        if is_loop || self.followed.len() == MAX_HOPS {
            return Ok(());
        }
        for (name, &member) in inside(self.files, target) {
            let name = [new_name, &name[target.len()..]].concat();
            self.budget.spend(&name)?;
            self.copies.push((name, member));
        }
        self.followed.push(link);
        for (inner_link, inner_target) in inside(self.destinations, target) {
            let name = [new_name, &inner_link[target.len()..]].concat();
            self.copy(&name, inner_link, inner_target)?;
        }
        self.followed.pop();
        Ok(())
    }
}
