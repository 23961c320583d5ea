//! Starting the server.

use std::sync::Arc;

use bdisk_daemon::exit::{WrongCall, print};
use bdisk_daemon::net::{Interface, Sender};
use bdisk_daemon::runtime::Daemon;
use bdisk_daemon::secret;
use bdisk_protocol::SecretKey;
use bdisk_protocol::directory::Version;

use crate::broadcast::{Antenna, Broadcast, Link};
use crate::identity;
use crate::metrics::Metrics;
use crate::options::Options;
use crate::pack::StateUse;
use crate::plan::Edition;
use crate::report::Report;
use crate::status::{self, Status};
use crate::update::{Changes, Publisher, Updater, prepare, read_popularity};

pub(crate) fn run(options: Options) -> anyhow::Result<()> {
    if options.print_key {
        return print(identity::read_or_make_key(&options.state()?)?.public());
    }
    let folder = options.folder()?;
    // Checked here too, so that a mistyped folder is named before any trouble with the network.
    std::fs::read_dir(folder)
        .map_err(|error| WrongCall(format!("cannot read --pages {}: {error}", folder.display())))?;
    if options.plan {
        print_plan(&options)
    } else {
        serve(Arc::new(options))
    }
}

fn print_plan(options: &Options) -> anyhow::Result<()> {
    let state = StateUse {
        folder: &options.state()?,
        store: None,
        repack: options.repack,
        is_busy: &|_| false,
    };
    let (site, plan) = prepare(options, &read_popularity(options)?, state)?;
    // Any key and version give a directory of the same size.
    let edition = Edition::new(
        Arc::new(plan),
        &SecretKey::from_seed([0; 32]),
        Version(u64::MAX),
    )?;
    let report = Report::new(&site, &edition);
    if options.json {
        print(serde_json::to_string_pretty(&report)?)
    } else {
        print(report)
    }
}

fn serve(options: Arc<Options>) -> anyhow::Result<()> {
    let daemon = Daemon::new()?;
    let secret = secret::read(options.secret_file.as_deref())?;
    let interface = Interface::choose(options.interface.as_deref(), options.group)?;
    let sender = Sender::open(options.group, interface.clone(), options.ttl)?;
    let publisher = Publisher::open(options.clone())?;
    let listener = options.metrics.bind(&options.allow_host)?;
    let (antenna, changes) = (Arc::<Antenna>::default(), Arc::<Changes>::default());
    let metrics = Arc::new(Metrics::new());
    let key = publisher.key.clone();
    let status = Arc::new(Status::new(
        options.clone(),
        antenna.clone(),
        interface.to_string(),
        key.public().to_string(),
    ));
    if let Some(listener) = listener {
        let status = status.clone();
        daemon.tasks().spawn(metrics.registry.clone().serve(
            listener,
            status::PAGE,
            move |query| status.snapshot(query),
        ));
    }
    let broadcast = Broadcast {
        antenna: antenna.clone(),
        link: Link::new(sender, options.group, options.link.mtu),
        store: publisher.store.clone(),
        changes: changes.clone(),
        metrics: metrics.clone(),
        rate: options.rate,
        key,
        secret,
    };
    let updater = Updater {
        publisher,
        changes: changes.clone(),
        antenna,
        status,
        metrics,
    };
    daemon.spawn_thread("transmit", move || broadcast.run())?;
    daemon.spawn_thread("update", move || updater.run())?;
    daemon.run(|| changes.reload()).map(drop)
}
