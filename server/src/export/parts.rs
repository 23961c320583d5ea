//! Writing the files of an export. They get their names only when all are on the disk.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use bdisk_daemon::export::part_path;
use bdisk_protocol::export::FIRST_LINE;
use tempfile::NamedTempFile;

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
        if first.metadata().is_ok_and(|about| !about.is_file()) {
            return Err(io::Error::other(
                "it is there already, and is no regular file",
            ));
        }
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
        for (number, draft) in (1..).zip(self.drafts) {
            draft.persist(part_path(&self.first, number))?;
        }
        // Not every file system can do this for a folder.
        let _ = File::open(self.first.with_file_name(".")).and_then(|folder| folder.sync_all());
        Ok((self.len, count))
    }

    fn begin_part(&mut self) -> io::Result<()> {
        let mut builder = tempfile::Builder::new();
        builder
            .prefix(".export")
            .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        self.drafts
            .push(builder.tempfile_in(self.first.with_file_name("."))?);
        self.room = self.most_len;
        Ok(())
    }
}
