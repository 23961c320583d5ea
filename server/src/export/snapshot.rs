//! An edition to export, or to export the changes since: its directory, and a folder with its pages.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{Context, ensure};
use bdisk_daemon::export::Parts;
use bdisk_protocol::directory::{Directory, Root};
use bdisk_protocol::export::{Content, Reader};
use bdisk_protocol::{ObjectRef, PageNo, Secret};
use tempfile::TempDir;

use super::exported::{Exported, MAX_KEPT};

/// A page cannot be read, or does not match its hash.
#[derive(Debug)]
pub(super) struct Damaged(ObjectRef);

impl fmt::Display for Damaged {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "page {} is damaged in the state folder", self.0.id)
    }
}

impl std::error::Error for Damaged {}

pub(crate) struct Snapshot {
    /// The root first.
    pub(super) objects: Vec<Vec<u8>>,
    pub(crate) directory: Directory,
    /// The most wanted for their size first, so that a small cache fills with those.
    pub(super) pages: Vec<ObjectRef>,
    pub(super) folder: PathBuf,
    _unpacked: Option<TempDir>,
}

impl Snapshot {
    pub(super) fn new(objects: Vec<Vec<u8>>, folder: &Path) -> anyhow::Result<Snapshot> {
        let mut directory =
            Directory::new(Root::verify(objects.first().cloned().unwrap_or_default())?);
        objects[1..]
            .iter()
            .try_for_each(|shard| directory.add_shard(shard).map(drop))?;
        ensure!(
            directory.is_complete(),
            "it holds only changes, and is none of this server's last {MAX_KEPT} exports; give a whole one"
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

    /// From `exported/` if it is still there, and else from the file itself.
    pub(crate) fn of_export(
        file: &Path,
        exported: &Exported,
        secret: Option<Secret>,
    ) -> anyhow::Result<Snapshot> {
        let (mut parts, mut reader) = (Parts::open(file)?, Reader::new(secret));
        let (unpacked, mut objects, mut bytes) = (
            TempDir::with_prefix_in("0", &exported.folder)?,
            Vec::new(),
            vec![0; 1 << 20],
        );
        while let len @ 1.. = parts.read(&mut bytes)? {
            for (content, object) in reader.feed(&bytes[..len]) {
                if content == Content::Root
                    && let Some(kept) = exported.find(&object)?
                {
                    return Ok(kept);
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
                "--since holds only changes, and is none of this server's last {MAX_KEPT} exports, so some pages cannot be patched"
            );
        }
        Ok(Snapshot {
            _unpacked: Some(unpacked),
            ..snapshot
        })
    }

    pub(super) fn load(&self, page: ObjectRef) -> anyhow::Result<Vec<u8>> {
        let path = self.folder.join(page.id.to_string());
        let bytes = fs::read(path).context(Damaged(page))?;
        ensure!(ObjectRef::of(&bytes) == page, Damaged(page));
        Ok(bytes)
    }
}
