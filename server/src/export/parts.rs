//! Writing the files of an export. They get their names only when all are on the disk.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use bdisk_daemon::export::part_path;
use bdisk_protocol::export::FIRST_LINE;
use tempfile::NamedTempFile;

/// Starts the name of a part while it is written. Its writer holds a lock on it.
const DRAFT_PREFIX: &str = ".bdisk-draft-";
/// Earlier releases started such names with this, and so may an operator's files.
const FORMER_DRAFT_PREFIX: &str = ".export";

pub(super) struct PartWriter {
    first: PathBuf,
    most_len: u64,
    drafts: Vec<NamedTempFile>,
    /// Left in the last of them.
    room: u64,
    len: u64,
}

impl PartWriter {
    pub(super) fn create(first: &Path, most_len: u64) -> io::Result<PartWriter> {
        remove_abandoned_drafts(&first.with_file_name("."));
        let mut writer = PartWriter {
            first: first.into(),
            most_len,
            drafts: Vec::new(),
            room: 0,
            len: 0,
        };
        writer.begin_part()?;
        writer.write(FIRST_LINE)?;
        Ok(writer)
    }

    pub(super) fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while let Some(draft) = self.drafts.last_mut() {
            let (some, rest) = bytes.split_at(self.room.min(bytes.len() as u64) as usize);
            draft.as_file_mut().write_all(some)?;
            (self.room, self.len, bytes) = (
                self.room - some.len() as u64,
                self.len + some.len() as u64,
                rest,
            );
            if bytes.is_empty() {
                break;
            }
            self.begin_part()?;
        }
        Ok(())
    }

    /// Gives the bytes and the parts.
    pub(super) fn finish(self) -> io::Result<(u64, u32)> {
        let count = self.drafts.len() as u32;
        self.drafts
            .iter()
            .try_for_each(|draft| draft.as_file().sync_all())?;
        // The first part goes last, so that its name stands for a whole export.
        for (number, draft) in (1..count + 1).zip(self.drafts).rev() {
            draft.persist(part_path(&self.first, number))?;
        }
        // Some file systems cannot sync a folder, and say so.
        if let Err(error) = File::open(self.first.with_file_name("."))?.sync_all()
            && !matches!(
                error.kind(),
                io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported
            )
        {
            return Err(error);
        }
        Ok((self.len, count))
    }

    fn begin_part(&mut self) -> io::Result<()> {
        let name = part_path(&self.first, self.drafts.len() as u32 + 1);
        if name.metadata().is_ok_and(|about| !about.is_file()) {
            return Err(io::Error::other(format!(
                "{} is there already, and is no regular file",
                name.display()
            )));
        }
        let mut builder = tempfile::Builder::new();
        builder
            .prefix(DRAFT_PREFIX)
            .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        let draft = builder.tempfile_in(self.first.with_file_name("."))?;
        // Without locks, two exports to one folder must not overlap.
        let _ = draft.as_file().try_lock();
        self.drafts.push(draft);
        self.room = self.most_len;
        Ok(())
    }
}

/// An interrupted export leaves its drafts, which may take the very room that the next one needs.
fn remove_abandoned_drafts(folder: &Path) {
    for entry in folder.read_dir().into_iter().flatten().flatten() {
        if is_abandoned_draft(&entry).unwrap_or(false) {
            // If this fails, the export fails or fits by itself.
            let _ = fs::remove_file(entry.path());
        }
    }
}

fn is_abandoned_draft(entry: &fs::DirEntry) -> io::Result<bool> {
    let name = entry.file_name();
    let name = name.to_string_lossy();
    if !entry.file_type()?.is_file() {
        return Ok(false);
    }
    if name.starts_with(DRAFT_PREFIX) {
        let locked = File::open(entry.path())?.try_lock();
        return Ok(!matches!(locked, Err(fs::TryLockError::WouldBlock)));
    }
    let random = name.strip_prefix(FORMER_DRAFT_PREFIX).unwrap_or_default();
    if random.len() == 6 && random.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        let mut start = [0; FIRST_LINE.len()];
        File::open(entry.path())?.read_exact(&mut start)?;
        return Ok(start == FIRST_LINE);
    }
    Ok(false)
}
