//! `bdclient doctor`: what can be heard, or the likely reason that nothing can.

mod kernel;
mod listen;
mod passage;

use std::net::IpAddr;
use std::time::Duration;

use anyhow::bail;
use bdisk_daemon::exit::{WrongCall, print};
use bdisk_daemon::net::{Interface, Membership};
use bdisk_daemon::secret;
use bdisk_protocol::packet::{BadPacket, WIRE_VERSION};
use bdisk_protocol::{PublicKey, Secret};

use crate::link::udp::buffer_needed;
use crate::options::Tuning;
use crate::store::{directories, keys};
use listen::{Announced, Hearing, Stream, listen};

/// More loss than this gets a warning. A server's repair covers 1% unless it is told otherwise.
const NOTABLE_LOSS: f64 = 0.02;
/// The doctor listens up to this many times `--duration` while the directory or some packets have not come.
const MAX_DURATIONS: u32 = 5;
/// After silence, the doctor listens on this many interfaces at once, for this long.
const MAX_OTHER_INTERFACES: usize = 32;
const MAX_TIME_ELSEWHERE: Duration = Duration::from_secs(2);

/// The report. Reception would fail if it has a problem.
#[derive(Default)]
struct Findings {
    lines: Vec<String>,
    has_problem: bool,
}

impl Findings {
    fn say(&mut self, label: &str, text: impl AsRef<str>) {
        self.lines.push(format!("{label:<8} {}", text.as_ref()));
    }

    fn problem(&mut self, cause: impl AsRef<str>, remedy: impl AsRef<str>) {
        self.has_problem = true;
        self.say("problem", cause);
        self.say("remedy", remedy);
    }
}

/// A broadcast that is heard on some interface, which need not be the chosen one.
struct Sighting {
    interface: Interface,
    sender: Option<IpAddr>,
}

/// Listens for about `duration` and prints the findings. It fails if reception would.
pub(crate) fn run(tuning: &Tuning, duration: Duration) -> anyhow::Result<()> {
    let secret = secret::read(tuning.secret_file.as_deref())?;
    let mut findings = Findings::default();
    let chosen = match tuning.membership() {
        Err(error) if error.is::<WrongCall>() => return Err(error),
        chosen => chosen,
    };
    let filtered_before = kernel::rp_filter_drops();
    let mut hearing = None;
    if let Ok(membership) = &chosen {
        print(format!(
            "listening to {membership} for {} s",
            duration.as_secs_f64()
        ))?;
        let max_time = MAX_DURATIONS * duration;
        hearing = Some(listen(
            membership.clone(),
            secret.as_ref(),
            duration,
            max_time,
        )?);
    }
    let was_filtered = kernel::rp_filter_drops() > filtered_before;
    match hearing {
        Some(hearing) if hearing.streams.iter().any(Stream::is_broadcast) => {
            judge(&hearing, tuning, &mut findings)?;
        }
        _ => {
            let elsewhere = heard_elsewhere(tuning, secret.as_ref(), duration);
            explain_silence(chosen, was_filtered, &elsewhere, &mut findings);
        }
    }
    if !findings.has_problem {
        findings.say("ok", "a client with these settings will receive the site");
    }
    print(findings.lines.join("\n"))?;
    if findings.has_problem {
        bail!("reception would fail");
    }
    Ok(())
}

/// The interfaces on which the group carries a broadcast from any sender.
fn heard_elsewhere(tuning: &Tuning, secret: Option<&Secret>, duration: Duration) -> Vec<Sighting> {
    let group = tuning.group;
    if !group.ip().is_multicast() {
        return Vec::new();
    }
    let duration = duration.min(MAX_TIME_ELSEWHERE);
    let hear = |interface: Interface| {
        let membership = Membership {
            group,
            interface: Some(interface.clone()),
            source: None,
        };
        let hearing = listen(membership, secret, duration, duration).ok()?;
        let stream = hearing.streams.into_iter().find(Stream::is_broadcast)?;
        Some(Sighting {
            interface,
            sender: stream.sender,
        })
    };
    std::thread::scope(|threads| {
        let listeners: Vec<_> = Interface::all(group)
            .into_iter()
            .take(MAX_OTHER_INTERFACES)
            .map(|interface| threads.spawn(|| hear(interface)))
            .collect();
        listeners
            .into_iter()
            .filter_map(|listener| listener.join().ok()?)
            .collect()
    })
}

