//! Finding out what a file on the stick is, before an export replaces or removes it.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use bdisk_daemon::export::Parts;
use bdisk_protocol::directory::{Directory, Root};
use bdisk_protocol::export::{Content, FIRST_LINE, Reader};
use bdisk_protocol::{ObjectRef, PageNo, Secret, framing, packet};
use bytes::Bytes;

/// An export's first block ends well within this many bytes.
const MAX_FIRST_BLOCK_LEN: u64 = 64 << 20;
/// Any stretch of an export that is this long holds several whole frames.
const SAMPLE_LEN: u64 = 32 << 10;

/// The records of an export, up to its end or to the first fault in reading.
fn records(
    mut export: impl Read,
    secret: Option<Secret>,
) -> impl Iterator<Item = (Content, Bytes)> {
    let mut reader = Reader::new(secret);
    let mut bytes = vec![0; 1 << 20];
    let read_more = move || match export.read(&mut bytes) {
        Ok(len @ 1..) => Some(reader.feed(&bytes[..len])),
        _ => None,
    };
    std::iter::from_fn(read_more).flatten()
}

/// The signed root of an export, if `file` starts as one.
pub(super) fn root_of(file: &Path, secret: Option<Secret>) -> Option<Vec<u8>> {
    let start = Parts::open(file).ok()?.take(MAX_FIRST_BLOCK_LEN);
    match records(start, secret).next()? {
        (Content::Root, root) => Some(root.to_vec()),
        _ => None,
    }
}

/// Whether `file` is an export that holds its whole directory and every page, so that it needs no other.
pub(super) fn is_whole(file: &Path, secret: Option<Secret>) -> bool {
    let Some(Ok(root)) = root_of(file, secret.clone()).map(Root::verify) else {
        return false;
    };
    let Ok(parts) = Parts::open(file) else {
        return false;
    };
    let mut directory = Directory::new(root);
    let mut pages = HashSet::new();
    for (content, object) in records(parts, secret) {
        match content {
            Content::Root => {}
            // A shard that is refused leaves the directory incomplete.
            Content::Shard => drop(directory.add_shard(&object)),
            Content::Page if directory.is_complete() => {
                pages.insert(ObjectRef::of(&object));
            }
            Content::Page | Content::Patches => return false,
        }
    }
    if !directory.is_complete() {
        return false;
    }
    let Ok((program, _)) = directory.program() else {
        return false;
    };
    let numbers = (0..).map(PageNo).take(program.pages.len());
    numbers
        .filter_map(|number| directory.page(number))
        .all(|page| pages.contains(&page))
}

/// Whether `file` goes on where another part of an export ends. Its name alone does not tell: `site.2` may be an export
/// of its own, or any file of the operator's.
pub(super) fn is_further_part(file: &Path, secret: Option<&Secret>) -> bool {
    if !file.is_file() {
        return false;
    }
    let mut start = Vec::new();
    let read = File::open(file).and_then(|file| file.take(SAMPLE_LEN).read_to_end(&mut start));
    if read.is_err() || start.starts_with(FIRST_LINE) {
        return false;
    }
    let mut has_packet = false;
    framing::Reader::default().feed(&start, |datagram| {
        let is_sealed = secret.is_some_and(|secret| secret.open(&mut datagram.to_vec()).is_ok());
        has_packet |= is_sealed || packet::parse(datagram).is_ok();
    });
    has_packet
}
