//! `bdlab stats`: what some logs hold.

use std::cmp::Reverse;
use std::fmt;
use std::path::PathBuf;

use bdisk_daemon::units::show_size;
use bdisk_trace::{Source, Summary, printable};
use serde::Serialize;

use super::output::{Output, remark_on, row};

#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Example: bdlab stats access.log access.log.*.gz")]
pub(crate) struct Args {
    /// Access logs or path,weight tables; - is stdin
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,
    /// How many of the most wanted paths to list
    #[arg(long, env = "BDLAB_TOP", value_name = "N", default_value_t = 10)]
    top: usize,
    #[command(flatten)]
    reading: bdisk_trace::Reading,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Stats {
    format: String,
    requests: u64,
    usable: u64,
    paths: usize,
    skipped: u64,
    /// Absent where there are too many to count.
    visitors: Option<usize>,
    logged_bytes: u64,
    path_bytes: u64,
    first_time: Option<String>,
    last_time: Option<String>,
    top: Vec<Wanted>,
}

#[derive(Serialize)]
struct Wanted {
    path: String,
    requests: u64,
    weight: f64,
    bytes: Option<u64>,
}

pub(super) fn run(args: &Args) -> anyhow::Result<()> {
    let summary = Summary::read_as(&args.logs, &args.reading)?;
    remark_on(summary.sources());
    let sizes = summary.objects().filter_map(|(_, object)| object.size);
    args.output.print(&Stats {
        format: formats(summary.sources()),
        requests: summary.requests(),
        usable: summary.usable(),
        paths: summary.objects().len(),
        skipped: summary.sources().iter().map(Source::skipped).sum(),
        visitors: summary.visitors(),
        logged_bytes: summary.logged_bytes(),
        path_bytes: sizes.fold(0, u64::saturating_add),
        first_time: summary.span().map(|(first, _)| first.to_string()),
        last_time: summary.span().map(|(_, last)| last.to_string()),
        top: most_wanted(&summary, args.top),
    })
}

fn formats(sources: &[Source]) -> String {
    let mut names = Vec::new();
    for name in sources.iter().flat_map(Source::formats) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    if names.is_empty() {
        names.push("empty");
    }
    names.join("+")
}

fn most_wanted(summary: &Summary, count: usize) -> Vec<Wanted> {
    let mut objects: Vec<_> = summary.objects().collect();
    // A weight is never negative, so its bits sort as it does.
    objects.sort_by_key(|(_, object)| Reverse((object.requests, object.weight.to_bits())));
    (objects.into_iter().take(count))
        .map(|(path, object)| Wanted {
            path: printable(path),
            requests: object.requests,
            weight: object.weight,
            bytes: object.size,
        })
        .collect()
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        row(f, "format", &self.format)?;
        row(f, "requests", self.requests)?;
        row(
            f,
            "usable",
            format_args!("{} (GET with 200 or 304)", self.usable),
        )?;
        row(
            f,
            "paths",
            format_args!("{} ({})", self.paths, show_size(self.path_bytes)),
        )?;
        row(f, "skipped lines", self.skipped)?;
        match self.visitors {
            Some(visitors) => row(f, "visitors", visitors)?,
            None => row(f, "visitors", "too many to count")?,
        }
        row(f, "bytes sent", show_size(self.logged_bytes))?;
        if let (Some(first), Some(last)) = (&self.first_time, &self.last_time) {
            row(f, "time", format_args!("{first} to {last}"))?;
        }
        if !self.top.is_empty() {
            let measure = if self.usable > 0 {
                "requests"
            } else {
                "weight"
            };
            writeln!(f, "\n{measure:>10} {:>10}  path", "size")?;
        }
        for wanted in &self.top {
            let amount = match wanted.requests {
                0 => wanted.weight,
                requests => requests as f64,
            };
            let size = wanted.bytes.map_or("-".into(), show_size);
            writeln!(f, "{amount:>10} {size:>10}  {}", wanted.path)?;
        }
        Ok(())
    }
}
