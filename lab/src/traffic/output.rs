//! Results on stdout and remarks on stderr.

use std::fmt::{self, Display};
use std::io::Write;

use bdisk_trace::Source;
use clap::builder::BoolishValueParser;
use serde::Serialize;

/// The flags that every command has.
#[derive(clap::Args)]
pub(crate) struct Output {
    /// Print one JSON object instead of a table
    #[arg(long, env = "BDLAB_JSON", value_parser = BoolishValueParser::new())]
    json: bool,
    /// Seeds whatever the command draws at random
    #[arg(long, env = "BDLAB_SEED", value_name = "N", default_value_t = 1)]
    pub(crate) seed: u64,
}

impl Output {
    pub(crate) fn print(&self, result: &(impl Serialize + Display)) -> anyhow::Result<()> {
        if self.json {
            bdisk_daemon::exit::print(serde_json::to_string(result)?)
        } else {
            bdisk_daemon::exit::print(result.to_string().trim_end())
        }
    }
}

/// One line of a table of labels and values.
pub(crate) fn row(f: &mut fmt::Formatter<'_>, label: &str, value: impl Display) -> fmt::Result {
    writeln!(f, "{label:<16} {value}")
}

pub(crate) fn remark(text: impl Display) {
    // With stderr gone there is nobody left to tell.
    let _ = writeln!(std::io::stderr(), "bdlab: {text}");
}

/// Tells of skipped lines, and of whatever the reader had to assume.
pub(crate) fn remark_on(sources: &[Source]) {
    (sources.iter().filter(|source| source.has_remarks())).for_each(remark);
}
