//! `--import`: an export's objects take the way that decoded objects take on air.

mod handover;

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::export::Parts;
use bdisk_daemon::secret;
use bdisk_daemon::units::show_size;
use bdisk_protocol::directory::Root;
use bdisk_protocol::export::{Content, Reader};
use bdisk_protocol::fountain::Shape;
use bdisk_protocol::packet::{Kind, ObjectKey};
use bdisk_protocol::{ObjectId, ObjectRef};
use bytes::Bytes;
use indicatif::{ProgressBar, ProgressStyle};

use crate::client::{Client, Job, MirrorJob, ToMirror, catch_up};
use crate::mirror::Mirror;
use crate::options::Options;
use crate::receiver::Rejected;
pub(crate) use handover::serve;

const CHUNK_LEN: usize = 256 << 10;
const PATCH_POLL: Duration = Duration::from_millis(5);

pub(crate) fn run(options: &Options) -> anyhow::Result<()> {
    let file = options.import.as_deref().context("--import is missing")?;
    let parts = Parts::open(file)
        .map_err(|error| WrongCall(format!("cannot read --import {}: {error}", file.display())))?;
    let bar = ProgressBar::new(parts.len).with_style(ProgressStyle::with_template(
        "{wide_bar} {decimal_bytes} of {decimal_total_bytes}, {eta} left",
    )?);
    let (state, export) = (options.tuning.state()?, bar.wrap_read(parts));
    let verdict = if state.try_lock()?.is_none() {
        tracing::info!(
            "a client is running with {}, so it takes the file in under its own flags",
            state.path().display()
        );
        handover::hand_over(&state, options.mirror.as_deref(), export)
    } else {
        let client = Arc::new(Client::open(
            options,
            secret::read(options.tuning.secret_file.as_deref())?,
        )?);
        let mut mirror = Mirror::open(&client, options)?;
        Mirror::take_inline(&mut mirror, MirrorJob::Check);
        take_in(&client, export, &mut |job| {
            Mirror::take_inline(&mut mirror, job)
        })
    };
    bar.finish_and_clear();
    tracing::info!(
        "{}",
        verdict.with_context(|| format!("--import {}", file.display()))?
    );
    Ok(())
}

/// Says what the client holds now, or else what it lacks and why.
fn take_in(client: &Client, export: impl Read, to_mirror: ToMirror) -> anyhow::Result<String> {
    client.with(|receiver| receiver.patches.is_importing = true);
    let mut import = Import {
        client,
        to_mirror,
        root: None,
        is_older: false,
    };
    let read = import.read(export);
    client.with(|receiver| receiver.patches.is_importing = false);
    import.verdict(read?)
}

struct Import<'a> {
    client: &'a Client,
    to_mirror: ToMirror<'a>,
    root: Option<Root>,
    is_older: bool,
}

