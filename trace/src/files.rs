//! Opens the files and hands each to its reader. Nothing else here touches the disk.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::error::{Error, Problem};
use crate::format::document;
use crate::format::worldcup::{self, Mappings};
use crate::input::{self, Input};
use crate::lines::Lines;
use crate::reading::Reading;
use crate::record::Sink;
use crate::scan::scan;
use crate::source::{Source, printable};

/// Where the World Cup's mappings may lie, seen from a log's folder. The last is as published.
const MAPPINGS_NEARBY: [&str; 3] = [
    "object_mappings.sort",
    "object_mappings.sort.gz",
    "../state/object_mappings.sort",
];

pub(crate) fn read_files(
    paths: &[PathBuf],
    reading: &Reading,
    sink: &mut dyn Sink,
) -> Result<Vec<Source>, Error> {
    let mut mappings = None;
    let mut read_file = |path: &PathBuf| {
        let find_mappings = || find_mappings(path, paths);
        if path == Path::new("-") {
            return read(
                "stdin",
                Ok(io::stdin()),
                &mut mappings,
                find_mappings,
                reading,
                sink,
            );
        }
        let name = printable(path.as_os_str().as_encoded_bytes());
        read(
            &name,
            File::open(path),
            &mut mappings,
            find_mappings,
            reading,
            sink,
        )
    };
    paths.iter().map(&mut read_file).collect()
}

/// Reads one file that is already in memory.
pub(crate) fn read_bytes(bytes: &[u8], sink: &mut dyn Sink) -> Result<Vec<Source>, Error> {
    Ok(vec![read(
        "input",
        Ok(bytes),
        &mut None,
        || None,
        &Reading::default(),
        sink,
    )?])
}

fn read(
    name: &str,
    stored: io::Result<impl Read>,
    mappings: &mut Option<Mappings>,
    find_mappings: impl FnOnce() -> Option<Mappings>,
    reading: &Reading,
    sink: &mut dyn Sink,
) -> Result<Source, Error> {
    let mut source = Source {
        name: name.into(),
        ..Source::default()
    };
    let fill = || -> Result<(), Problem> {
        match input::unwrap(stored?)? {
            Input::WorldCup(reader) => {
                let mappings = mappings.get_or_insert_with(|| find_mappings().unwrap_or_default());
                worldcup::read_log(reader, mappings, &mut source, sink)
            }
            Input::Text {
                mut reader,
                line_end,
            } => {
                let is_mappings = Mappings::start(&mut reader)?;
                let lines = Lines::new(document::as_lines(reader, line_end)?, line_end);
                if is_mappings {
                    *mappings = Some(Mappings::read(lines, &mut source)?);
                    return Ok(());
                }
                scan(lines, reading, &mut source, sink)
            }
        }
    };
    match fill() {
        Ok(()) => Ok(source),
        Err(problem) => Err(Error {
            file: source.name,
            problem,
        }),
    }
}

/// Looks among the files still to come, and then beside the log.
fn find_mappings(log: &Path, given: &[PathBuf]) -> Option<Mappings> {
    let nearby = MAPPINGS_NEARBY.map(|name| log.with_file_name(name));
    // A pipe must be left for its own turn, since it cannot be read twice.
    let mut candidates = given.iter().chain(&nearby).filter(|path| path.is_file());
    candidates.find_map(|path| match input::unwrap(File::open(path).ok()?).ok()? {
        Input::Text {
            mut reader,
            line_end,
        } => {
            Mappings::start(&mut reader).ok()?.then_some(())?;
            Mappings::read(Lines::new(reader, line_end), &mut Source::default()).ok()
        }
        Input::WorldCup(_) => None,
    })
}
