//! The directories that the client has in use, kept as they were aired and verified on reading.

use std::collections::HashSet;
use std::sync::Arc;

use bdisk_daemon::state::{StateDir, StateFile, Stored};
use bdisk_protocol::PublicKey;
use bdisk_protocol::directory::{Directory, Root};
use bytes::{Buf, BufMut};

use bdisk_receiver::{MAX_SUPERSEDED, Saved};

/// The directory in use: its root and then its shards, each after its length in four bytes.
const DIRECTORY: StateFile = StateFile {
    name: "directory",
    format: 1,
};
/// The superseded directories that still serve files, the newest first. Each is stored like
/// [`DIRECTORY`], ends with a length of 0, and lacks the shards that a newer one has too.
const SUPERSEDED: StateFile = StateFile {
    name: "former",
    format: 1,
};
/// The newest root alone, so that an older one is refused even if the rest is lost.
const NEWEST: StateFile = StateFile {
    name: "newest",
    format: 1,
};

/// Replaces the saved directories.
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

/// The saved directories that a `trusted` key signed. Any that are damaged come by air again.
pub(crate) fn load(state: &StateDir, trusted: &[PublicKey]) -> anyhow::Result<Saved> {
    let newest = verify(&read(state, NEWEST)?, trusted);
    let floor = newest.map(|root| root.version()).unwrap_or_default();
    let superseded = read(state, SUPERSEDED)?;
    let Some(current) = decode(&mut &read(state, DIRECTORY)?[..], trusted, &[]) else {
        return Ok(Saved {
            floor,
            ..Saved::default()
        });
    };
    Ok(Saved {
        floor: floor.max(current.root().version()),
        superseded: decode_superseded(&superseded, trusted, &current),
        current: Some(current),
    })
}

/// The body of a state file, which is empty if the file is missing or damaged.
fn read(state: &StateDir, file: StateFile) -> anyhow::Result<Vec<u8>> {
    Ok(match state.read(file)? {
        Stored::Body(body) => body,
        Stored::Missing | Stored::Damaged => Vec::new(),
    })
}

fn verify(root: &[u8], trusted: &[PublicKey]) -> Option<Root> {
    let root = Root::verify(root.to_vec()).ok();
    root.filter(|root| trusted.contains(&root.key()))
}

/// Takes one directory off the front of `rest`. The shards that it shares with `newer` ones are
/// taken from those.
fn decode(rest: &mut &[u8], trusted: &[PublicKey], newer: &[&Directory]) -> Option<Directory> {
    let mut objects = std::iter::from_fn(|| {
        let len = rest.try_get_u32().ok().filter(|&len| len > 0)?;
        rest.split_off(..len as usize)
    });
    let mut directory = Directory::new(verify(objects.next()?, trusted)?);
    for other in newer {
        directory.adopt(other).ok()?;
    }
    for shard in objects {
        directory.add_shard(shard).ok()?;
    }
    Some(directory)
}

/// The directories in the body of [`SUPERSEDED`], up to the first that is damaged or is not older
/// than `current`. A crash between the writes of the two files can leave such a one.
fn decode_superseded(
    mut rest: &[u8],
    trusted: &[PublicKey],
    current: &Directory,
) -> Vec<Arc<Directory>> {
    let mut superseded: Vec<Arc<Directory>> = Vec::new();
    while superseded.len() < MAX_SUPERSEDED {
        let newer: Vec<&Directory> = superseded
            .iter()
            .map(Arc::as_ref)
            .chain([current])
            .collect();
        match decode(&mut rest, trusted, &newer) {
            Some(old) if old.is_complete() && old.root().version() < current.root().version() => {
                superseded.push(Arc::new(old));
            }
            _ => break,
        }
    }
    superseded
}
