//! The directories that the client has in use, kept as they were aired and verified on reading.

use std::collections::HashSet;
use std::sync::Arc;

use bdisk_daemon::state::{StateDir, StateFile, Stored};
use bdisk_protocol::PublicKey;
use bdisk_protocol::directory::{Directory, Root};
use bytes::{Buf, BufMut};

use crate::receiver::{MOST_SUPERSEDED, Saved};

/// The root and then the shards, each after its length in four bytes.
const DIRECTORY: StateFile = StateFile {
    name: "directory",
    format: 1,
};
/// The same for each superseded directory that still serves files, the newest first. Each ends with
/// a length of 0, and lacks the shards that went before.
const SUPERSEDED: StateFile = StateFile {
    name: "former",
    format: 1,
};
/// The root alone, so that an older one is refused even if the rest is lost.
const NEWEST: StateFile = StateFile {
    name: "newest",
    format: 1,
};

pub(crate) fn save(
    state: &StateDir,
    current: &Directory,
    superseded: &[Arc<Directory>],
) -> anyhow::Result<()> {
    let mut written = HashSet::new();
    let mut encode = |directory| {
        let mut body = Vec::new();
        for object in Directory::objects(directory).filter(|&object| written.insert(object)) {
            body.put_u32(object.len() as u32);
            body.put_slice(object);
        }
        body
    };
    let body = encode(current);
    let superseded: Vec<u8> = superseded
        .iter()
        .flat_map(|directory| [encode(directory), vec![0; 4]].concat())
        .collect();
    state.write(SUPERSEDED, &superseded)?;
    state.write(DIRECTORY, &body)?;
    state.write(NEWEST, current.objects().next().unwrap_or_default())
}

/// What a `trusted` key signed. What is damaged comes by air again.
pub(crate) fn load(state: &StateDir, trusted: &[PublicKey]) -> anyhow::Result<Saved> {
    let body = |file| {
        Ok::<_, anyhow::Error>(if let Stored::Body(body) = state.read(file)? {
            body
        } else {
            Vec::new()
        })
    };
    let verify = |root: &[u8]| {
        Root::verify(root.to_vec())
            .ok()
            .filter(|root| trusted.contains(&root.key()))
    };
    let decode = |rest: &mut &[u8], others: &[&Directory]| {
        let mut objects = std::iter::from_fn(|| {
            let len = rest.try_get_u32().ok().filter(|&len| len > 0)?;
            rest.split_off(..len as usize)
        });
        let mut directory = Directory::new(verify(objects.next()?)?);
        others
            .iter()
            .try_for_each(|other| directory.adopt(other))
            .ok()?;
        objects
            .try_for_each(|shard| directory.add_shard(shard).map(drop))
            .ok()?;
        Some(directory)
    };
    let newest = verify(&body(NEWEST)?).map(|root| root.version());
    let mut saved = Saved {
        floor: newest.unwrap_or_default(),
        ..Saved::default()
    };
    let (superseded, Some(current)) = (body(SUPERSEDED)?, decode(&mut &body(DIRECTORY)?[..], &[]))
    else {
        return Ok(saved);
    };
    let mut rest = &superseded[..];
    while saved.superseded.len() < MOST_SUPERSEDED {
        let others: Vec<&Directory> = saved
            .superseded
            .iter()
            .map(|other| &**other)
            .chain([&current])
            .collect();
        match decode(&mut rest, &others) {
            Some(old) if old.is_complete() && old.root().version() < current.root().version() => {
                saved.superseded.push(Arc::new(old))
            }
            _ => break,
        }
    }
    Ok(Saved {
        floor: saved.floor.max(current.root().version()),
        current: Some(current),
        superseded: saved.superseded,
    })
}
