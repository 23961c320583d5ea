//! `--export`: the edition on air, or what has changed since an earlier export, as a file.

mod current;
mod existing;
pub(crate) mod exported;
mod parts;
pub(crate) mod records;
pub(crate) mod snapshot;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::export::{further_parts, part_path};
use bdisk_daemon::secret;
use bdisk_daemon::units::show_size;
use bdisk_protocol::export::Writer;
use bdisk_protocol::{Sealer, Secret};
use tracing::{info, warn};

use crate::options::Options;
use exported::Exported;
use parts::PartWriter;
use snapshot::{Damaged, Snapshot};

struct Export<'a> {
    options: Arc<Options>,
    file: &'a Path,
    passphrase: Option<Vec<u8>>,
    secret: Option<Secret>,
    exported: Exported,
}

pub(crate) fn run(options: Arc<Options>, file: &Path) -> anyhow::Result<()> {
    let passphrase = options.secret_file.as_deref().map(secret::read_passphrase);
    let passphrase = passphrase.transpose()?;
    let export = Export {
        exported: Exported::open(&options.state()?)?,
        secret: passphrase.as_deref().map(Secret::derive),
        passphrase,
        options,
        file,
    };
    let base = export.base()?;
    match export.write(base.as_ref()) {
        Err(error) if error.is::<Damaged>() => {
            warn!("{error:#}; packing the damaged pages again");
            export.exported.remove_damaged()?;
            export.write(base.as_ref())
        }
        written => written,
    }
}

impl Export<'_> {
    /// The edition that receivers are taken to have. `None` for a whole export.
    fn base(&self) -> anyhow::Result<Option<Snapshot>> {
        let Some(since) = &self.options.since else {
            return Ok(None);
        };
        let base = Snapshot::of_export(since, &self.exported, self.secret.clone())
            .with_context(|| format!("cannot use --since {}", since.display()))?;
        if self.overwrites(since, &base) {
            warn!(
                "--export takes the place of its --since, so it holds the whole site; give it another name to write only the changes"
            );
            return Ok(None);
        }
        if self.file.is_file() && existing::is_whole(self.file, self.secret.clone()) {
            warn!(
                "--export takes the place of a whole export, so it holds the whole site; give it another name to write only the changes"
            );
            return Ok(None);
        }
        Ok(Some(base))
    }

    /// Changes are of no use without their base. It may be there under any name, or as a copy.
    fn overwrites(&self, since: &Path, base: &Snapshot) -> bool {
        let real = |path: &Path| path.canonicalize().ok();
        let is_part = |number| real(&part_path(since, number)) == real(self.file);
        self.file.is_file()
            && (further_parts(since).into_iter().any(is_part)
                || existing::root_of(self.file, self.secret.clone()).as_ref()
                    == base.objects.first())
    }

    /// An earlier export under this name may have had more than `count` parts.
    fn remove_parts_beyond(&self, count: u32) {
        for number in further_parts(self.file) {
            let path = part_path(self.file, number);
            if number > count
                && existing::is_further_part(&path, self.secret.as_ref())
                && let Err(error) = std::fs::remove_file(&path)
            {
                warn!(
                    "cannot remove {}, a part of an earlier export: {error}",
                    path.display()
                );
            }
        }
    }

    fn write(&self, base: Option<&Snapshot>) -> anyhow::Result<()> {
        let cannot_write = || format!("cannot write --export {}", self.file.display());
        // The stick is tried first, since packing may take hours.
        let mut parts =
            PartWriter::create(self.file, self.options.split).with_context(cannot_write)?;
        let new = current::take(&self.options, &self.exported, self.passphrase.as_deref())?;
        let root = new.directory.root();
        let state = &self.exported.state;
        if base.is_some_and(|base| base.directory.root().key() != root.key()) {
            bail!(WrongCall(format!(
                "--since is signed with another key than the one in {}; give that server's --state-dir",
                state.path().display()
            )));
        }
        let sealer = self
            .secret
            .clone()
            .map(|secret| Sealer::new(secret, rand::random()));
        let mut writer = Writer::new(root.key(), root.version(), sealer);
        let mut frames = Vec::new();
        let summary = records::write(base, &new, |content, object| {
            writer.add(&mut frames, content, object)?;
            parts
                .write(&std::mem::take(&mut frames))
                .with_context(cannot_write)
        })?;
        writer.finish(&mut frames)?;
        parts.write(&frames).with_context(cannot_write)?;
        // A power cut must not take the key or the pages of an export that has left the house.
        state.sync()?;
        let (len, count) = parts.finish().with_context(cannot_write)?;
        self.remove_parts_beyond(count);
        let further = match count {
            1 => String::new(),
            _ => format!(" and {} further parts, which belong beside it", count - 1),
        };
        info!(
            "wrote {} to {}{further}: {summary}; the key is {}",
            show_size(len),
            self.file.display(),
            root.key()
        );
        if let Err(error) = self.exported.keep(&new, base) {
            warn!("{error:#}; a later --since may need a whole export");
        }
        Ok(())
    }
}
