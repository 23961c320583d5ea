//! `bdlab cut`: the chosen requests as a log of their own, to plan from one half and measure on
//! the other.

use std::fmt;
use std::fs::File;
use std::io::BufWriter;
use std::path::PathBuf;

use anyhow::Context;
use bdisk_daemon::units::show_seconds;
use serde::Serialize;

use super::choice::Choice;
use super::output::{Output, row};

#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Example: bdlab cut --trace access.log --half first --out first.log")]
pub(crate) struct Args {
    #[command(flatten)]
    choice: Choice,
    /// A new file, for a log in the Common Log Format
    #[arg(long, env = "BDLAB_OUT", value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Written {
    requests: usize,
    span_seconds: f64,
}

pub(super) fn run(args: &Args) -> anyhow::Result<()> {
    let trace = args.choice.read()?;
    // A slip must not overwrite the log itself.
    File::create_new(&args.out)
        .and_then(|file| trace.write_log(BufWriter::new(file)))
        .with_context(|| format!("cannot write a new file at --out {}", args.out.display()))?;
    let last = trace.requests().last();
    args.output.print(&Written {
        requests: trace.requests().len(),
        span_seconds: last.map_or(0.0, |request| request.at.as_secs_f64()),
    })
}

impl fmt::Display for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        row(f, "requests", self.requests)?;
        row(f, "span", show_seconds(self.span_seconds))
    }
}
