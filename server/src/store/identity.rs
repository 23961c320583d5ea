//! The server's signing key, and the version of its last directory.

use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::bail;
use bdisk_daemon::state::{StateDir, StateFile, Stored};
use bdisk_protocol::SecretKey;
use bdisk_protocol::directory::Version;

const KEY: StateFile = StateFile {
    name: "key",
    format: 1,
};
const VERSION: StateFile = StateFile {
    name: "version",
    format: 1,
};

/// Where the packaged service keeps its state.
const SERVICE_STATE: &str = "/var/lib/bdserve";

pub(crate) fn key_file(state: &StateDir) -> PathBuf {
    state.path().join(KEY.name)
}

/// Somebody who asks for the key at a shell most likely means the service's.
pub(crate) fn remark_on_service(state: &StateDir) {
    if Path::new(SERVICE_STATE).is_dir() && state.path() != Path::new(SERVICE_STATE) {
        tracing::warn!(
            "this is the key in {}; for the service's, run `sudo bdserve --print-key --state-dir {SERVICE_STATE}`",
            state.path().display()
        );
    }
}

/// The key in the state folder, if there is one.
pub(crate) fn read_key(state: &StateDir) -> anyhow::Result<Option<SecretKey>> {
    let mut seed = [0; 32];
    match state.read(KEY)? {
        Stored::Missing => Ok(None),
        Stored::Body(body) if hex::decode_to_slice(body.trim_ascii(), &mut seed).is_ok() => {
            Ok(Some(SecretKey::from_seed(seed)))
        }
        _ => bail!(
            "the key {} is damaged; restore it from a backup, or remove it and give clients the new key with --trust",
            key_file(state).display()
        ),
    }
}

/// The key in the state folder, made now if there is none.
pub(crate) fn read_or_make_key(state: &StateDir) -> anyhow::Result<SecretKey> {
    loop {
        match read_key(state)? {
            Some(key) => return Ok(key),
            None => {
                let seed = hex::encode(rand::random::<[u8; 32]>());
                state.write_once(KEY, format!("{seed}\n").as_bytes())?;
                tracing::warn!(
                    "made a new key in {}; clients that trust another will ignore it",
                    state.path().display()
                );
            }
        }
    }
}

/// A version above all that this key has signed. The clock covers for a lost state folder.
pub(crate) fn next_version(
    state: &StateDir,
    on_air: Option<Version>,
    now: SystemTime,
) -> anyhow::Result<Version> {
    let stored: u64 = match state.read(VERSION)? {
        Stored::Body(body) => String::from_utf8_lossy(&body).trim().parse().unwrap_or(0),
        Stored::Missing | Stored::Damaged => 0,
    };
    let last = stored.max(on_air.unwrap_or_default().0);
    let milliseconds = now
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_millis() as u64;
    let mut version = Version(last.saturating_add(1).max(milliseconds));
    // Clients tell programs apart by edition.
    if version.edition() == Version(last).edition() {
        version.0 = version.0.saturating_add(1);
    }
    // It matters only if the clock goes back as well, so a full disk need not stop the site.
    if let Err(error) = state.write(VERSION, format!("{version}\n").as_bytes()) {
        tracing::warn!("{error:#}");
    }
    Ok(version)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn versions_rise_even_if_the_clock_goes_back() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::choose(Some(folder.path()), "test").unwrap();
        let at = |milliseconds| {
            next_version(
                &state,
                None,
                UNIX_EPOCH + Duration::from_millis(milliseconds),
            )
            .unwrap()
            .0
        };
        assert_eq!(
            [at(5000), at(10), at(5001 + 65536)],
            [5000, 5001, 5002 + 65536]
        );
    }

    #[test]
    fn a_key_is_made_once_and_a_damaged_one_is_never_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::choose(Some(folder.path()), "test").unwrap();
        let key = read_or_make_key(&state).unwrap().public();
        assert_eq!(read_or_make_key(&state).unwrap().public(), key);
        std::fs::write(folder.path().join("key"), "bdisk key 1\nabc").unwrap();
        assert!(read_or_make_key(&state).is_err());
        assert_eq!(
            std::fs::read(folder.path().join("key")).unwrap(),
            b"bdisk key 1\nabc"
        );
    }
}
