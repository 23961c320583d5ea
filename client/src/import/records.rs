//! An export's records, one at a time.

use std::collections::VecDeque;
use std::io::Read;

use bdisk_protocol::Secret;
use bdisk_protocol::export::{Content, Reader};
use bytes::Bytes;

const CHUNK_LEN: usize = 256 << 10;

enum Progress {
    Reading,
    Ended,
    /// The stick gave this error.
    Failed(String),
}

/// The root comes first, then shards, patches and whole pages. Damage may have removed any run of them.
pub(super) struct Records<'a> {
    export: &'a mut dyn Read,
    reader: Reader,
    chunk: Vec<u8>,
    ready: VecDeque<(Content, Bytes)>,
    progress: Progress,
}

impl<'a> Records<'a> {
    pub(super) fn new(export: &'a mut dyn Read, secret: Option<Secret>) -> Records<'a> {
        Records {
            export,
            reader: Reader::new(secret),
            chunk: vec![0; CHUNK_LEN],
            ready: VecDeque::new(),
            progress: Progress::Reading,
        }
    }

    /// The next record, if it holds `wanted`.
    pub(super) fn next_of(&mut self, wanted: Content) -> Option<Bytes> {
        self.fill();
        let (_, object) = self.ready.pop_front_if(|(content, _)| *content == wanted)?;
        Some(object)
    }

    /// Whether every record has been taken, and none was lost.
    pub(super) fn has_ended_soundly(&mut self) -> bool {
        self.fill();
        self.ready.is_empty() && self.fault().is_none()
    }

    /// What is wrong with the file. That is known only at its end.
    pub(super) fn fault(&self) -> Option<String> {
        match &self.progress {
            Progress::Reading => None,
            Progress::Ended => self.reader.fault().map(|fault| fault.to_string()),
            Progress::Failed(error) => Some(format!("cannot read it: {error}")),
        }
    }

    fn fill(&mut self) {
        while self.ready.is_empty() && matches!(self.progress, Progress::Reading) {
            match self.export.read(&mut self.chunk) {
                Ok(len) => {
                    self.ready.extend(self.reader.feed(&self.chunk[..len]));
                    if len == 0 || self.reader.has_ended() {
                        self.progress = Progress::Ended;
                    }
                }
                Err(error) => self.progress = Progress::Failed(error.to_string()),
            }
        }
    }
}

impl Iterator for Records<'_> {
    type Item = (Content, Bytes);

    fn next(&mut self) -> Option<(Content, Bytes)> {
        self.fill();
        self.ready.pop_front()
    }
}
