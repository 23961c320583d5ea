//! `--min-requests`. A file that has once had enough stays on air, since logs get rotated.

use std::collections::BTreeSet;

use anyhow::bail;
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::log::is_news;
use bdisk_daemon::units::show_size;
use bdisk_protocol::SitePath;
use serde::{Deserialize, Serialize};
use tracing::{debug, info, warn};

use super::measured::Measured;
use crate::source::Found;

/// A rebuild may remove files for a while. So many are remembered, or as many as the site has.
const MAX_ABSENT: usize = 100_000;

/// The files that have had `min_requests` in some log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Admitted {
    pub(crate) min_requests: u64,
    pub(crate) paths: BTreeSet<SitePath>,
}

impl Admitted {
    /// Removes the rare files from `found`. Raising the limit is done on purpose, so it starts anew.
    pub(super) fn leave_out_rare(
        &mut self,
        found: &mut Vec<Found>,
        measured: &Measured,
        min_requests: u64,
    ) -> anyhow::Result<()> {
        if min_requests == 0 || min_requests > self.min_requests {
            self.paths.clear();
        }
        self.min_requests = min_requests;
        if min_requests == 0 {
            return Ok(());
        }
        if self.paths.len() > found.len() + found.len().max(MAX_ABSENT) {
            self.paths
                .retain(|path| found.binary_search_by(|file| file.path.cmp(path)).is_ok());
        }
        let has_enough = |file: &&Found| measured.requests(&file.path) >= min_requests;
        self.paths.extend(
            found
                .iter()
                .filter(has_enough)
                .map(|file| file.path.clone()),
        );
        let rare: Vec<_> = found
            .extract_if(.., |file| !self.paths.contains(&file.path))
            .collect();
        if found.is_empty() && !rare.is_empty() {
            bail!(WrongCall(format!(
                "--min-requests {min_requests} leaves no file: none has that many requests in the logs given with --popularity"
            )));
        }
        for file in &rare {
            debug!("left off the air: {}", file.path);
        }
        info!(
            "--min-requests leaves {} files ({}) off the air, which had {} requests; --log-level debug names them",
            rare.len(),
            show_size(rare.iter().map(|file| file.size).sum()),
            rare.iter()
                .map(|file| measured.requests(&file.path))
                .sum::<u64>(),
        );
        let kept = found.iter().filter(|file| !has_enough(file)).count();
        let line = format!(
            "{kept} files stay on air though the logs now give them fewer than --min-requests; to drop them, restart with --repack, or remove them from the folder"
        );
        if kept > 0 && is_news(&line) {
            warn!("{line}");
        }
        Ok(())
    }
}