impl Import<'_> {
    /// Gives what was wrong with the file, if anything.
    fn read(&mut self, mut export: impl Read) -> anyhow::Result<Option<String>> {
        let (mut reader, mut bytes) = (Reader::new(self.client.secret.clone()), vec![0; CHUNK_LEN]);
        while !reader.has_ended() {
            let len = export.read(&mut bytes).context("cannot read it")?;
            if len == 0 {
                break;
            }
            for (content, object) in reader.feed(&bytes[..len]) {
                self.add(content, object)?;
            }
        }
        Ok(reader.fault().map(|fault| fault.to_string()))
    }

    fn add(&mut self, content: Content, object: Bytes) -> anyhow::Result<()> {
        let (client, tag, mut added) = (self.client, ObjectId::of(&object).tag(), Ok(()));
        let jobs = match content {
            Content::Root => {
                self.root = Some(Root::verify(object.to_vec()).map_err(Rejected::from)?);
                client.jobs_after(|receiver| {
                    if !receiver.directories().next.has_root(tag) {
                        added = receiver.add_directory_object(Kind::Root, tag, object.into());
                    }
                })
            }
            // Without any directory, nothing could vouch for it.
            _ if self.root.is_none()
                && client.with(|receiver| receiver.directories().best().is_none()) =>
            {
                return Ok(());
            }
            Content::Shard => client.jobs_after(|receiver| {
                if receiver.directories().awaits_shard(tag) {
                    added = receiver.add_directory_object(Kind::Shard, tag, object.into());
                }
            }),
            Content::Patches => {
                client.jobs_after(|receiver| added = receiver.add_patches(object.into()))
            }
            Content::Page => {
                let shape = Shape::new(
                    object.len() as u32,
                    object.len().min(u16::MAX.into()) as u16,
                );
                Vec::from_iter(shape.map(|shape| {
                    Job::Store(
                        ObjectKey {
                            kind: Kind::Page,
                            tag,
                            shape,
                        },
                        object,
                    )
                }))
            }
        };
        client.finish(jobs, self.to_mirror);
        // In a running client, another thread may have taken up the patches.
        while content == Content::Patches && client.with(|receiver| receiver.patches.is_at_work()) {
            std::thread::sleep(PATCH_POLL);
            client.finish(client.jobs_after(|_| {}), self.to_mirror);
        }
        match added {
            // Its pages are taken as far as the newer directory lists them.
            Err(Rejected::Stale(_)) => self.is_older = true,
            Err(Rejected::Key(key)) => bail!(
                "it is signed with a key that is not trusted; if your server's key has changed, give --trust {key}"
            ),
            added => added?,
        }
        Ok(())
    }

    fn verdict(self, fault: Option<String>) -> anyhow::Result<String> {
        let Some(root) = self.root else {
            bail!("{}", fault.unwrap_or("it holds no directory".into()));
        };
        let unmirrored = catch_up(self.to_mirror);
        let held = self.client.with(|receiver| {
            let current = (receiver.directories().current.as_ref())
                .filter(|current| current.directory.root().version() >= root.version())?;
            let missing: Vec<ObjectRef> = current
                .pages()
                .filter(|&page| !receiver.cache.table.has(page))
                .collect();
            Some((
                missing,
                current.pages().count(),
                current.packed_bytes,
                receiver.cache.settings.cache_size,
            ))
        });
        let base_advice = "it holds only changes, to a version that this client lacks in whole or in part; import the export that it was made --since first";
        let Some((missing, count, needed, cache_size)) = held.filter(|_| !self.is_older) else {
            return Err(match self.is_older {
                true => anyhow!(
                    "it is older than the directory that this client has had, so only pages that are still current were taken"
                ),
                false => anyhow!(
                    "its directory is incomplete, so no file can be served from it: {}",
                    fault.as_deref().unwrap_or(base_advice)
                ),
            });
        };
        let lacking = match unmirrored {
            Some(0) => None,
            Some(files) => Some(format!(
                "the mirror lacks {files} of {} files",
                root.file_count()
            )),
            None => (!missing.is_empty()).then(|| {
                format!(
                    "{} of {count} pages are lacking, {}",
                    missing.len(),
                    show_size(missing.iter().map(|page| u64::from(page.len)).sum())
                )
            }),
        };
        let Some(lacking) = lacking else {
            return Ok(format!(
                "the import is complete: {} files, {}",
                root.file_count(),
                show_size(root.site_bytes())
            ));
        };
        let too_small = (unmirrored.is_none() && needed > cache_size).then(|| {
            format!(
                "the site takes {}, and --cache-size is {}",
                show_size(needed),
                show_size(cache_size)
            )
        });
        let has_room = |&page: &ObjectRef| {
            self.client
                .with(|receiver| receiver.cache.has_room_for_patched(page))
        };
        let spool_is_full = (!missing.iter().all(has_room)).then(|| "patched pages may take an eighth of --spool-size; raise that, or import a whole export".into());
        let disk_fault = || {
            self.client
                .disk_fault()
                .or((self.client.metrics.disk_errors.get() > 0)
                    .then(|| "some files could not be written; see the client's log".into()))
        };
        bail!(
            "{lacking}: {}",
            fault
                .or(too_small)
                .or(spool_is_full)
                .or_else(disk_fault)
                .as_deref()
                .unwrap_or(base_advice)
        )
    }
}
