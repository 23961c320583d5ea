//! The server's records: the BLAKE3 hash of the rest, then values in bincode.
//!
//! A library's are hundreds of megabytes, so none is held in memory whole.

use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::Path;

use anyhow::Context;
use bdisk_daemon::state::{StateDir, StateFile, Stored};
use bincode::config::standard;
use serde::Serialize;
use serde::de::DeserializeOwned;

const MAX_DECODED_LEN: usize = 2_000_000_000;
/// A longer record is put together in a nameless file.
const MAX_IN_MEMORY: usize = 16 << 20;
const BUFFER_LEN: usize = 64 << 10;

trait Bytes: Read + Seek + Send {}

impl<T: Read + Seek + Send> Bytes for T {}

/// Encoded values, stored or not.
pub(crate) struct Record {
    bytes: BufReader<Box<dyn Bytes>>,
    /// Where the first value is.
    start: u64,
}

impl Record {
    /// A value, and any number of others after it.
    pub(crate) fn of(
        first: &impl Serialize,
        others: impl IntoIterator<Item = impl Serialize>,
        scratch: &Path,
    ) -> anyhow::Result<Record> {
        let mut file = tempfile::spooled_tempfile_in(MAX_IN_MEMORY, scratch);
        let write = || {
            let mut out = BufWriter::with_capacity(BUFFER_LEN, &mut file);
            bincode::serde::encode_into_std_write(first, &mut out, standard())?;
            for value in others {
                bincode::serde::encode_into_std_write(value, &mut out, standard())?;
            }
            anyhow::Ok(out.flush()?)
        };
        write().with_context(|| format!("cannot write in {}", scratch.display()))?;
        Ok(Record::in_bytes(file, 0))
    }

    fn in_bytes(bytes: impl Bytes + 'static, start: u64) -> Record {
        let bytes = BufReader::with_capacity(BUFFER_LEN, Box::new(bytes) as Box<dyn Bytes>);
        Record { bytes, start }
    }

    /// Each record can be made again from the site and the others, so damage costs only time.
    pub(crate) fn open(state: &StateDir, file: StateFile) -> anyhow::Result<Option<Record>> {
        let path = state.path().join(file.name);
        let check = |mut body: BufReader<std::fs::File>| {
            let mut stated = Vec::new();
            (&mut body)
                .take(blake3::OUT_LEN as u64)
                .read_to_end(&mut stated)?;
            let start = body.stream_position()?;
            let mut record = Record::in_bytes(body.into_inner(), start);
            io::Result::Ok((record.hash()? == stated[..]).then_some(record))
        };
        let record = match state.open(file)? {
            Stored::Missing => return Ok(None),
            Stored::Damaged => None,
            Stored::Body(body) => {
                check(body).with_context(|| format!("cannot read {}", path.display()))?
            }
        };
        Ok(record.or_else(|| damaged(state, file)))
    }

    pub(crate) fn first<T: DeserializeOwned>(&mut self) -> Option<T> {
        self.rewind().ok()?;
        self.next()
    }

    pub(crate) fn next<T: DeserializeOwned>(&mut self) -> Option<T> {
        let config = standard().with_limit::<MAX_DECODED_LEN>();
        bincode::serde::decode_from_std_read(&mut self.bytes, config).ok()
    }

    pub(crate) fn write(&mut self, state: &StateDir, file: StateFile) -> anyhow::Result<()> {
        let hash = self.hash()?;
        state.write_from(file, hash.as_bytes().chain(self.rewind()?))
    }

    fn rewind(&mut self) -> io::Result<impl Read> {
        self.bytes.seek(SeekFrom::Start(self.start))?;
        Ok(&mut self.bytes)
    }

    fn hash(&mut self) -> io::Result<blake3::Hash> {
        Ok(blake3::Hasher::new()
            .update_reader(self.rewind()?)?
            .finalize())
    }
}

fn damaged<T>(state: &StateDir, file: StateFile) -> Option<T> {
    let path = state.path().join(file.name);
    tracing::warn!("{} is damaged, and is made anew", path.display());
    None
}

/// The value of a record that has one.
pub(crate) fn read<T: DeserializeOwned>(
    state: &StateDir,
    file: StateFile,
) -> anyhow::Result<Option<T>> {
    let record = Record::open(state, file)?;
    Ok(record.and_then(|mut record| record.first().or_else(|| damaged(state, file))))
}
