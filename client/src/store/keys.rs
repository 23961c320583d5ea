//! The keys that the client has come to trust.

use std::net::SocketAddr;

use anyhow::Context;
use bdisk_daemon::state::{StateDir, StateFile, Stored};
use bdisk_protocol::PublicKey;

/// A line for each group: its address, a space, and the key.
const TRUSTED: StateFile = StateFile {
    name: "trusted",
    format: 1,
};

/// One line of [`TRUSTED`].
#[derive(PartialEq, Eq)]
struct Remembered {
    group: SocketAddr,
    key: PublicKey,
}

/// The keys to trust: those `given` with `--trust`, or else the one remembered for `group`, or else none.
pub(crate) fn trusted(
    given: &[PublicKey],
    state: &StateDir,
    group: SocketAddr,
) -> anyhow::Result<Vec<PublicKey>> {
    Ok(if given.is_empty() {
        remembered_key(state, group)?.into_iter().collect()
    } else {
        given.to_vec()
    })
}

/// The key remembered for `group`. Damage is an error, since forgetting would mean trusting anyone.
fn remembered_key(state: &StateDir, group: SocketAddr) -> anyhow::Result<Option<PublicKey>> {
    let keys = read_keys(state)?.with_context(|| {
        let path = state.path().join(TRUSTED.name);
        format!("{} is damaged; give the server's key with --trust, or remove the file to trust the first key heard", path.display())
    })?;
    Ok(keys
        .into_iter()
        .find(|known| known.group == group)
        .map(|known| known.key))
}

/// Makes `key` the one that is trusted on `group` from the next start on.
pub(crate) fn remember_key(
    state: &StateDir,
    group: SocketAddr,
    key: PublicKey,
) -> anyhow::Result<()> {
    let mut keys = read_keys(state)?.unwrap_or_default();
    let new = Remembered { group, key };
    if keys.contains(&new) {
        return Ok(());
    }
    keys.retain(|known| known.group != group);
    keys.push(new);
    let lines: String = keys
        .iter()
        .map(|Remembered { group, key }| format!("{group} {key}\n"))
        .collect();
    state.write(TRUSTED, lines.as_bytes())
}

/// Every remembered key, or `None` if the file is damaged.
fn read_keys(state: &StateDir) -> anyhow::Result<Option<Vec<Remembered>>> {
    let parse = |line: &str| {
        let (group, key) = line.trim().split_once(' ')?;
        Some(Remembered {
            group: group.parse().ok()?,
            key: key.parse().ok()?,
        })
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
