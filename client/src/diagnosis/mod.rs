//! Why reception fails or is poor, and what to do about it. `bdclient doctor` and the status page both say what is found here.
//!
//! A [`Hearing`] counts packets by who sent them, and [`Hearing::findings`] judges the counts. Neither does any IO.
//! If no broadcast is heard at all, [`silence`] asks the kernel why.

mod hearing;
mod kernel;
mod passage;
pub(crate) mod silence;
mod stream;
#[cfg(test)]
mod tests;
mod verdict;

use serde::Serialize;

pub(crate) use hearing::Hearing;
pub(crate) use kernel::rp_filter_drops;
pub(crate) use stream::Stream;
pub(crate) use verdict::{Circumstances, SocketBuffer};

/// What is wrong. `/status.json` gives these names, so they must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Code {
    NothingHeard,
    LinkDown,
    WrongInterface,
    WrongSource,
    RpFilter,
    WrongKey,
    WrongSecret,
    MissingSecret,
    NeedlessSecret,
    FormatVersion,
    DamagedPackets,
    OlderDirectory,
    LargePacketsBlocked,
    PagesBlocked,
    DirectoryBlocked,
    SmallBuffer,
    HeavyLoss,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Severity {
    /// The site would never come whole.
    Problem,
    /// The site comes, but later than it could.
    Warning,
}

/// One thing that is wrong, in words for the operator.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Finding {
    pub(crate) code: Code,
    pub(crate) severity: Severity,
    pub(crate) cause: String,
    pub(crate) remedy: String,
}

impl Finding {
    fn problem(code: Code, cause: impl Into<String>, remedy: impl Into<String>) -> Finding {
        Finding {
            code,
            severity: Severity::Problem,
            cause: cause.into(),
            remedy: remedy.into(),
        }
    }

    fn warning(code: Code, cause: impl Into<String>, remedy: impl Into<String>) -> Finding {
        Finding {
            severity: Severity::Warning,
            ..Finding::problem(code, cause, remedy)
        }
    }
}
