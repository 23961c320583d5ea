//! Reading the `--popularity` files, and remembering which have been read before.

use std::path::{Path, PathBuf};

use anyhow::Context;
use bdisk_daemon::log::is_news;
use bdisk_daemon::runtime::is_service;
use bdisk_daemon::state::{StateDir, StateFile, Stored};
use bdisk_trace::Popularity;
use tracing::{info, warn};

use crate::options::Options;

/// The `--popularity` files of the last run, each quoted on a line.
const LOGS: StateFile = StateFile {
    name: "logs",
    format: 1,
};

/// A log that is missing may be a mistyped name, unless an earlier run has read it.
pub(crate) fn read_at_start(options: &Options, state: &StateDir) -> anyhow::Result<Popularity> {
    let files = &options.site.popularity;
    let name_of = |file: &PathBuf| format!("{file:?}\n");
    let known = match state.read(LOGS)? {
        Stored::Body(body) => String::from_utf8_lossy(&body).into_owned(),
        Stored::Missing | Stored::Damaged => String::new(),
    };
    let (rotated, present): (Vec<_>, Vec<_>) = files.iter().cloned().partition(|file| {
        !file.exists() && file != Path::new("-") && (is_service() || known.contains(&name_of(file)))
    });
    for file in rotated {
        warn!(
            "--popularity {} is missing; going on without it until it is back",
            file.display()
        );
    }
    let popularity = read_files(&present, options)?;
    let names: String = files.iter().map(name_of).collect();
    if names != known
        && let Err(error) = state.write(LOGS, names.as_bytes())
    {
        warn!("{error:#}");
    }
    Ok(popularity)
}

pub(crate) fn read(options: &Options) -> anyhow::Result<Popularity> {
    read_files(&options.site.popularity, options)
}

fn read_files(files: &[PathBuf], options: &Options) -> anyhow::Result<Popularity> {
    let popularity =
        Popularity::read_as(files, &options.reading).context("cannot use --popularity")?;
    for source in popularity
        .sources()
        .iter()
        .filter(|source| is_news(&source.to_string()))
    {
        if source.skipped() > 0 {
            warn!("{source}")
        } else {
            info!("{source}")
        }
    }
    Ok(popularity)
}