/// Names the likeliest reason that no broadcast was heard. `was_filtered` says whether the kernel's
/// reverse-path filter dropped packets meanwhile.
fn explain_silence(
    chosen: anyhow::Result<Membership>,
    was_filtered: bool,
    elsewhere: &[Sighting],
    findings: &mut Findings,
) {
    let other = elsewhere.first().map(|sighting| sighting.interface.name());
    let membership = match chosen {
        Ok(membership) => membership,
        Err(error) => {
            let remedy = other.map_or("give --interface, or add a route".into(), |name| {
                format!("give --interface {name}, where the broadcast is heard")
            });
            return findings.problem(format!("{error:#}"), remedy);
        }
    };
    findings.say("heard", "nothing");
    let name = membership.interface.as_ref().map_or("all", Interface::name);
    let here = elsewhere
        .iter()
        .find(|sighting| sighting.interface.name() == name);
    let is_down = membership
        .interface
        .as_ref()
        .is_some_and(|interface| !interface.is_up());
    if let Some(sender) = here.and_then(|sighting| sighting.sender)
        && let Some(source) = membership.source
        && sender != source
    {
        findings.problem(
            format!("wrong source: the broadcast comes from {sender}, not {source}"),
            format!("give --source {sender}"),
        );
    } else if here.is_none()
        && let Some(other) = other
    {
        findings.problem(
            format!("wrong interface: the broadcast is on {other}, not {name}"),
            format!("give --interface {other}"),
        );
    } else if is_down {
        findings.problem(
            format!("{name} is down, or has no carrier"),
            format!("check the cable, and `ip link set {name} up`"),
        );
    } else if was_filtered {
        let mode = kernel::rp_filter(name);
        findings.problem(
            format!("rp_filter (mode {mode}) is dropping packets, as no route leads back to their sender through {name}"),
            format!("add a route to the server through {name}, or `sysctl net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.{name}.rp_filter=0`"),
        );
    } else {
        findings.problem(
            format!("no broadcast reaches this host on {}", membership.group),
            "check that bdserve is sending to this --group, its --ttl if a router is in between, the firewall, and that a snooping switch has an IGMP querier",
        );
    }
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
    match (stream.kind, stream.beacon) {
        (Err(fault), _) => format!("{start}, each dropped because {fault}"),
        (Ok(_), beacon) => {
            let beacon = beacon.map_or("no beacon yet".into(), |Announced { key, version }| {
                format!("directory {version}, key {key}")
            });
            format!(
                "{start}, {:.1}% lost, format version {WIRE_VERSION}, {beacon}",
                100.0 * stream.loss()
            )
        }
    }
}

/// Says what was heard, and what would keep a client from receiving the site all the same.
fn judge(hearing: &Hearing, tuning: &Tuning, findings: &mut Findings) -> anyhow::Result<()> {
    for stream in &hearing.streams {
        findings.say("heard", describe(stream));
    }
    let state = tuning.state()?;
    let trusted = keys::trusted(&tuning.trust, &state, tuning.group)?;
    let is_trusted = |stream: &&Stream| {
        stream.kind.is_ok_and(|channel| {
            trusted.is_empty() || trusted.iter().any(|key| key.channel() == channel)
        })
    };
    let servers: Vec<&Stream> = hearing.streams.iter().filter(is_trusted).collect();
    let Some(server) = servers.iter().max_by_key(|stream| stream.packets) else {
        explain_refusal(hearing, &trusted, findings);
        return Ok(());
    };
    if trusted.is_empty() && servers.len() > 1 {
        findings.say("warning", "several servers use this group, and a client would follow the first it hears; choose with --trust");
    }
    let floor = directories::load(&state, &trusted)?.floor;
    if let Some(Announced { version, .. }) = server.beacon
        && version < floor
    {
        findings.problem(
            format!("directory {version} is older than {floor}, which this client has used"),
            "unless it is a replay, set the server's clock right and restart it",
        );
    }
    let blocked = server.passage.problem();
    match &blocked {
        Some(problem) => findings.problem(&problem.cause, &problem.remedy),
        None if server.passage.has_directory() => findings.say("heard", "the whole directory"),
        None => findings.say("note", "the directory takes longer than this to come whole; a longer --duration checks all of it"),
    }
    let needed = server.rate().map_or(0, buffer_needed);
    if hearing.buffer < needed {
        let cause = format!(
            "net.core.rmem_max allows a buffer of {} bytes, and this rate needs {needed}",
            hearing.buffer
        );
        let remedy = format!("`sysctl net.core.rmem_max={}`", needed.next_power_of_two());
        if hearing.buffer < needed / 4 || hearing.socket_drops > 0 {
            findings.problem(cause, remedy);
        } else {
            findings.say("warning", format!("{cause}; {remedy}"));
        }
    } else if server.loss() > NOTABLE_LOSS && blocked.is_none() {
        let share = (100.0 * server.loss()).ceil().min(90.0);
        findings.say("warning", format!("at this loss many pages take a second airing, unless the server has --expect-loss {share}%"));
    }
    Ok(())
}

/// Says why a client would take none of the packets that come.
fn explain_refusal(hearing: &Hearing, trusted: &[PublicKey], findings: &mut Findings) {
    let streams = hearing
        .streams
        .iter()
        .filter(|stream| stream.is_broadcast());
    let Some(stream) = streams.max_by_key(|stream| (stream.kind.is_ok(), stream.packets)) else {
        return;
    };
    match stream.kind {
        Ok(_) => findings.problem(
            format!(
                "wrong key: this client trusts only {}",
                trusted
                    .iter()
                    .map(ToString::to_string)
                    .collect::<Vec<_>>()
                    .join(", ")
            ),
            stream.beacon.map_or(
                "give --trust with what `bdserve --print-key` prints".into(),
                |Announced { key, .. }| {
                    format!("if `bdserve --print-key` prints this key too, give --trust {key}")
                },
            ),
        ),
        Err(BadPacket::WrongSecret) => findings.problem(
            "wrong secret",
            "copy the server's --secret-file to this host",
        ),
        Err(BadPacket::Sealed) => findings.problem(
            "the broadcast is encrypted, and no secret was given",
            "give the server's secret with --secret-file",
        ),
        Err(BadPacket::Unsealed) => findings.problem(
            "a secret was given, and the broadcast is not encrypted",
            "give --secret-file to both ends or to neither",
        ),
        Err(BadPacket::Version(version)) => findings.problem(
            format!("the server sends format version {version}"),
            "run the same release on both ends",
        ),
        Err(_) => findings.problem(
            "every packet arrives damaged",
            "look for something on the way that cuts or rewrites them, and try a smaller --mtu",
        ),
    }
}
