//! Reads the lines of one text file, finding out their format on the way.
//!
//! Each line is tried in the format of the one before, and only then in the others. So a title,
//! a new header or a log of another kind may come at any line, and the usual line costs one try.

use std::io::BufRead;

use crate::clock::Clock;
use crate::error::Problem;
use crate::format::SELF_DESCRIBING;
use crate::format::delimited::{Delimited, Row};
use crate::format::w3c::{self, W3c};
use crate::lines::{Line, Lines};
use crate::record::{Fields, Record, Sink, Text};
use crate::source::{Format, SkippedLine, Source};
use crate::weights::{self, Readings, Table};

/// A file with this many unreadable lines before its first readable one is no log.
const MOST_LINES_BEFORE_DATA: u64 = 100_000;
const UNKNOWN: &str = "no known format";

/// What the last header said, or the first row showed.
enum Layout {
    W3c(W3c),
    Delimited(Delimited),
}

enum Parsed<'a> {
    Request(Format, Record<'a>),
    Weight(Text<'a>, Text<'a>, Readings),
}

type Attempt<'a> = Result<Parsed<'a>, &'static str>;

pub(crate) fn scan(
    mut lines: Lines<impl BufRead>,
    source: &mut Source,
    sink: &mut dyn Sink,
) -> Result<(), Problem> {
    let mut scanner = Scanner {
        source,
        sink,
        layout: None,
        is_guessed: false,
        day: Vec::new(),
        last_parser: 0,
        clock: Clock::default(),
        table: Table::default(),
        first_explained: None,
        first_comment: None,
    };
    while let Some(line) = lines.next()? {
        scanner.take(&line)?;
        if scanner.source.read == 0 && scanner.source.skipped > MOST_LINES_BEFORE_DATA {
            break;
        }
    }
    scanner.finish()
}

struct Scanner<'s> {
    source: &'s mut Source,
    sink: &'s mut dyn Sink,
    layout: Option<Layout>,
    is_guessed: bool,
    /// From the last `#Date` line.
    day: Vec<u8>,
    last_parser: usize,
    clock: Clock,
    table: Table,
    /// The first skipped line with a better reason than [`UNKNOWN`].
    first_explained: Option<SkippedLine>,
    first_comment: Option<SkippedLine>,
}

impl Scanner<'_> {
    fn take(&mut self, line: &Line<'_>) -> Result<(), Problem> {
        let text = line.text;
        if let Some(flaw) = line.flaw {
            self.skip(line, flaw);
            return Ok(());
        }
        if is_blank(text) {
            return Ok(());
        }
        if matches!(text, [b'#', ..] | [b'"', b'#', ..]) {
            (self.first_comment)
                .get_or_insert_with(|| SkippedLine::new(line.number, text, UNKNOWN));
            return self.take_comment(text);
        }
        let mut attempt = self.parse(text);
        if attempt.is_err() {
            if let Some(header) = Delimited::from_header(text) {
                return self.set_layout(Layout::Delimited(header));
            }
            if self.layout.is_none()
                && self.source.read == 0
                && let Some(guess) = Delimited::from_row(text)
            {
                let note = format!(
                    "no header, so the columns were taken as {}",
                    guess.describe()
                );
                self.source.notes.push(note);
                self.set_layout(Layout::Delimited(guess))?;
                self.is_guessed = true;
                attempt = self.parse(text);
            }
        }
        match attempt {
            Ok(Parsed::Request(format, record)) => {
                self.source.count(format);
                self.sink.request(record)
            }
            Ok(Parsed::Weight(path, text, readings)) => {
                self.source.count(Format::Weights);
                self.table.add(line.number, &path, &text, readings)
            }
            Err(reason) => {
                self.skip(line, reason);
                Ok(())
            }
        }
    }

    fn take_comment(&mut self, text: &[u8]) -> Result<(), Problem> {
        if let Some(w3c) = W3c::from_directive(text) {
            return self.set_layout(Layout::W3c(w3c));
        }
        if let Some(day) = w3c::day_from_directive(text) {
            self.day = day.to_vec();
        } else if self.source.read == 0
            && let Some(header) = Delimited::from_header(text)
        {
            return self.set_layout(Layout::Delimited(header));
        }
        Ok(())
    }

    fn skip(&mut self, line: &Line<'_>, reason: &'static str) {
        self.source.skip(line.number, line.text, reason);
        if reason != UNKNOWN && self.first_explained.is_none() {
            self.first_explained = Some(SkippedLine::new(line.number, line.text, reason));
        }
    }

    fn parse<'a>(&mut self, text: &'a [u8]) -> Attempt<'a> {
        let by_layout = match &self.layout {
            None => return self.parse_alone(text),
            Some(Layout::W3c(w3c)) => (w3c.parse(text, &self.day))
                .and_then(|fields| request(Format::W3c, fields, &mut self.clock)),
            Some(Layout::Delimited(layout)) => layout.parse(text).and_then(|row| match row {
                Row::Request(fields) => request(layout.format(), fields, &mut self.clock),
                Row::Weight { path, weight } => {
                    let readings = Readings::of(&weight)?;
                    Ok(Parsed::Weight(weights::row_path(path)?, weight, readings))
                }
            }),
        };
        by_layout.or_else(|reason| self.parse_alone(text).or(Err(reason)))
    }

    fn parse_alone<'a>(&mut self, text: &'a [u8]) -> Attempt<'a> {
        for step in 0..SELF_DESCRIBING.len() {
            let parser = (self.last_parser + step) % SELF_DESCRIBING.len();
            if let Some((format, fields)) = SELF_DESCRIBING[parser](text) {
                self.last_parser = parser;
                return request(format, fields, &mut self.clock);
            }
        }
        Err(UNKNOWN)
    }

    fn set_layout(&mut self, layout: Layout) -> Result<(), Problem> {
        self.finish_table()?;
        self.layout = Some(layout);
        Ok(())
    }

    fn finish_table(&mut self) -> Result<(), Problem> {
        match &self.layout {
            Some(Layout::Delimited(layout)) => {
                std::mem::take(&mut self.table).finish(layout.delimiter(), self.source, self.sink)
            }
            _ => Ok(()),
        }
    }

    fn finish(mut self) -> Result<(), Problem> {
        let Source { read, skipped, .. } = *self.source;
        // A line or two of any text may look like a row; most of its lines will not.
        let is_no_log = read == 0 || (self.is_guessed && skipped > read);
        let evidence = (self.first_explained.take()).or_else(|| self.source.first_skipped.clone());
        // A header alone is an empty log, but comments alone are none.
        let comment = self.first_comment.take().filter(|_| self.layout.is_none());
        match evidence.or(comment) {
            Some(line) if is_no_log => Err(Problem::NotALog(line)),
            _ => self.finish_table(),
        }
    }
}

fn request<'a>(format: Format, fields: Fields<'a>, clock: &mut Clock) -> Attempt<'a> {
    Ok(Parsed::Request(format, fields.check(clock)?))
}

/// An empty line, a spreadsheet's empty row, or Excel's note of the delimiter.
fn is_blank(text: &[u8]) -> bool {
    text.iter().all(|byte| b" \t,;|\"".contains(byte))
        || (text.starts_with(b"sep=") && text.len() <= 5)
}
