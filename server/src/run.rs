//! Starting the server.

use std::sync::Arc;

use bdisk_daemon::exit::{WrongCall, print};
use bdisk_daemon::runtime::{Daemon, is_service};
use bdisk_daemon::secret;
use bdisk_protocol::directory::Version;
use bdisk_protocol::{Secret, SecretKey};

use crate::broadcast::{Antenna, Broadcast};
use crate::identity;
use crate::link::UdpLink;
use crate::metrics::Metrics;
use crate::options::Options;
use crate::pack::StateUse;
use crate::plan::Edition;
use crate::report::Report;
use crate::site::Unwatched;
use crate::status::{self, Status};
use crate::update::{Changes, Publisher, Updater, prepare, read_popularity};

pub(crate) fn run(options: Options) -> anyhow::Result<()> {
    if options.print_key {
        let state = options.state()?;
        if options.state_dir.is_none() {
            identity::remark_on_service(&state);
        }
        return print(identity::read_or_make_key(&state)?.public());
    }
    let folder = options.folder()?;
    // Checked here too, so that a mistyped folder is named before any trouble with the network.
    if let Err(error) = std::fs::read_dir(folder)
        && !is_service()
    {
        anyhow::bail!(WrongCall(format!(
            "cannot read --pages {}: {error}",
            folder.display()
        )));
    }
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
        access: &Unwatched,
        confidential: &options.confidential()?,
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
    let passphrase = options
        .secret_file
        .as_deref()
        .map(secret::read_passphrase)
        .transpose()?;
    let secret = passphrase.as_deref().map(Secret::derive);
    let metrics = Arc::new(Metrics::new());
    let link = UdpLink::open(&options, metrics.clone())?;
    let mut publisher = Publisher::open(options.clone())?;
    passphrase
        .iter()
        .for_each(|text| publisher.confidential.add(text));
    let listener = options.metrics.bind(&options.allow_host)?;
    let (antenna, changes) = (Arc::<Antenna>::default(), Arc::<Changes>::default());
    let key = publisher.key.clone();
    let status = Arc::new(Status::new(
        options.clone(),
        antenna.clone(),
        link.state.clone(),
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
        link,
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
