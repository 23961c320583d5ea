//! How long to wait for a mount that has lost files. It has no clock, and is told the time.
//!
//! Nothing tells a deletion from the start of a rebuild but what follows. So the more is gone, the longer the
//! wait, and each sign of a rebuild starts it again.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::look::Difference;

/// So many files are deleted or edited by hand.
pub(super) const FEW_FILES: usize = 3;
/// The quiet that ends a hold once all files are back. New ones may still follow.
const SETTLING: Duration = Duration::from_secs(2);
/// The quiet that ends a hold once nine files in ten are back. A search index comes last, after a pause.
const NEARLY_WHOLE: Duration = Duration::from_secs(10);
/// The quiet that ends a hold on an empty folder. A generator reads all its sources before it writes a file.
pub(super) const EMPTY: Duration = Duration::from_secs(60);
/// No hold lasts longer, whatever happens in the folder.
const LONGEST_HOLD: Duration = Duration::from_secs(20 * 60);
/// A folder that has grown by so much between two looks is having a large file copied in.
const GROWTH_BYTES: u64 = 1 << 20;

/// How much of a mount has been gone at worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Loss {
    /// A few files, or others have taken their place.
    Slight,
    Part,
    /// Over half of the files, or they have begun to come back.
    Most,
}

impl Loss {
    fn of(difference: &Difference) -> Loss {
        let shortfall = difference.shortfall();
        let is_rewritten = difference.written.len() > FEW_FILES.max(difference.on_air / 2);
        if shortfall > 1 && 2 * shortfall > difference.on_air {
            Loss::Most
        } else if shortfall > FEW_FILES || (shortfall > 0 && is_rewritten) {
            Loss::Part
        } else {
            Loss::Slight
        }
    }

    /// The quiet that ends a hold.
    fn patience(self) -> Duration {
        Duration::from_secs(match self {
            Loss::Slight => 2,
            Loss::Part => 8,
            Loss::Most => 20,
        })
    }

    /// How long a hold lasts while files are written and none of the missing ones comes back.
    fn endurance(self) -> Duration {
        Duration::from_secs(match self {
            Loss::Slight => 10,
            Loss::Part => 30,
            Loss::Most => 60,
        })
    }
}

/// The wait for one mount.
pub(super) struct Hold {
    began: Instant,
    loss: Loss,
    /// When a file was last written for the first time in this hold, or the last progress if that is later.
    last_sign: Instant,
    /// When a missing file last came back, or a large one grew.
    last_progress: Instant,
    /// The longest time between two signs. `None` until there has been a sign.
    longest_gap: Option<Duration>,
    /// Each counts as a sign once, so that a file which always changes holds nothing up.
    written: HashSet<u64>,
    fewest_missing: usize,
    most_found: usize,
    bytes: u64,
}

impl Hold {
    /// Whether a mount that has changed so may be in the middle of a rebuild.
    pub(super) fn is_needed(difference: &Difference) -> bool {
        let is_by_hand = Loss::of(difference) == Loss::Slight
            && difference.added() == 0
            && difference.written.len() <= FEW_FILES;
        difference.missing > 0 && !is_by_hand
    }

    /// `bytes` is the size of the mount's files together, and `changed` is when the mount last changed.
    pub(super) fn begin(difference: &Difference, bytes: u64, changed: Instant) -> Hold {
        Hold {
            began: changed,
            loss: Loss::of(difference),
            last_sign: changed,
            last_progress: changed,
            longest_gap: None,
            written: difference.written.iter().copied().collect(),
            fewest_missing: difference.missing,
            most_found: difference.found,
            bytes,
        }
    }

    /// Whether the mount has files left, and nothing has happened in it since the hold began.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.most_found > 0 && self.longest_gap.is_none()
    }

    /// Takes a further look at the mount.
    pub(super) fn note(&mut self, difference: &Difference, bytes: u64, now: Instant) {
        let is_emptied_again = difference.found + FEW_FILES < self.most_found
            || (difference.found == 0 && self.most_found > 0);
        if is_emptied_again {
            self.written.clear();
            self.fewest_missing = difference.missing;
            self.most_found = difference.found;
        }
        let has_returns = difference.missing < self.fewest_missing;
        let loss = if has_returns {
            Loss::Most
        } else {
            Loss::of(difference)
        };
        self.loss = self.loss.max(loss);
        let has_grown = bytes.saturating_sub(self.bytes) >= GROWTH_BYTES;
        let is_progress = is_emptied_again || has_returns || (has_grown && self.loss == Loss::Most);
        let written_before = self.written.len();
        self.written.extend(&difference.written);
        if is_progress {
            self.last_progress = now;
        }
        if is_progress || has_grown || self.written.len() > written_before {
            // The pause before the first file says nothing of the pace after it.
            let gap = now.saturating_duration_since(self.last_sign);
            let longest = self.longest_gap.map(|longest| longest.max(gap));
            self.longest_gap = Some(longest.unwrap_or_default());
            self.last_sign = now;
        }
        self.fewest_missing = self.fewest_missing.min(difference.missing);
        self.most_found = self.most_found.max(difference.found);
        self.bytes = bytes;
    }

    /// Whether the mount should now go on air as it is.
    pub(super) fn is_over(&self, difference: &Difference, now: Instant) -> bool {
        let since = |then| now.saturating_duration_since(then);
        since(self.last_sign) >= self.patience(difference)
            || since(self.last_progress) >= self.loss.endurance()
            || since(self.began) >= LONGEST_HOLD
    }

    fn patience(&self, difference: &Difference) -> Duration {
        let usual = if difference.missing == 0 {
            SETTLING
        } else if difference.found == 0 && self.loss == Loss::Most {
            EMPTY
        } else if 10 * difference.shortfall() <= difference.on_air {
            self.loss.patience().min(NEARLY_WHOLE)
        } else {
            self.loss.patience()
        };
        let by_pace = 2 * self.longest_gap.unwrap_or_default();
        usual.max(by_pace.min(Loss::Most.patience()))
    }
}
