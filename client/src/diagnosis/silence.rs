//! The likeliest reason that no broadcast is heard.

use std::net::IpAddr;
use std::path::Path;

use bdisk_daemon::net::{Interface, Membership};

use super::{Code, Finding, kernel};

/// A remedy names at most this many interfaces to try.
const MAX_NAMED_INTERFACES: usize = 4;

/// A broadcast that is heard on some interface, which need not be the chosen one.
pub(crate) struct Sighting {
    pub(crate) interface: Interface,
    pub(crate) sender: Option<IpAddr>,
}

/// What is known of other interfaces and other senders than the chosen ones.
pub(crate) enum Elsewhere {
    /// The group was joined on every interface and for any sender, and this was heard.
    Searched(Vec<Sighting>),
    /// No search has been made. A running client makes none by itself, since a join sends a report into a network that it was not told to use.
    NotSearched,
}

impl Elsewhere {
    fn sightings(&self) -> &[Sighting] {
        match self {
            Elsewhere::Searched(sightings) => sightings,
            Elsewhere::NotSearched => &[],
        }
    }
}

/// For a client that has no socket to listen on, because of `fault`.
pub(crate) fn without_socket(fault: String, elsewhere: &Elsewhere) -> Finding {
    let remedy = match elsewhere.sightings().first() {
        Some(sighting) => format!(
            "give --interface {}, where the broadcast is heard",
            sighting.interface.name()
        ),
        None => {
            "check --group and --interface, and that the interface is there and has a route".into()
        }
    };
    Finding::problem(Code::LinkDown, fault, remedy)
}

/// For a socket. `was_filtered` says whether the kernel's reverse-path filter has dropped packets meanwhile.
pub(crate) fn on_socket(
    membership: &Membership,
    was_filtered: bool,
    elsewhere: &Elsewhere,
) -> Finding {
    let name = membership.interface.as_ref().map_or("all", Interface::name);
    let sightings = elsewhere.sightings();
    let here = sightings
        .iter()
        .find(|sighting| sighting.interface.name() == name);
    if let Some(sender) = here.and_then(|sighting| sighting.sender)
        && let Some(source) = membership.source
        && sender != source
    {
        return Finding::problem(
            Code::WrongSource,
            format!("wrong source: the broadcast comes from {sender}, not {source}"),
            format!("give --source {sender}"),
        );
    }
    if here.is_none()
        && let Some(sighting) = sightings.first()
    {
        let other = sighting.interface.name();
        return Finding::problem(
            Code::WrongInterface,
            format!("wrong interface: the broadcast is on {other}, not {name}"),
            format!("give --interface {other}"),
        );
    }
    if let Some(fault) = membership.interface.as_ref().and_then(Interface::fault) {
        return Finding::problem(
            Code::LinkDown,
            fault,
            format!("check the cable, and `ip link set {name} up`"),
        );
    }
    // The kernel counts the drops of all interfaces together, and filters only IPv4.
    if was_filtered
        && membership.group.is_ipv4()
        && let mode @ 1.. = kernel::rp_filter(name)
    {
        return Finding::problem(
            Code::RpFilter,
            format!(
                "rp_filter (mode {mode}) is dropping packets, as no route leads back to their sender through {name}"
            ),
            format!(
                "add a route to the server through {name}, or `sysctl net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.{name}.rp_filter=0`"
            ),
        );
    }
    let mut remedy = String::from(
        "check that bdserve is sending to this --group, its --ttl if a router is in between, the firewall, and that a snooping switch has an IGMP querier",
    );
    if let Elsewhere::NotSearched = elsewhere
        && let Some(suspects) = suspects(membership)
    {
        remedy = format!("{suspects}. Otherwise {remedy}");
    }
    Finding::problem(
        Code::NothingHeard,
        format!("no broadcast reaches this host on {}", membership.group),
        remedy,
    )
}

/// Advice on the flags that could be keeping a broadcast out, if any could.
fn suspects(membership: &Membership) -> Option<String> {
    let chosen = membership.interface.as_ref()?.name();
    let all = Interface::all(membership.group);
    let others: Vec<&str> = all
        .iter()
        .map(Interface::name)
        .filter(|&name| name != chosen && name != "lo")
        .take(MAX_NAMED_INTERFACES)
        .collect();
    let mut advice = Vec::new();
    if let Some(source) = membership.source {
        advice.push(format!("if the server is not {source}, correct --source"));
    }
    if !others.is_empty() {
        let others = others.join(" or ");
        advice.push(format!(
            "if the broadcast is not on {chosen}, give --interface {others}"
        ));
    }
    if advice.is_empty() {
        return None;
    }
    Some(format!(
        "{}; `bdclient doctor` finds out",
        advice.join("; ")
    ))
}

/// For `--input`. `fault` is why it cannot be read, if it cannot.
pub(crate) fn on_input(path: &Path, fault: Option<String>) -> Finding {
    match fault {
        Some(fault) => Finding::problem(
            Code::LinkDown,
            fault,
            "check the device, or the program that writes to it",
        ),
        None => Finding::problem(
            Code::NothingHeard,
            format!("no broadcast comes from --input {}", path.display()),
            "check that bdserve is sending at the other end, and that any --baud and --pid are the same there",
        ),
    }
}
