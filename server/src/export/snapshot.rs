//! An exported edition: its directory, and its pages as hard links in `exported/`.
//!
//! The links outlast a running server's updates, and are the bases for a later `--since`.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use bdisk_daemon::export::Parts;
use bdisk_daemon::state::{StateDir, StateFile};
use bdisk_protocol::directory::{Directory, Root};
use bdisk_protocol::export::{Content, Reader};
use bdisk_protocol::{ObjectRef, PageNo, Secret};
use tempfile::TempDir;

use crate::store::{self, PAGES, Record};

const EXPORTED: &str = "exported";
const MOST_KEPT: usize = 4;
/// The root, the shards and the catalogue's parts. It is written last.
const DIRECTORY: StateFile = StateFile {
    name: "directory",
    format: 1,
};

pub(super) struct Snapshot {
    /// The root first.
    pub(super) objects: Vec<Vec<u8>>,
    pub(super) directory: Directory,
    /// The most wanted for their size first, so that a small cache fills with those.
    pub(super) pages: Vec<ObjectRef>,
    folder: PathBuf,
    _unpacked: Option<TempDir>,
}

fn folder_for(root: &Root, state: &StateDir) -> anyhow::Result<StateDir> {
    StateDir::choose(
        Some(
            &state
                .path()
                .join(EXPORTED)
                .join(format!("{:020}", root.version().0)),
        ),
        "",
    )
}

impl Snapshot {
    fn new(objects: Vec<Vec<u8>>, folder: &Path) -> anyhow::Result<Snapshot> {
        let mut directory =
            Directory::new(Root::verify(objects.first().cloned().unwrap_or_default())?);
        objects[1..]
            .iter()
            .try_for_each(|shard| directory.add_shard(shard).map(drop))?;
        ensure!(
            directory.is_complete(),
            "it holds only changes, and is none of this server's last {MOST_KEPT} exports; give a whole one"
        );
        let plans = (0..).map(PageNo).zip(directory.program()?.0.pages);
        let mut pages: Vec<_> = plans
            .filter_map(|(number, plan)| Some((directory.page(number)?, plan.weight.share())))
            .collect();
        pages.sort_by(|a, b| (b.1 / f64::from(b.0.len)).total_cmp(&(a.1 / f64::from(a.0.len))));
        let pages = pages.into_iter().map(|(page, _)| page).collect();
        Ok(Snapshot {
            objects,
            directory,
            pages,
            folder: folder.into(),
            _unpacked: None,
        })
    }

    pub(super) fn of_edition(
        state: &StateDir,
        objects: impl Iterator<Item = Vec<u8>>,
    ) -> anyhow::Result<Snapshot> {
        let mut snapshot = Snapshot::new(objects.collect(), state.path())?;
        let own = folder_for(snapshot.directory.root(), state)?;
        snapshot.folder = own.make_folder("")?;
        for name in snapshot.pages.iter().map(|page| page.id.to_string()) {
            let (from, to) = (state.path().join(PAGES).join(&name), own.path().join(name));
            let linked = match fs::hard_link(&from, &to) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                    fs::copy(&from, &to).map(drop)
                }
                _ => Ok(()),
            };
            linked.with_context(|| {
                format!("cannot keep {} in {}", from.display(), own.path().display())
            })?;
        }
        Record::of(&snapshot.objects, None::<()>, own.path())?.write(&own, DIRECTORY)?;
        Ok(snapshot)
    }

    /// From `exported/` if it is still there, and else from the file itself.
    pub(super) fn of_export(
        file: &Path,
        state: &StateDir,
        secret: Option<Secret>,
    ) -> anyhow::Result<Snapshot> {
        let (mut parts, mut reader) = (Parts::open(file)?, Reader::new(secret));
        let (unpacked, mut objects, mut bytes) = (
            TempDir::with_prefix_in("0", state.make_folder(EXPORTED)?)?,
            Vec::new(),
            vec![0; 1 << 20],
        );
        while let len @ 1.. = parts.read(&mut bytes)? {
            for (content, object) in reader.feed(&bytes[..len]) {
                if content == Content::Root {
                    let kept = folder_for(&Root::verify(object.to_vec())?, state)?;
                    let stored: Option<Vec<Vec<u8>>> = store::read(&kept, DIRECTORY)?;
                    if let Some(objects) =
                        stored.filter(|objects| objects.first().is_some_and(|root| *root == object))
                    {
                        return Snapshot::new(objects, kept.path());
                    }
                }
                match content {
                    Content::Root | Content::Shard => objects.push(object.into()),
                    Content::Page => fs::write(
                        unpacked.path().join(ObjectRef::of(&object).id.to_string()),
                        object,
                    )?,
                    Content::Patches => {}
                }
            }
        }
        reader.fault().map_or(Ok(()), Err)?;
        let snapshot = Snapshot::new(objects, unpacked.path())?;
        if !snapshot
            .pages
            .iter()
            .all(|page| unpacked.path().join(page.id.to_string()).exists())
        {
            tracing::warn!(
                "--since holds only changes, and is none of this server's last {MOST_KEPT} exports, so some pages cannot be patched"
            );
        }
        Ok(Snapshot {
            _unpacked: Some(unpacked),
            ..snapshot
        })
    }

    pub(super) fn load(&self, page: ObjectRef) -> anyhow::Result<Vec<u8>> {
        let path = self.folder.join(page.id.to_string());
        let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(
            ObjectRef::of(&bytes) == page,
            "{} is damaged; remove it and its twin in {PAGES}/, and export again",
            path.display()
        );
        Ok(bytes)
    }
}

pub(super) fn drop_oldest(state: &StateDir) {
    let entries = state
        .path()
        .join(EXPORTED)
        .read_dir()
        .into_iter()
        .flatten()
        .flatten();
    let mut folders: Vec<_> = entries
        .map(|entry| (entry.path().join(DIRECTORY.name).exists(), entry.path()))
        .collect();
    folders.sort_unstable();
    for (_, folder) in folders.iter().rev().skip(MOST_KEPT) {
        let _ = fs::remove_dir_all(folder);
    }
}
