//! How fast logs are read, and in how much memory.
//!
//! `cargo bench -p bdisk-trace` makes its own logs; `cargo bench -p bdisk-trace -- /path/to/LOG`
//! reads yours. Each log is read by a process of its own, so that the peak memory is its own.

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use bdisk_trace::Popularity;
use flate2::Compression;
use flate2::write::GzEncoder;
use jiff::Timestamp;

const RUNS: usize = 5;
const ONE_LOG: &str = "--one";
const AGENT: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0";

/// The format, the lines and the distinct paths.
const CASES: [(&str, u64, u64); 9] = [
    ("common", 200_000, 5_000),
    ("common", 2_000_000, 5_000),
    ("common", 2_000_000, 500_000),
    ("combined", 500_000, 5_000),
    ("combined.gz", 500_000, 5_000),
    ("w3c", 500_000, 5_000),
    ("csv", 500_000, 5_000),
    ("squid", 500_000, 5_000),
    ("json", 500_000, 5_000),
];

fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<_> = std::env::args_os()
        .skip(1)
        .filter(|arg| arg != "--bench")
        .collect();
    if let [flag, log] = &args[..]
        && flag == ONE_LOG
    {
        return measure(log.into());
    }
    println!(
        "{:<16} {:>9} {:>8} {:>11} {:>9}",
        "log", "lines", "paths", "lines/s", "peak MiB"
    );
    if !args.is_empty() {
        return args.iter().try_for_each(|log| measure_apart(log.as_ref()));
    }
    let folder = tempfile::tempdir()?;
    for (format, lines, paths) in CASES {
        let log = folder.path().join(format);
        let file = File::create(&log)?;
        match format.strip_suffix(".gz") {
            Some(format) => {
                write_log(
                    GzEncoder::new(file, Compression::default()),
                    format,
                    lines,
                    paths,
                )?;
            }
            None => write_log(file, format, lines, paths)?,
        }
        measure_apart(&log)?;
        fs::remove_file(log)?;
    }
    Ok(())
}

fn measure_apart(log: &Path) -> Result<(), Box<dyn Error>> {
    let status = Command::new(std::env::current_exe()?)
        .arg(ONE_LOG)
        .arg(log)
        .status()?;
    Ok(status
        .success()
        .then_some(())
        .ok_or("the log was not read")?)
}

fn measure(log: PathBuf) -> Result<(), Box<dyn Error>> {
    let (mut best, mut lines, mut paths) = (Duration::MAX, 0, 0);
    for _ in 0..RUNS {
        let start = Instant::now();
        let popularity = Popularity::read(std::slice::from_ref(&log)).map_err(|e| e.to_string())?;
        best = best.min(start.elapsed());
        lines = popularity.sources()[0].lines_read();
        paths = popularity.requests().count();
    }
    println!(
        "{:<16} {lines:>9} {paths:>8} {:>11.0} {:>9.1}",
        log.file_name().unwrap_or_default().display().to_string(),
        lines as f64 / best.as_secs_f64(),
        peak_kib().ok_or("no VmHWM in /proc/self/status")? / 1024.0
    );
    Ok(())
}

fn peak_kib() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let (_, rest) = status.split_once("VmHWM:")?;
    rest.split_whitespace().next()?.parse().ok()
}

/// No two lines share a second, which is the slow case.
fn write_log(out: impl Write, format: &str, lines: u64, paths: u64) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    match format {
        "w3c" => writeln!(
            out,
            "#Fields: date time c-ip cs-method cs-uri-stem cs-uri-query sc-status sc-bytes"
        )?,
        "csv" => writeln!(out, "time,client,method,url,status,bytes")?,
        _ => {}
    }
    for line in 0..lines {
        // A prime stride visits every path, out of order.
        let number = line * 104_729 % paths;
        let path = format!("/section-{}/article-{number}.html", number % 40);
        let visitor = format!("10.0.{}.{}", line % 251, line % 241);
        let size = 500 + number * 37 % 90_000;
        let unix = 1_700_000_000 + line as i64;
        let time = Timestamp::from_second(unix).map_err(io::Error::other)?;
        let common = || {
            let time = time.strftime("%d/%b/%Y:%H:%M:%S +0000");
            format!("{visitor} - - [{time}] \"GET {path} HTTP/1.1\" 200 {size}")
        };
        match format {
            "common" => writeln!(out, "{}", common()),
            "combined" => writeln!(out, "{} \"https://site.example/\" \"{AGENT}\"", common()),
            "w3c" => writeln!(
                out,
                "{} {visitor} GET {path} - 200 {size}",
                time.strftime("%F %T")
            ),
            "csv" => writeln!(out, "{time},{visitor},GET,{path},200,{size}"),
            "squid" => writeln!(
                out,
                "{unix}.250 12 {visitor} TCP_MISS/200 {size} GET http://site.example{path} - \
                 HIER_DIRECT/10.1.0.1 text/html"
            ),
            _ => writeln!(
                out,
                r#"{{"ts":{unix}.25,"request":{{"client_ip":"{visitor}","method":"GET","uri":"{path}","headers":{{"User-Agent":["{AGENT}"]}}}},"size":{size},"status":200}}"#
            ),
        }?;
    }
    out.flush()
}
