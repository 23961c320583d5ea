//! The signed directory that is on air, for an export to take the very same.
//!
//! One signed apart would be newer, and a receiver that had imported it would refuse the broadcast.

use bdisk_daemon::state::{StateDir, StateFile};
use serde::{Deserialize, Serialize};

use super::Record;
use crate::options::Options;
use crate::plan::Edition;
use crate::source::{Fingerprint, Mount};

/// What it was made from, then the root, the shards and the catalogue's parts.
pub(crate) const EDITION: StateFile = StateFile {
    name: "edition",
    format: 1,
};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Basis {
    pub(crate) mounts: Vec<Vec<u8>>,
    pub(crate) is_sealed: bool,
    /// `None` if a file was held back.
    pub(crate) fingerprint: Option<Fingerprint>,
}

impl Basis {
    pub(crate) fn new(
        mounts: &[Mount],
        options: &Options,
        fingerprint: Option<Fingerprint>,
    ) -> Basis {
        Basis {
            mounts: mounts.iter().map(Mount::identity).collect(),
            is_sealed: options.secret_file.is_some(),
            fingerprint,
        }
    }
}

pub(crate) fn save(state: &StateDir, basis: &Basis, edition: &Edition) -> anyhow::Result<()> {
    Record::of(basis, edition.directory_objects(), state.path())?.write(state, EDITION)
}

pub(crate) fn load(
    state: &StateDir,
) -> anyhow::Result<Option<(Basis, impl Iterator<Item = Vec<u8>> + use<>)>> {
    let split =
        |mut record: Record| Some((record.first()?, std::iter::from_fn(move || record.next())));
    Ok(Record::open(state, EDITION)?.and_then(split))
}
