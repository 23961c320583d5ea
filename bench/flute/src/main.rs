//! Measures how long cold FLUTE receivers wait for a web site, as a yardstick for bdisk.
//!
//! `flute-wait DIR --rate-bits 256000 --loss 0.05 --seed 1` prints one JSON object: for each
//! tuning, the mean wait for a uniformly random file and the mean time until the whole site is
//! complete, then the best of each. The two bests usually come from different tunings.
//!
//! # Method
//!
//! The `flute` crate's sender feeds its receivers in virtual time, with no sockets. The rate
//! counts 28 bytes of IP and UDP headers a packet, and the MTU is 1500. Each receiver joins at a
//! random moment, loses packets independently, keeps every file it hears, and has each one
//! compared with what was sent. Decoding takes no virtual time. The crate lists its file table in
//! hash order, so the table's size, and with it the figures, vary a little even for one seed.
//!
//! # Tuning
//!
//! - Files are gzipped at level 9, once and outside the crate, which would use level 6 and inflate
//!   the site again for every receiver. That each inflates to its file is checked on loading.
//! - The file table is gzipped, has repair of its own, takes 2% of the link and never expires.
//!   It carries no MD5 sums and one content type for all files.
//! - Data packets have the shortest header, 16 bytes. Each file is one source block, with its
//!   symbol length chosen to leave almost no padding.
//! - Receivers never time out, so symbols add up across airings, and they keep the packets that
//!   they hear before the table.
//! - The schedule is flat, or gives each file a repeat interval proportional to the square root
//!   of its size on the wire, which is the best rule for uniform requests.
//! - Under loss, the codes are none, Reed-Solomon and RaptorQ. Repair is either a share of each
//!   file, or fitted: each file gets the symbol length and repair count that minimise its bytes
//!   plus the expected cost of needing another airing. The crate's older Raptor code is left
//!   out, as it needs more symbols than either.

mod broadcast;
mod coding;
mod link;
mod listener;
mod measure;
mod options;
mod site;
mod variant;

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow};
use serde_json::json;

use crate::options::{Options, USAGE};

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("flute-wait: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<()> {
    let arguments = std::env::args_os()
        .skip(1)
        .map(|argument| {
            argument
                .into_string()
                .map_err(|text| anyhow!("{text:?} is not UTF-8"))
        })
        .collect::<Result<Vec<_>>>()?;
    if arguments
        .iter()
        .any(|argument| argument == "--help" || argument == "-h")
    {
        return Ok(writeln!(std::io::stdout(), "{USAGE}")?);
    }
    let Options { folder, link, seed } = Options::parse(arguments)?;
    let files = site::load(&folder)?;
    let gzip_bytes = files.iter().map(|file| file.gzip.len()).sum();

    let mut variants = Vec::new();
    let (mut best_mean_wait, mut best_whole_site) = (f64::INFINITY, f64::INFINITY);
    for variant in variant::candidates(gzip_bytes, link.loss) {
        let name = &variant.name;
        let result = measure::measure(&files, &variant, link, seed).context(name.clone())?;
        let (mean_wait, whole_site) = (result.mean_wait.mean(), result.whole_site.mean());
        eprintln!("{name}: {mean_wait:.1} s for a file, {whole_site:.1} s for the site");
        best_mean_wait = best_mean_wait.min(mean_wait);
        best_whole_site = best_whole_site.min(whole_site);
        variants.push(json!({
            "name": name,
            "cycle_bytes": result.cycle_bytes,
            "table_share": result.table_share,
            "receivers": result.mean_wait.count(),
            "mean_wait_seconds": mean_wait,
            "mean_wait_standard_error_seconds": result.mean_wait.standard_error(),
            "whole_site_seconds": whole_site,
            "whole_site_standard_error_seconds": result.whole_site.standard_error(),
        }));
    }
    let report = json!({
        "files": files.len(),
        "gzip_bytes": gzip_bytes,
        "variants": variants,
        "best_mean_wait_seconds": best_mean_wait,
        "best_whole_site_seconds": best_whole_site,
    });
    Ok(writeln!(std::io::stdout(), "{report:#}")?)
}
