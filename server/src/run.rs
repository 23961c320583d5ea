//! Starting the server.

use std::sync::Arc;

use bdisk_daemon::exit::{WrongCall, print};
use bdisk_daemon::runtime::{Daemon, is_service};
use bdisk_daemon::secret;
use bdisk_protocol::directory::Version;
use bdisk_protocol::{Secret, SecretKey};

use crate::options::Options;
use crate::pack::{Past, StateUse};
use crate::plan::Edition;
use crate::publisher::{Publisher, prepare};
use crate::report::Report;
use crate::sender::PacketWriter;
use crate::site::Site;
use crate::source::{Changes, Sources};
use crate::status::{self, Status};
use crate::store::{identity, logs};
use crate::{export, link, send, update};

pub(crate) fn run(options: Options) -> anyhow::Result<()> {
    if options.print_key {
        let state = options.state()?;
        if options.state_dir.is_none() {
            identity::remark_on_service(&state);
        }
        return print(identity::read_or_make_key(&state)?.public());
    }
    check_sources(&options)?;
    if options.check {
        check(&options)
    } else if options.plan {
        print_plan(&options)
    } else if let Some(file) = options.export.clone() {
        export::run(Arc::new(options), &file)
    } else if options.framing.is_some() && options.output.is_none() {
        Err(WrongCall("--framing needs --output; without that the packets go by UDP".into()).into())
    } else if options.baud.is_some() && options.output.is_none() {
        Err(WrongCall("--baud needs --output with a serial device".into()).into())
    } else {
        serve(Arc::new(options))
    }
}

/// Names a mistyped source before any trouble with the network. A service waits for its sources instead.
fn check_sources(options: &Options) -> anyhow::Result<()> {
    let mounts = options.mounts()?;
    if is_service() {
        return Ok(());
    }
    for mount in &mounts {
        if let Err(error) = mount.check()
            && !Past::knows(&options.state()?, mount)
        {
            return Err(error);
        }
    }
    Ok(())
}

fn check(options: &Options) -> anyhow::Result<()> {
    let state = options.state()?;
    let (mounts, confidential) = (options.mounts()?, options.confidential()?);
    let sources = Sources {
        state: Some(state.path()),
        ..Sources::plain(&mounts, &confidential)
    };
    let popularity = logs::read(options)?;
    let findings = Site::survey(
        sources,
        &options.site,
        &popularity,
        &mut Default::default(),
        &mut Default::default(),
    )?
    .findings;
    if options.json {
        print(serde_json::to_string_pretty(&findings.to_json())?)?;
    } else {
        print(&findings)?;
    }
    anyhow::ensure!(
        !findings.has_faults(),
        "some of the site will not work with no internet"
    );
    Ok(())
}

fn print_plan(options: &Options) -> anyhow::Result<()> {
    let state = StateUse {
        folder: &options.state()?,
        store: None,
        repack: options.repack,
        now: std::time::SystemTime::now(),
        rate: options.rate,
    };
    let (mounts, confidential) = (options.mounts()?, options.confidential()?);
    let sources = Sources {
        state: Some(state.folder.path()),
        ..Sources::plain(&mounts, &confidential)
    };
    let (site, plan) = prepare(options, sources, &logs::read(options)?, state, None)?;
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
    let (status, changes) = (Arc::<Status>::default(), Arc::<Changes>::default());
    let mut publisher = Publisher::open(options.clone())?;
    let link = link::open(&options, status.clone())?;
    passphrase
        .iter()
        .for_each(|text| publisher.confidential.add(text));
    let (broadcast, key, rate) = (
        publisher.broadcast.clone(),
        publisher.key.clone(),
        options.plan_settings()?.rate,
    );
    if let Some(listener) = options.metrics.bind(&options.allow_host)? {
        let (status, broadcast, key) = (status.clone(), broadcast.clone(), key.public());
        let registry = status.metrics.registry.clone();
        let snapshot = move |query: &str| status.snapshot(query, &broadcast, &options, key);
        daemon
            .tasks()
            .spawn(registry.serve(listener, status::PAGE, snapshot));
    }
    let writer = PacketWriter::new(key, secret, &mut rand::rng());
    let (noted, awaited) = (changes.clone(), changes.clone());
    daemon.spawn_thread("transmit", move || {
        send::run(&broadcast, writer, link, rate, &noted)
    })?;
    daemon.spawn_thread("update", move || update::run(publisher, awaited, &status))?;
    daemon.run(|| changes.reload()).map(drop)
}
