//! The command line.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use bdisk_daemon::log;
use bdisk_daemon::monitor::Endpoint;
use bdisk_daemon::names::{parse_policy, parse_schedule};
use bdisk_daemon::net::{DEFAULT_GROUP, header_len, parse_group};
use bdisk_daemon::state::StateDir;
use bdisk_daemon::units::{parse_duration, parse_rate, parse_size};
use bdisk_protocol::{Rate, Secret};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::ScheduleKind;
use clap::builder::BoolishValueParser;
use clap::{ArgGroup, Parser};

use crate::plan::{ClientCache, LinkOptions, PlanSettings};
use crate::site::SiteOptions;
use crate::source::Confidential;
use crate::store::identity;

const EXAMPLES: &str = "\
Examples:
  bdserve --pages ./site --check
  bdserve --pages ./site --rate 256kbps
  bdserve --pages ./site --rate 2Mbps --popularity access.log --plan";

/// Repeats a web site over one-way UDP multicast, hot pages more often than cold ones.
#[derive(Parser)]
#[command(name = "bdserve", version, after_help = EXAMPLES, group = ArgGroup::new("report").multiple(true))]
pub(crate) struct Options {
    /// The folder to broadcast
    #[arg(
        long,
        env = "BDSERVE_PAGES",
        value_name = "DIR",
        required_unless_present = "print_key"
    )]
    pub(crate) pages: Option<PathBuf>,

    /// Everything sent, in bits a second, IP and UDP headers included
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

    /// Print the public key for `bdclient --trust`, making one if need be, and exit
    #[arg(long, env = "BDSERVE_PRINT_KEY", value_parser = BoolishValueParser::new())]
    pub(crate) print_key: bool,
}

impl Options {
    pub(crate) fn folder(&self) -> anyhow::Result<&Path> {
        self.pages.as_deref().context("--pages is missing")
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

    pub(crate) fn plan_settings(&self) -> PlanSettings {
        let seal_len = if self.secret_file.is_some() {
            Secret::OVERHEAD as u32
        } else {
            0
        };
        PlanSettings {
            rate: self.rate,
            schedule: self.schedule,
            link: self.link.clone(),
            ip_header_len: header_len(self.group) + seal_len,
            client_cache: ClientCache {
                size: self.client_cache,
                policy: self.client_policy,
            },
        }
    }
}
