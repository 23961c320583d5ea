//! Starting the client.

use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};

use anyhow::bail;
use bdisk_daemon::http::{Listener, raise_open_file_limit};
use bdisk_daemon::runtime::{Daemon, Ending};
use bdisk_daemon::{memory, secret};
use tracing::info;

use crate::doctor::Search;
use crate::gateway::side_ports::{self, SidePorts};
use crate::gateway::{AccessLog, Gateway};
use crate::link::Link;
use crate::mirror::{self, Goal, Mirror, MirrorJob, ToMirror};
use crate::options::Options;
use crate::shell::{Client, Job};
use crate::{import, scrub, status, threads};

/// Further connections wait in the listen queue.
const MAX_CONNECTIONS: u64 = 57_000;
/// Each side port has one in this many of them.
const SIDE_SHARE: usize = 32;
/// Open files that connections must leave to pages, metrics and logs.
const RESERVED_FILES: u64 = 128;

pub(crate) fn run(options: Options) -> anyhow::Result<()> {
    let daemon = Daemon::new()?;
    let options = Arc::new(options);
    let link = Link::open(&options)?;
    let secret = secret::read(options.tuning.secret_file.as_deref())?;
    memory::reuse_large_blocks();
    let client = Arc::new(Client::open(&options, secret)?);
    let mirror = Mirror::open(&client, &options)?;
    let (to_mirror, mirror_jobs) = mpsc::sync_channel(mirror::QUEUE_LEN);
    let to_mirror = mirror.is_some().then_some(to_mirror);
    let listening = match &link {
        Link::Udp(subscription) => format!("listening to {}", subscription.membership()),
        Link::Stream(stream) => format!("listening to {}", stream.path.display()),
    };
    threads::start(&daemon, link, &client, to_mirror.clone())?;
    daemon.spawn_thread("import", {
        let client = client.clone();
        let options = options.clone();
        let mut to_mirror = ToMirror::through(to_mirror.clone());
        move || import::serve(&client, options.mirror.as_deref(), &mut to_mirror)
    })?;
    info!("{listening}");
    if let Some(mirror) = mirror {
        let goal = if options.once {
            Goal::Once {
                max_wait: options.max_wait,
            }
        } else {
            Goal::Follow
        };
        daemon.spawn_thread("mirror", move || mirror.run(&mirror_jobs, goal))?;
    }
    let (to_scrub, scrub_requests) = mpsc::sync_channel(1);
    if !options.once {
        serve(&daemon, &options, &client)?;
        let client = client.clone();
        daemon.spawn_thread("scrub", move || {
            scrub::run(&client, &scrub_requests);
            Ok(())
        })?;
    }
    let ending = daemon.run(|| {
        info!("checking the cache and any mirror, on SIGHUP");
        // If either is busy, it checks at its next regular time.
        let _ = to_scrub.try_send(());
        if let Some(mirror) = &to_mirror {
            let _ = mirror.try_send(MirrorJob::Check);
        }
    })?;
    client.work(Job::SaveRequests);
    // The next start then has no pages to check.
    client.sync_if_needed();
    if options.once && ending == Ending::Signal {
        match client.unmirrored_files.load(Ordering::Relaxed) {
            0 => bail!("stopped before the mirror was known to be complete"),
            missing => bail!("stopped while {missing} files of the mirror were missing or old"),
        }
    }
    Ok(())
}

fn serve(daemon: &Daemon, options: &Arc<Options>, client: &Arc<Client>) -> anyhow::Result<()> {
    let site = Listener::bind(options.listen, "--listen", &options.allow_host)?;
    let monitor = options.metrics.bind(&options.allow_host)?;
    let access_log = options
        .access_log
        .clone()
        .map(AccessLog::open)
        .transpose()?;
    info!("serving the site at http://{}/", site.address());
    let side = side_ports::bind(site.address(), &options.allow_host);
    let ports = SidePorts::new(
        site.address().port(),
        side.iter()
            .map(|listener| listener.address().port())
            .collect(),
    );
    let gateway = Arc::new(Gateway::new(
        client.clone(),
        options.max_wait,
        access_log,
        ports,
    ));
    let connections = raise_open_file_limit()
        .saturating_sub(RESERVED_FILES)
        .clamp(32, MAX_CONNECTIONS) as usize;
    let on_each_side = connections / SIDE_SHARE;
    for listener in side {
        let gateway = gateway.clone();
        daemon
            .tasks()
            .spawn(listener.serve(on_each_side, move |request| {
                gateway.clone().answer_on_side_port(request)
            }));
    }
    let shown = gateway.clone();
    let on_main = connections - side_ports::COUNT * on_each_side;
    daemon
        .tasks()
        .spawn(site.serve(on_main, move |request| gateway.clone().answer(request)));
    if let Some(listener) = monitor {
        let search = Search::default();
        let registry = client.metrics.registry.clone();
        let options = options.clone();
        daemon
            .tasks()
            .spawn(registry.serve(listener, status::PAGE, move |query| {
                let may_search = query.split('&').any(|pair| pair == "search=on");
                status::snapshot(&options, &shown.site, may_search.then_some(&search))
            }));
    }
    Ok(())
}
