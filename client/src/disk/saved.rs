//! The keys that the client has come to trust, and its last complete directory.

use std::net::SocketAddr;

use anyhow::Context;
use bdisk_daemon::state::{StateDir, StateFile, Stored};
use bdisk_protocol::PublicKey;
use bdisk_protocol::directory::{Directory, Root};
use bytes::{Buf, BufMut};

use crate::desk::Desk;

/// A line for each group: its address, a space, and the key.
const TRUSTED: StateFile = StateFile {
    name: "trusted",
    format: 1,
};
/// The root and then the shards as they were aired, each after its length in four bytes.
pub(crate) const DIRECTORY: StateFile = StateFile {
    name: "directory",
    format: 1,
};

/// The key remembered for `group`. Damage is an error, since forgetting would mean trusting anyone.
pub(crate) fn remembered_key(
    state: &StateDir,
    group: SocketAddr,
) -> anyhow::Result<Option<PublicKey>> {
    let keys = read_keys(state)?.with_context(|| {
        let path = state.path().join(TRUSTED.name);
        format!("{} is damaged; give the server's key with --trust, or remove the file to trust the first key heard", path.display())
    })?;
    Ok(keys
        .into_iter()
        .find(|&(known, _)| known == group)
        .map(|(_, key)| key))
}

pub(crate) fn remember_key(
    state: &StateDir,
    group: SocketAddr,
    key: PublicKey,
) -> anyhow::Result<()> {
    let mut keys = read_keys(state)?.unwrap_or_default();
    if keys.contains(&(group, key)) {
        return Ok(());
    }
    keys.retain(|&(known, _)| known != group);
    keys.push((group, key));
    state.write(
        TRUSTED,
        keys.iter()
            .map(|(group, key)| format!("{group} {key}\n"))
            .collect::<String>()
            .as_bytes(),
    )
}

/// `None` if the file is damaged.
fn read_keys(state: &StateDir) -> anyhow::Result<Option<Vec<(SocketAddr, PublicKey)>>> {
    let parse = |line: &str| {
        let (group, key) = line.trim().split_once(' ')?;
        Some((group.parse().ok()?, key.parse().ok()?))
    };
    Ok(match state.read(TRUSTED)? {
        Stored::Missing => Some(Vec::new()),
        Stored::Damaged => None,
        Stored::Body(body) => String::from_utf8_lossy(&body)
            .lines()
            .filter(|line| !line.trim().is_empty())
            .map(parse)
            .collect(),
    })
}

/// The body of the [`DIRECTORY`] file.
pub(crate) fn encode_directory(directory: &Directory) -> Vec<u8> {
    let mut body = Vec::new();
    for object in directory.objects() {
        body.put_u32(object.len() as u32);
        body.put_slice(object);
    }
    body
}

/// Gives `desk` the saved directory if a `trusted` key signed it. What is damaged comes by air again.
pub(crate) fn restore_directory(
    state: &StateDir,
    trusted: &[PublicKey],
    desk: &mut Desk,
) -> anyhow::Result<()> {
    let Stored::Body(body) = state.read(DIRECTORY)? else {
        return Ok(());
    };
    let mut rest = &body[..];
    let mut objects = std::iter::from_fn(|| {
        let len = rest.try_get_u32().ok()?;
        rest.split_off(..len as usize).map(<[u8]>::to_vec)
    });
    let root = objects.next().and_then(|root| Root::verify(root).ok());
    if let Some(root) = root.filter(|root| trusted.contains(&root.key()))
        && let Err(fault) = desk
            .on_root(root)
            .and_then(|()| objects.try_for_each(|shard| desk.on_shard(shard)))
    {
        tracing::warn!("in {}, {fault}", state.path().display());
    }
    Ok(())
}
