//! Archives as sources: a ZIM, a zip or a tar, read where it lies.

mod codec;
mod inflated;
mod links;
mod members;
mod span;
mod tar;
mod zim;
mod zip;

use std::fmt;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::bail;
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::stamp::Stamp;
use bdisk_protocol::SitePath;

use super::{Found, Mount, Origin, Revision};
use crate::site::MediaType;
use codec::Codec;
use inflated::Inflated;
use span::Span;

/// What a source says of itself. The server stores it, so its fields are a format.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Description {
    pub(crate) title: Option<String>,
    pub(crate) text: Option<String>,
    /// A picture's media type and bytes.
    pub(crate) icon: Option<(String, Vec<u8>)>,
}

/// What each format does once it is open. Entries have the numbers that it gave them.
trait Entries: Send + Sync {
    fn open(&self, number: u32, offset: u64) -> io::Result<Box<dyn Read + '_>>;

    fn title(&self, _number: u32) -> io::Result<Option<String>> {
        Ok(None)
    }

    /// Whether the entry is about the archive, and not for readers.
    fn is_metadata(&self, _number: u32) -> io::Result<bool> {
        Ok(false)
    }
}

struct Listed {
    /// With the mount's prefix.
    path: SitePath,
    number: u32,
    /// An index into the archive's media types.
    media_type: u16,
    size: u64,
    /// In seconds since 1970.
    modified: Option<i64>,
}

struct Opened {
    entries: Box<dyn Entries>,
    listed: Vec<Listed>,
    media_types: Vec<MediaType>,
    description: Description,
}

pub(crate) struct Archive {
    /// As the operator has named it.
    name: String,
    entries: Box<dyn Entries>,
    /// Empty unless the archive states its entries' types.
    pub(super) media_types: Vec<MediaType>,
}

/// An archive cannot be read. Unlike a fault of one file, that stops the update.
#[derive(Debug)]
pub(super) struct Fault(String);

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Fault {}

fn damaged(what: impl fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("it is damaged: {what}"))
}

fn incomplete(sign: impl fmt::Display) -> io::Error {
    io::Error::other(format!("it is cut short, or still being copied: {sign}"))
}

impl Archive {
    pub(super) fn open_entry(&self, number: u32, offset: u64) -> io::Result<impl Read> {
        struct Reader<'a>(&'a Archive, Box<dyn Read + 'a>);
        impl Read for Reader<'_> {
            fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
                self.1.read(buffer).map_err(|error| self.0.fault(error))
            }
        }
        let entry = self.entries.open(number, offset);
        Ok(Reader(self, entry.map_err(|error| self.fault(error))?))
    }

    pub(super) fn title(&self, number: u32) -> io::Result<Option<String>> {
        self.entries
            .title(number)
            .map_err(|error| self.fault(error))
    }

    pub(super) fn is_metadata(&self, number: u32) -> io::Result<bool> {
        (self.entries.is_metadata(number)).map_err(|error| self.fault(error))
    }

    fn fault(&self, error: io::Error) -> io::Error {
        io::Error::other(Fault(format!("{}: {error}", self.name)))
    }
}

/// An archive's file, or those of a ZIM that is split into `.zimaa`, `.zimab` and so on.
pub(super) struct Parts {
    paths: Vec<PathBuf>,
    pub(super) stamps: Vec<Stamp>,
}

impl Parts {
    pub(super) fn find(source: &Path) -> io::Result<Parts> {
        let letters = || b'a'..=b'z';
        let parts = letters().flat_map(|first| letters().map(move |second| [first, second]));
        let parts = parts.map(|ends| source.with_extension(format!("zim{}", ends.escape_ascii())));
        let is_split = (source.extension())
            .is_some_and(|end| end == "zimaa" || (end == "zim" && !source.exists()));
        let mut paths: Vec<_> = parts.take_while(|part| is_split && part.exists()).collect();
        paths.extend(paths.is_empty().then(|| source.into()));
        let stamp = |path: &PathBuf| match path.metadata()? {
            about if about.is_file() => Ok(Stamp::of(&about)),
            _ => Err(io::Error::other("it is no folder and no regular file")),
        };
        Ok(Parts {
            stamps: paths.iter().map(stamp).collect::<io::Result<_>>()?,
            paths,
        })
    }
}

/// The archive's files. What is compressed in large blocks is inflated into a nameless file in `scratch`.
pub(super) fn list(
    mount: &Mount,
    parts: &Parts,
    scratch: PathBuf,
) -> anyhow::Result<(Vec<Found>, Description)> {
    let whole = Span::of_files(&parts.paths)?;
    let (start, inflated) = (whole.start(512)?, Inflated::new(scratch, whole.len()));
    let opened = match &start[..] {
        [b'Z', b'I', b'M', 4, ..] => zim::open(whole, inflated, &mount.prefix)?,
        _ if tar::starts_with(&start) => tar::open(whole, &inflated, mount)?,
        [b'P', b'K', ..] => zip::open(whole, inflated, mount)?,
        _ => match Codec::of(&start) {
            Some(codec) => {
                let tar = inflated.keep(0, || codec.all_of(whole))?;
                tar::open(tar, &inflated, mount)?
            }
            None => bail!(unknown_format(&start)),
        },
    };
    let archive = Arc::new(Archive {
        name: mount.to_string(),
        entries: opened.entries,
        media_types: opened.media_types,
    });
    let date = parts.stamps.iter().map(|stamp| stamp.modified.0).max();
    let whole = Revision::new(&parts.stamps, 0);
    let found = |entry: Listed| Found {
        path: entry.path,
        origin: Origin::Entry(archive.clone(), entry.number, entry.media_type),
        revision: Revision::new(whole, entry.modified.or(date).unwrap_or(0)),
        size: entry.size,
    };
    Ok((
        opened.listed.into_iter().map(found).collect(),
        opened.description,
    ))
}

fn unknown_format(start: &[u8]) -> WrongCall {
    WrongCall(match codec::unsupported_format(start) {
        Some(format) => {
            format!("it is in the {format} format, which is not supported; unpack it into a folder")
        }
        None => "it is no folder, and does not start as a ZIM, a zip or a tar does".into(),
    })
}
