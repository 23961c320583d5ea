//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::bail;
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::log;
use bdisk_daemon::monitor::Endpoint;
use bdisk_daemon::names::{parse_policy, parse_schedule};
use bdisk_daemon::net::{DEFAULT_GROUP, header_len, parse_group};
use bdisk_daemon::state::StateDir;
use bdisk_daemon::stream::Baud;
use bdisk_daemon::units::{parse_duration, parse_rate, parse_size};
use bdisk_protocol::framing::ts;
use bdisk_protocol::{Rate, Secret};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::ScheduleKind;
use clap::builder::{BoolishValueParser, OsStringValueParser, TypedValueParser};
use clap::{ArgGroup, Parser};

use crate::link::Framing;
use crate::plan::{ClientCache, LinkOptions, PlanSettings};
use crate::site::SiteOptions;
use crate::source::{Confidential, Mount};
use crate::store::identity;

const EXAMPLES: &str = "\
Examples:
  bdserve --pages ./site --check
  bdserve --pages ./site --rate 256kbps
  bdserve --mount /wiki=wikipedia.zim --mount /notices=./notices
  bdserve --pages ./site --rate 2Mbps --popularity access.log --plan
  bdserve --pages ./site --rate 1200bps --mtu 282 --output /dev/ttyUSB0 --baud 115200
  bdserve --pages ./site --export /media/stick/site.bdisk";

/// Repeats a web site over one-way UDP multicast, hot pages more often than cold ones.
#[derive(Parser)]
#[command(name = "bdserve", version, after_help = EXAMPLES, group = ArgGroup::new("report").multiple(true))]
pub(crate) struct Options {
    /// The folder, ZIM, zip or tar to broadcast
    #[arg(
        long,
        env = "BDSERVE_PAGES",
        value_name = "SOURCE",
        required_unless_present_any = ["print_key", "mount"]
    )]
    pub(crate) pages: Option<PathBuf>,

    /// A further source, and where in the site it appears; may be repeated
    #[arg(long, env = "BDSERVE_MOUNT", value_name = "/PREFIX=SOURCE", value_delimiter = '\n', value_parser = OsStringValueParser::new().try_map(Mount::parse))]
    mount: Vec<Mount>,

    /// Everything sent, in bits a second, headers and framing included
    #[arg(long, env = "BDSERVE_RATE", default_value = "256kbps", value_parser = parse_rate)]
    pub(crate) rate: Rate,

    /// Where to send: an IPv4 or IPv6 group, or a unicast address
    #[arg(long, env = "BDSERVE_GROUP", value_name = "ADDR:PORT", default_value = DEFAULT_GROUP, value_parser = parse_group)]
    pub(crate) group: SocketAddr,

    /// The interface to send on [default: by route]
    #[arg(long, env = "BDSERVE_INTERFACE", value_name = "NAME|IP")]
    pub(crate) interface: Option<String>,

    /// The multicast hop limit; 1 stays on the link
    #[arg(long, env = "BDSERVE_TTL", value_name = "N", default_value_t = 1)]
    pub(crate) ttl: u8,

    /// Send to this file, pipe or serial device, or to - for stdout, and not by UDP
    #[arg(long, env = "BDSERVE_OUTPUT", value_name = "PATH")]
    pub(crate) output: Option<PathBuf>,

    /// The speed to set a serial --output to, each time it is opened [default: as it is]
    #[arg(long, env = "BDSERVE_BAUD", value_name = "N")]
    pub(crate) baud: Option<Baud>,

    /// How --output frames the packets [default: kiss]
    #[arg(long, env = "BDSERVE_FRAMING", value_name = "NAME")]
    pub(crate) framing: Option<Framing>,

    /// With --framing ts: the number of the stream that carries the packets
    #[arg(long, env = "BDSERVE_PID", value_name = "N", default_value = "0x400")]
    pub(crate) pid: ts::Pid,

    /// How to order the pages
    #[arg(long, env = "BDSERVE_SCHEDULE", value_name = "NAME", default_value = "mad", value_parser = parse_schedule())]
    pub(crate) schedule: ScheduleKind,

    /// Plan for the requests that clients with this much cache will miss
    #[arg(long, env = "BDSERVE_CLIENT_CACHE", value_name = "SIZE", default_value = "0", value_parser = parse_size)]
    pub(crate) client_cache: u64,

    /// The policy of those caches; clients with no --policy follow it
    #[arg(long, env = "BDSERVE_CLIENT_POLICY", value_name = "NAME", default_value = "gray", value_parser = parse_policy())]
    pub(crate) client_policy: PolicyKind,

    #[command(flatten)]
    pub(crate) site: SiteOptions,

    #[command(flatten)]
    pub(crate) reading: bdisk_trace::Reading,

    #[command(flatten)]
    pub(crate) link: LinkOptions,

    /// Where the signing key and the packed pages are kept [default: ~/.local/state/bdserve]
    #[arg(long, env = "BDSERVE_STATE_DIR", value_name = "DIR")]
    pub(crate) state_dir: Option<PathBuf>,

    /// Pack the site anew, and apply --min-requests anew; clients must receive it again
    #[arg(long, env = "BDSERVE_REPACK", value_parser = BoolishValueParser::new())]
    pub(crate) repack: bool,

    /// Encrypt and authenticate every packet with the secret in this file
    #[arg(long, env = "BDSERVE_SECRET_FILE", value_name = "FILE")]
    pub(crate) secret_file: Option<PathBuf>,

    /// How often to look for changes that watching misses, as on a network file system
    #[arg(long, env = "BDSERVE_RESCAN", value_name = "TIME", default_value = "1m", value_parser = parse_duration)]
    pub(crate) rescan: Duration,

    /// Where to serve the status page, /metrics, /healthz and /status.json
    #[arg(
        long,
        env = "BDSERVE_METRICS",
        value_name = "ADDR|off",
        default_value = "127.0.0.1:9470"
    )]
    pub(crate) metrics: Endpoint,

    /// A host name that a loopback listener answers to; may be repeated
    #[arg(
        long,
        env = "BDSERVE_ALLOW_HOST",
        value_name = "NAME",
        value_delimiter = ','
    )]
    pub(crate) allow_host: Vec<String>,

    /// The least important lines to log: error, warn, info or debug
    #[arg(
        long,
        env = "BDSERVE_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info"
    )]
    pub(crate) log_level: tracing::Level,

    /// How to write log lines
    #[arg(
        long,
        env = "BDSERVE_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    pub(crate) log_format: log::Format,

    /// Print the program and exit; sends nothing and changes no state
    #[arg(long, env = "BDSERVE_PLAN", group = "report", value_parser = BoolishValueParser::new())]
    pub(crate) plan: bool,

    /// Say what of the site will not work with no internet, and exit with 1 if there is any
    #[arg(long, env = "BDSERVE_CHECK", group = "report", value_parser = BoolishValueParser::new())]
    pub(crate) check: bool,

    /// With --plan or --check, print JSON
    #[arg(long, env = "BDSERVE_JSON", requires = "report", value_parser = BoolishValueParser::new())]
    pub(crate) json: bool,

    /// Write the signed site to this file for `bdclient --import`, and exit
    #[arg(
        long,
        env = "BDSERVE_EXPORT",
        value_name = "FILE",
        conflicts_with = "report"
    )]
    pub(crate) export: Option<PathBuf>,

    /// With --export: only what has changed since this export, as patches
    #[arg(
        long,
        env = "BDSERVE_SINCE",
        value_name = "OLDER_EXPORT",
        requires = "export"
    )]
    pub(crate) since: Option<PathBuf>,

    /// With --export: go on in FILE.2, FILE.3 and so on after this much; the default fits FAT32
    #[arg(long, env = "BDSERVE_SPLIT", value_name = "SIZE", default_value = "4GB", value_parser = parse_split)]
    pub(crate) split: u64,

    /// Print the public key for `bdclient --trust`, making one if need be, and exit
    #[arg(long, env = "BDSERVE_PRINT_KEY", value_parser = BoolishValueParser::new())]
    pub(crate) print_key: bool,
}

