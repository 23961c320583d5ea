//! `bdclient doctor`: what can be heard, or the likely reason that nothing can.

mod elsewhere;
mod listen;

use std::time::Duration;

use anyhow::bail;
use bdisk_daemon::exit::{WrongCall, print};
use bdisk_daemon::net::Membership;
use bdisk_daemon::secret;
use bdisk_protocol::Secret;
use bdisk_protocol::packet::WIRE_VERSION;

use crate::diagnosis::silence::{self, Elsewhere};
use crate::diagnosis::{Circumstances, Finding, Severity, Stream, rp_filter_drops};
use crate::options::Tuning;
use crate::store::{directories, keys};
pub(crate) use elsewhere::Search;
use elsewhere::heard_elsewhere;
use listen::listen;

/// The doctor listens up to this many times `--duration` while the directory or some packets have not come.
const MAX_DURATIONS: u32 = 5;

/// The report. Reception would fail if it has a problem.
#[derive(Default)]
struct Report {
    lines: Vec<String>,
    has_problem: bool,
}

impl Report {
    fn say(&mut self, label: &str, text: impl AsRef<str>) {
        self.lines.push(format!("{label:<8} {}", text.as_ref()));
    }

    fn add(&mut self, finding: Finding) {
        match finding.severity {
            Severity::Problem => {
                self.has_problem = true;
                self.say("problem", finding.cause);
            }
            Severity::Warning => self.say("warning", finding.cause),
        }
        self.say("remedy", finding.remedy);
    }
}

/// Listens for about `duration` and prints the findings. It fails if reception would.
pub(crate) fn run(tuning: &Tuning, duration: Duration) -> anyhow::Result<()> {
    let secret = secret::read(tuning.secret_file.as_deref())?;
    let mut report = Report::default();
    match tuning.membership() {
        Ok(membership) => examine(membership, tuning, secret.as_ref(), duration, &mut report)?,
        Err(error) if error.is::<WrongCall>() => return Err(error),
        Err(error) => {
            let elsewhere = Elsewhere::Searched(heard_elsewhere(tuning, secret.as_ref(), duration));
            report.add(silence::without_socket(format!("{error:#}"), &elsewhere));
        }
    }
    if !report.has_problem {
        report.say("ok", "a client with these settings will receive the site");
    }
    print(report.lines.join("\n"))?;
    if report.has_problem {
        bail!("reception would fail");
    }
    Ok(())
}

/// Listens where a client would, and reports what is heard and what would keep the client from receiving the site.
fn examine(
    membership: Membership,
    tuning: &Tuning,
    secret: Option<&Secret>,
    duration: Duration,
    report: &mut Report,
) -> anyhow::Result<()> {
    let state = tuning.state()?;
    let trusted = keys::trusted(&tuning.trust, &state, tuning.group)?;
    let seconds = duration.as_secs_f64();
    print(format!("listening to {membership} for {seconds} s"))?;
    let filtered_before = rp_filter_drops();
    let max_time = MAX_DURATIONS * duration;
    let heard = listen(membership.clone(), &trusted, secret, duration, max_time)?;
    let was_filtered = rp_filter_drops() > filtered_before;
    let circumstances = Circumstances {
        floor: directories::load(&state, &trusted)?.floor,
        buffer: Some(heard.buffer),
    };
    let Some(findings) = heard.hearing.findings(&circumstances) else {
        let elsewhere = Elsewhere::Searched(heard_elsewhere(tuning, secret, duration));
        report.say("heard", "nothing");
        report.add(silence::on_socket(&membership, was_filtered, &elsewhere));
        return Ok(());
    };
    let streams = heard.hearing.streams();
    for stream in streams {
        report.say("heard", describe(stream));
    }
    if heard.has_directory {
        report.say("heard", "the whole directory");
    }
    let servers = streams.iter().filter(|stream| stream.kind.is_ok());
    if trusted.is_empty() && servers.count() > 1 {
        report.say("warning", "several servers use this group, and a client would follow the first it hears; choose with --trust");
    }
    for finding in findings {
        report.add(finding);
    }
    if !heard.has_directory && !report.has_problem {
        report.say("note", "the directory takes longer than this to come whole; a longer --duration checks all of it");
    }
    Ok(())
}

/// The line of the report for one stream.
fn describe(stream: &Stream) -> String {
    let sender = stream
        .sender
        .map_or("a sender".into(), |sender| sender.to_string());
    let rate = stream
        .rate()
        .map_or(String::new(), |rate| format!(" at {rate}"));
    let start = format!("{sender}: {} packets{rate}", stream.packets);
    if let Err(fault) = stream.kind {
        return format!("{start}, each dropped because {fault}");
    }
    let beacon = match stream.key.zip(stream.announced()) {
        Some((key, version)) => format!("directory {version}, key {key}"),
        None => "no beacon yet".into(),
    };
    let percent = 100.0 * stream.loss().share();
    format!("{start}, {percent:.1}% lost, format version {WIRE_VERSION}, {beacon}")
}
