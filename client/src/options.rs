//! The command line.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use bdisk_daemon::http::parse_address;
use bdisk_daemon::log;
use bdisk_daemon::monitor::Endpoint;
use bdisk_daemon::names::parse_policy;
use bdisk_daemon::net::{DEFAULT_GROUP, Membership, parse_group};
use bdisk_daemon::state::StateDir;
use bdisk_daemon::stream::Baud;
use bdisk_daemon::units::{parse_duration, parse_size};
use bdisk_protocol::PublicKey;
use bdisk_protocol::framing::ts::Pid;
use bdisk_strategy::policy::PolicyKind;
use clap::builder::BoolishValueParser;
use clap::{Args, Parser, Subcommand};

/// The default of `--spool-size`.
pub const DEFAULT_SPOOL_SIZE: &str = "8GiB";

const EXAMPLES: &str = "\
Examples:
  bdclient                  # then browse http://127.0.0.1:8080/
  bdclient --interface eth1 --cache-size 200MB --listen 0.0.0.0:8080
  bdclient --mirror ./copy --once
  bdclient --input /dev/ttyUSB0 --baud 115200
  bdclient --import /media/stick/site.bdisk
  bdclient doctor";

/// Tunes in to a bdserve broadcast, and serves the site to browsers. It never sends to the server.
#[derive(Parser)]
#[command(name = "bdclient", version, after_help = EXAMPLES)]
pub(crate) struct Options {
    #[command(subcommand)]
    pub(crate) command: Option<Command>,

    #[command(flatten)]
    pub(crate) tuning: Tuning,

    /// Read the broadcast from this file, pipe or serial device, or from - for stdin, and not from UDP
    #[arg(long, env = "BDCLIENT_INPUT", value_name = "PATH")]
    pub(crate) input: Option<PathBuf>,

    /// The speed to set a serial --input to, each time it is opened [default: as it is]
    #[arg(long, env = "BDCLIENT_BAUD", value_name = "N")]
    pub(crate) baud: Option<Baud>,

    /// Of a transport stream in --input, read only this stream [default: all]
    #[arg(long, env = "BDCLIENT_PID", value_name = "N")]
    pub(crate) pid: Option<Pid>,

    /// Take in a file from `bdserve --export`, and exit; a client that is running with the same --state-dir gets it
    #[arg(long, env = "BDCLIENT_IMPORT", value_name = "FILE")]
    pub(crate) import: Option<PathBuf>,

    /// Where to serve the site
    #[arg(long, env = "BDCLIENT_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = parse_address)]
    pub(crate) listen: SocketAddr,

    /// The most disk for cached pages, as 200MB or 1GiB
    #[arg(long, env = "BDCLIENT_CACHE_SIZE", value_name = "SIZE", default_value = "1GiB", value_parser = parse_size)]
    pub(crate) cache_size: u64,

    /// Which pages to keep when the cache is full [default: the server's --client-policy, which is gray unless given]
    #[arg(long, env = "BDCLIENT_POLICY", value_name = "NAME", value_parser = parse_policy())]
    pub(crate) policy: Option<PolicyKind>,

    /// The most disk for pages in flight; three quarters of it bound the largest file
    #[arg(long, env = "BDCLIENT_SPOOL_SIZE", value_name = "SIZE", default_value = DEFAULT_SPOOL_SIZE, value_parser = parse_size)]
    pub(crate) spool_size: u64,

    /// How long a request is held before it gets 504, and --once before it fails, as 90s or 10m [default: an hour, or three periods if longer]
    #[arg(long, env = "BDCLIENT_MAX_WAIT", value_name = "TIME", value_parser = parse_duration)]
    pub(crate) max_wait: Option<Duration>,

    /// Also keep the whole site as plain files in this folder
    #[arg(long, env = "BDCLIENT_MIRROR", value_name = "DIR")]
    pub(crate) mirror: Option<PathBuf>,

    /// With --mirror: open no TCP port, and exit when the mirror is complete
    #[arg(long, env = "BDCLIENT_ONCE", requires = "mirror", value_parser = BoolishValueParser::new())]
    pub(crate) once: bool,

    /// Append requests to this file, in a form that `bdserve --popularity` reads
    #[arg(long, env = "BDCLIENT_ACCESS_LOG", value_name = "FILE")]
    pub(crate) access_log: Option<PathBuf>,

    /// Where to serve the status page, /metrics, /healthz and /status.json
    #[arg(
        long,
        env = "BDCLIENT_METRICS",
        value_name = "ADDR|off",
        default_value = "127.0.0.1:9471"
    )]
    pub(crate) metrics: Endpoint,

    /// A host name that a loopback listener answers to; may be repeated
    #[arg(
        long,
        env = "BDCLIENT_ALLOW_HOST",
        value_name = "NAME",
        value_delimiter = ','
    )]
    pub(crate) allow_host: Vec<String>,

    /// The least important lines to log: error, warn, info or debug
    #[arg(
        long,
        env = "BDCLIENT_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info"
    )]
    pub(crate) log_level: tracing::Level,

    /// How to write log lines
    #[arg(
        long,
        env = "BDCLIENT_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    pub(crate) log_format: log::Format,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Listen for a few seconds, and say what is heard or why nothing is
    Doctor {
        /// How long to listen; up to five times as long while the answer is open
        #[arg(long, env = "BDCLIENT_DURATION", value_name = "TIME", default_value = "4s", value_parser = parse_duration)]
        duration: Duration,
    },
}

/// The flags that decide which broadcast is heard and believed.
#[derive(Args)]
pub(crate) struct Tuning {
    /// Where the broadcast is: an IPv4 or IPv6 group, or a unicast address of this host
    #[arg(long, global = true, env = "BDCLIENT_GROUP", value_name = "ADDR:PORT", default_value = DEFAULT_GROUP, value_parser = parse_group)]
    pub(crate) group: SocketAddr,

    /// The interface to join the group on [default: by route]
    #[arg(
        long,
        global = true,
        env = "BDCLIENT_INTERFACE",
        value_name = "NAME|IP"
    )]
    pub(crate) interface: Option<String>,

    /// Join the group for this sender only [default: any]
    #[arg(long, global = true, env = "BDCLIENT_SOURCE", value_name = "IP")]
    pub(crate) source: Option<IpAddr>,

    /// A key from `bdserve --print-key`; may be repeated [default: the first key heard, remembered]
    #[arg(
        long,
        global = true,
        env = "BDCLIENT_TRUST",
        value_name = "KEY",
        value_delimiter = ','
    )]
    pub(crate) trust: Vec<PublicKey>,

    /// The file with the server's secret, if the broadcast is encrypted
    #[arg(long, global = true, env = "BDCLIENT_SECRET_FILE", value_name = "FILE")]
    pub(crate) secret_file: Option<PathBuf>,

    /// Where the trusted key, the directory and the cache are kept [default: ~/.local/state/bdclient]
    #[arg(long, global = true, env = "BDCLIENT_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Tuning {
    pub(crate) fn state(&self) -> anyhow::Result<StateDir> {
        StateDir::choose(self.state_dir.as_deref(), "bdclient")
    }

    pub(crate) fn membership(&self) -> anyhow::Result<Membership> {
        Membership::choose(self.group, self.interface.as_deref(), self.source)
    }
}
