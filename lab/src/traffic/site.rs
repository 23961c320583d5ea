//! `bdlab site`: writes a stand-in site, of bytes that do not compress.

use std::ffi::OsStr;
use std::fmt;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use bdisk_daemon::units::{parse_size, show_size};
use bdisk_trace::{Summary, printable};
use rand::rngs::ChaCha8Rng;
use rand::{Rng, SeedableRng};
use serde::Serialize;

use super::choice::Filter;
use super::output::{Output, remark, remark_on, row};
use super::stand_in::StandIn;

const CHUNK_BYTES: u64 = 64 * 1024;

#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Example: bdlab site access.log --out stand-in")]
pub(crate) struct Args {
    /// Access logs; - is stdin
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,
    /// A new or empty folder
    #[arg(long, env = "BDLAB_OUT", value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    filter: Filter,
    /// Write nothing if the site would be larger than this
    #[arg(
        long,
        env = "BDLAB_MAX_TOTAL",
        value_name = "SIZE",
        default_value = "10GB"
    )]
    #[arg(value_parser = parse_size)]
    max_total: u64,
    #[command(flatten)]
    reading: bdisk_trace::Reading,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Written {
    files: usize,
    bytes: u64,
    paths_left_out: usize,
}

pub(super) fn run(args: &Args) -> anyhow::Result<()> {
    // Noise must never end up in, or on top of, a real site.
    ensure!(
        !fs::read_dir(&args.out).is_ok_and(|mut entries| entries.next().is_some()),
        "--out {} is not empty; remove it or name a new folder",
        args.out.display()
    );
    let summary = Summary::read_as(&args.logs, &args.reading)?;
    remark_on(summary.sources());
    let site = StandIn::of(summary.objects(), &args.filter);
    remark_on_gaps(&site);
    ensure!(
        !site.files.is_empty(),
        "the logs name no file: that takes a GET answered with 200 or 304, \
         which --only-200 and --max-size let through"
    );
    let bytes = (site.files.values().flatten()).fold(0u64, |sum, &size| sum.saturating_add(size));
    ensure!(
        bytes <= args.max_total,
        "the site would take {}; leave out large files with --max-size, or raise --max-total",
        show_size(bytes)
    );

    let mut noise = ChaCha8Rng::seed_from_u64(args.output.seed);
    for (path, size) in &site.files {
        let file = args.out.join(OsStr::from_bytes(path.as_bytes()));
        write_noise(&file, size.unwrap_or(0), &mut noise)
            .with_context(|| format!("cannot write {path} in {}", args.out.display()))?;
    }
    args.output.print(&Written {
        files: site.files.len(),
        bytes,
        paths_left_out: site.left_out.len(),
    })
}

fn remark_on_gaps(site: &StandIn<'_>) {
    if let Some(first) = site.left_out.first() {
        remark(format_args!(
            "left out {} paths that no broadcast file can have, such as {}",
            site.left_out.len(),
            printable(first)
        ));
    }
    let mut without_size = site.files.iter().filter(|(_, size)| size.is_none());
    if let Some((first, _)) = without_size.next() {
        let count = 1 + without_size.count();
        remark(format_args!(
            "{count} files are empty because no size was logged for them, such as {first}"
        ));
    }
}

fn write_noise(path: &Path, size: u64, noise: &mut ChaCha8Rng) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let mut file = File::create_new(path)?;
    let mut chunk = Vec::new();
    let mut left = size;
    while left > 0 {
        chunk.resize(left.min(CHUNK_BYTES) as usize, 0);
        noise.fill_bytes(&mut chunk);
        file.write_all(&chunk)?;
        left -= chunk.len() as u64;
    }
    Ok(())
}

impl fmt::Display for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        row(f, "files", self.files)?;
        let size = show_size(self.bytes);
        row(f, "bytes", format_args!("{} ({size})", self.bytes))
    }
}
