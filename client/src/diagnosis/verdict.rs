//! From what was heard to causes and remedies.

use bdisk_protocol::PublicKey;
use bdisk_protocol::directory::Version;
use bdisk_protocol::packet::BadPacket;

use super::stream::{Loss, Round, Stream};
use super::{Code, Finding, Hearing};

/// More loss than this gets a warning. A server's repair covers 1% unless it is told otherwise.
const NOTABLE_LOSS: f64 = 0.02;

/// What a verdict depends on besides the packets.
#[derive(Default)]
pub(crate) struct Circumstances {
    /// The client refuses directories that are older than this.
    pub(crate) floor: Version,
    /// `None` if the packets do not come through a socket, or their rate is not known.
    pub(crate) buffer: Option<SocketBuffer>,
}

/// How a socket's buffer suits the rate.
#[derive(Clone, Copy)]
pub(crate) struct SocketBuffer {
    pub(crate) granted_bytes: usize,
    pub(crate) needed_bytes: usize,
    /// Whether the kernel has lately dropped packets for lack of room.
    pub(crate) has_overrun: bool,
}

impl Hearing {
    /// What is wrong with the broadcast, the gravest first. `None` if no broadcast is heard.
    ///
    /// While a server that the client would follow is heard, no other traffic on the group is judged.
    pub(crate) fn findings(&self, circumstances: &Circumstances) -> Option<Vec<Finding>> {
        if let Some(server) = self.server() {
            return Some(judge(server, circumstances));
        }
        let broadcasts = self.streams().iter().filter(|stream| stream.is_broadcast());
        let likeliest = broadcasts.max_by_key(|stream| (stream.kind.is_ok(), stream.packets))?;
        Some(vec![explain_refusal(likeliest, &self.trusted)])
    }
}

fn judge(server: &Stream, circumstances: &Circumstances) -> Vec<Finding> {
    let mut findings = Vec::new();
    findings.extend(older_directory(server, circumstances.floor));
    let blockage = server.ended_round.as_ref().and_then(blockage);
    let is_blocked = blockage.is_some();
    findings.extend(blockage);
    findings.extend(circumstances.buffer.and_then(small_buffer));
    // Blocked packets count as lost, and repair would not help them.
    if !is_blocked {
        findings.extend(heavy_loss(server.loss(), circumstances.buffer));
    }
    findings
}

fn older_directory(server: &Stream, floor: Version) -> Option<Finding> {
    let version = server.announced()?;
    // After an update, the new root may raise the floor before a beacon names the new directory.
    let is_on_air = server.edition == Some(version.edition());
    if version >= floor || !is_on_air {
        return None;
    }
    Some(Finding::problem(
        Code::OlderDirectory,
        format!("directory {version} is older than {floor}, which this client has used"),
        "unless it is a replay, set the server's clock right and restart it",
    ))
}

/// The problem if some kind of packet that a client needs never gets through.
fn blockage(round: &Round) -> Option<Finding> {
    if let Some(pages) = round.passage.blocked_pages() {
        Some(pages)
    } else if round.has_directory {
        None
    } else if let Some(refusal) = &round.refusal {
        Some(Finding::problem(
            Code::DirectoryBlocked,
            format!("no directory can be used: {refusal}"),
            "look for something that rewrites or forges packets, and run the same release on both ends",
        ))
    } else {
        round.passage.blocked_directory()
    }
}

fn small_buffer(buffer: SocketBuffer) -> Option<Finding> {
    let granted = buffer.granted_bytes;
    let needed = buffer.needed_bytes;
    if granted >= needed {
        return None;
    }
    let cause = format!(
        "net.core.rmem_max allows a buffer of {granted} bytes, and this rate needs {needed}"
    );
    let remedy = format!("`sysctl net.core.rmem_max={}`", needed.next_power_of_two());
    if granted < needed / 4 || buffer.has_overrun {
        Some(Finding::problem(Code::SmallBuffer, cause, remedy))
    } else {
        Some(Finding::warning(Code::SmallBuffer, cause, remedy))
    }
}

fn heavy_loss(loss: Loss, buffer: Option<SocketBuffer>) -> Option<Finding> {
    // A client judges thousands of rounds a day. The margin of two standard deviations keeps
    // chance from raising the warning on a link that loses less.
    let notable = NOTABLE_LOSS * loss.sent as f64;
    if loss.lost as f64 <= notable + 2.0 * notable.sqrt() {
        return None;
    }
    let percent = 100.0 * loss.share();
    let cause = format!("{percent:.0}% of the packets are lost, so many pages take another airing");
    let remedy = match buffer {
        // The finding for the buffer has the remedy.
        Some(buffer) if buffer.has_overrun && buffer.granted_bytes < buffer.needed_bytes => {
            return None;
        }
        Some(buffer) if buffer.has_overrun => {
            "this host drops packets that it is too slow for: lighten its load, or lower the server's --rate".into()
        }
        _ => format!(
            "mend the link, or make sure that the server has --expect-loss {}%",
            percent.ceil().min(90.0)
        ),
    };
    Some(Finding::warning(Code::HeavyLoss, cause, remedy))
}

/// Says why a client takes none of a stream's packets.
fn explain_refusal(stream: &Stream, trusted: &[PublicKey]) -> Finding {
    match stream.kind {
        Ok(_) => {
            let trusted: Vec<String> = trusted.iter().map(ToString::to_string).collect();
            let remedy = match stream.key {
                Some(key) => format!(
                    "give --trust {key} if `bdserve --print-key` prints that key; if not, this broadcast is another server's, and yours is not heard"
                ),
                None => "give --trust with what `bdserve --print-key` prints".into(),
            };
            Finding::problem(
                Code::WrongKey,
                format!("wrong key: this client trusts only {}", trusted.join(", ")),
                remedy,
            )
        }
        Err(BadPacket::WrongSecret) => Finding::problem(
            Code::WrongSecret,
            "wrong secret",
            "copy the server's --secret-file to this host",
        ),
        Err(BadPacket::Sealed) => Finding::problem(
            Code::MissingSecret,
            "the broadcast is encrypted, and no secret was given",
            "give the server's secret with --secret-file",
        ),
        Err(BadPacket::Unsealed) => Finding::problem(
            Code::NeedlessSecret,
            "a secret was given, and the broadcast is not encrypted",
            "give --secret-file to both ends or to neither",
        ),
        Err(BadPacket::Version(version)) => Finding::problem(
            Code::FormatVersion,
            format!("the server sends format version {version}"),
            "run the same release on both ends",
        ),
        Err(_) => Finding::problem(
            Code::DamagedPackets,
            "every packet arrives damaged",
            "look for something on the way that cuts or rewrites them, and try a smaller --mtu",
        ),
    }
}