impl Options {
    pub(crate) fn mounts(&self) -> anyhow::Result<Vec<Mount>> {
        let mounts: Vec<Mount> = self
            .pages
            .as_deref()
            .map(Mount::root)
            .into_iter()
            .chain(self.mount.clone())
            .collect();
        for (index, mount) in mounts.iter().enumerate() {
            if let Some(other) = mounts[..index]
                .iter()
                .find(|other| other.prefix == mount.prefix)
            {
                bail!(WrongCall(format!(
                    "{other} and {mount} are at the same place; give each its own prefix"
                )));
            }
        }
        Ok(mounts)
    }

    pub(crate) fn state(&self) -> anyhow::Result<StateDir> {
        StateDir::choose(self.state_dir.as_deref(), "bdserve")
    }

    pub(crate) fn confidential(&self) -> anyhow::Result<Confidential> {
        let files = self
            .secret_file
            .iter()
            .cloned()
            .chain([identity::key_file(&self.state()?)]);
        Ok(Confidential::new(files.collect()))
    }

    /// The writer for `--framing ts`.
    pub(crate) fn multiplex(&self) -> Result<Option<ts::Writer>, WrongCall> {
        match self.group {
            _ if self.framing != Some(Framing::Ts) => Ok(None),
            _ if self.link.mtu > ts::MAX_MTU => Err(WrongCall(format!(
                "--framing ts takes an --mtu of at most {}",
                ts::MAX_MTU
            ))),
            SocketAddr::V4(group) => {
                Ok(Some(ts::Writer::new(self.pid, self.rate, group, self.ttl)))
            }
            SocketAddr::V6(_) => Err(WrongCall("--framing ts needs an IPv4 --group".into())),
        }
    }

    pub(crate) fn plan_settings(&self) -> Result<PlanSettings, WrongCall> {
        let seal_len = self
            .secret_file
            .as_ref()
            .map_or(0, |_| Secret::OVERHEAD as u32);
        let (rate, section_len) = match self.multiplex()? {
            Some(_) => (ts::Writer::section_rate(self.rate), ts::OVERHEAD),
            None => (Some(self.rate), 0),
        };
        Ok(PlanSettings {
            rate: rate.ok_or_else(|| WrongCall("--rate is too low for --framing ts".into()))?,
            schedule: self.schedule,
            link: LinkOptions {
                mtu: self.link.mtu + section_len,
                ..self.link.clone()
            },
            ip_header_len: header_len(self.group) + seal_len + u32::from(section_len),
            client_cache: ClientCache {
                size: self.client_cache,
                policy: self.client_policy,
            },
        })
    }
}

fn parse_split(text: &str) -> Result<u64, String> {
    Some(parse_size(text)?)
        .filter(|&size| size >= 100_000)
        .ok_or("a part takes at least 100kB".into())
}
