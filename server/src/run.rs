//! The shell: the clock, the state folder and the socket around the transmitter.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Instant, SystemTime};

use anyhow::Context;
use bdisk_daemon::exit::{WrongCall, print};
use bdisk_daemon::log::Throttle;
use bdisk_daemon::net::{self, Interface, Sender};
use bdisk_daemon::runtime::Daemon;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::SecretKey;
use bdisk_protocol::directory::Version;
use bdisk_trace::Popularity;
use serde_json::json;
use tracing::{info, warn};

use crate::identity;
use crate::metrics::Metrics;
use crate::options::Options;
use crate::pack::{PackedSite, StateUse, Store};
use crate::plan::{ClientCache, Edition, Plan, PlanSettings};
use crate::report::Report;
use crate::transmit::{Batch, Pacer, Transmitter};

pub(crate) fn run(options: Options) -> anyhow::Result<()> {
    let state = StateDir::choose(options.state_dir.as_deref(), "bdserve")?;
    if options.print_key {
        return print(identity::read_or_make_key(&state)?.public());
    }
    let folder = options.pages.as_deref().context("--pages is missing")?;
    // Checked here too, so that a mistyped folder is named before any trouble with the network.
    std::fs::read_dir(folder)
        .map_err(|error| WrongCall(format!("cannot read --pages {}: {error}", folder.display())))?;
    if options.plan {
        print_plan(&options, &state)
    } else {
        serve(options, state)
    }
}

fn prepare(
    options: &Options,
    state: &StateDir,
    store: Option<&Store>,
) -> anyhow::Result<(PackedSite, Plan)> {
    let popularity =
        Popularity::read(&options.site.popularity).context("cannot use --popularity")?;
    for source in popularity.sources() {
        if source.skipped() > 0 {
            warn!("{source}")
        } else {
            info!("{source}")
        }
    }
    let folder = options.pages.as_deref().context("--pages is missing")?;
    let state = StateUse {
        folder: state,
        store,
        repack: options.repack,
    };
    let site = PackedSite::new(folder, &options.site, &popularity, Some(state))?;
    let settings = PlanSettings {
        rate: options.rate,
        schedule: options.schedule,
        link: options.link.clone(),
        ip_header_len: net::header_len(options.group),
        client_cache: ClientCache {
            size: options.client_cache,
            policy: options.client_policy,
        },
    };
    let plan = Plan::new(&site, settings)?;
    Ok((site, plan))
}

fn print_plan(options: &Options, state: &StateDir) -> anyhow::Result<()> {
    let (site, plan) = prepare(options, state, None)?;
    // Any key and version give a directory of the same size.
    let edition = Edition::new(&plan, &SecretKey::from_seed([0; 32]), Version(u64::MAX))?;
    let report = Report::new(&site, &edition);
    if options.json {
        print(serde_json::to_string_pretty(&report)?)
    } else {
        print(report)
    }
}

fn serve(options: Options, state: StateDir) -> anyhow::Result<()> {
    let daemon = Daemon::new()?;
    let interface = Interface::choose(options.interface.as_deref(), options.group)?;
    let sender = Sender::open(options.group, &interface, options.ttl)?;
    let store = Store::open(&state)?;
    let listener = options.metrics.bind(&options.allow_host)?;
    let status = Arc::new(Mutex::new(json!({ "state": "packing" })));
    let key = identity::read_or_make_key(&state)?;
    let server = Server {
        metrics: Metrics::new(),
        status: status.clone(),
        options,
        state,
        store,
        key,
        interface,
        sender,
    };
    if let Some(listener) = listener {
        let status = move || {
            status
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .clone()
        };
        daemon
            .tasks()
            .spawn(server.metrics.registry.clone().serve(listener, status));
    }
    daemon.spawn_thread("transmit", move || server.broadcast())?;
    daemon.run()
}

struct Server {
    options: Options,
    state: StateDir,
    store: Store,
    key: SecretKey,
    interface: Interface,
    sender: Sender,
    metrics: Metrics,
    status: Arc<Mutex<serde_json::Value>>,
}

impl Server {
    fn broadcast(mut self) -> anyhow::Result<()> {
        loop {
            let (site, plan) = prepare(&self.options, &self.state, Some(&self.store))?;
            let edition = Edition::new(
                &plan,
                &self.key,
                identity::next_version(&self.state, SystemTime::now())?,
            )?;
            self.announce(site, &edition)?;
            self.transmit(&edition)?;
            self.options.repack = false;
        }
    }

    fn announce(&self, site: PackedSite, edition: &Edition) -> anyhow::Result<()> {
        let summary = Report::new(&site, edition).summary;
        let (options, key) = (&self.options, self.key.public());
        self.metrics.on_edition(&summary, edition.version);
        let mut status = serde_json::to_value(&summary)?;
        status["state"] = json!("sending");
        status["group"] = json!(options.group.to_string());
        status["interface"] = json!(self.interface.to_string());
        status["key"] = json!(key.to_string());
        status["directory_version"] = json!(edition.version.0);
        *self.status.lock().unwrap_or_else(PoisonError::into_inner) = status;
        for (label, text) in summary.lines() {
            info!("{label}: {text}");
        }
        info!("key: {key}, kept in {}", self.state.path().display());
        info!(
            "sending to group {} on interface {}, ttl {}, mtu {}",
            options.group, self.interface, options.ttl, options.link.mtu
        );
        Ok(())
    }

    /// Returns when the edition is spent.
    fn transmit(&mut self, edition: &Edition) -> anyhow::Result<()> {
        let mut transmitter = Transmitter::new(edition, &self.key, rand::random());
        let (mut pacer, started) = (Pacer::new(self.options.rate), Instant::now());
        let (mut batch, mut throttle) = (Batch::default(), Throttle::default());
        while !transmitter.is_spent() {
            transmitter.fill(&mut batch, |page| self.store.load(page))?;
            std::thread::sleep(pacer.ready_at().saturating_sub(started.elapsed()));
            match self.sender.send(&batch.datagrams, batch.datagram_len) {
                Ok(()) => self.metrics.on_sent(&batch),
                Err(error) => {
                    self.metrics.send_errors.inc();
                    if throttle.allows() {
                        warn!(
                            "cannot send to {} on {}: {error}; still trying",
                            self.options.group, self.interface
                        );
                    }
                }
            }
            pacer.on_sent(started.elapsed(), batch.link_bytes);
        }
        Ok(())
    }
}
