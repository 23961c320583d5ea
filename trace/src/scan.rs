//! Reads the lines of one text file, finding out their format on the way.
//!
//! Each line is tried in the format of the one before, and only then in the others. So a title,
//! a new header or a log of another kind may come at any line, and the usual line costs one try.

use std::io::BufRead;

use crate::clock::{self, Clock};
use crate::error::Problem;
use crate::format::delimited::{DELIMITERS, Delimited};
use crate::format::w3c::{self, W3c};
use crate::format::{SELF_DESCRIBING, free, rows};
use crate::lines::{Line, Lines};
use crate::reading::Reading;
use crate::record::{Fields, Record, Sink, Text};
use crate::source::{Format, SkippedLine, Source};
use crate::weights::{self, Readings, Table};

/// A file with this many unreadable lines before its first readable one is no log.
const MAX_LINES_BEFORE_DATA: u64 = 100_000;
/// So many rows show what the columns hold, and so many lines are tried as the start of a table.
const SAMPLE_ROWS: usize = 200;
const MAX_TRIES: u32 = 1000;
/// So many lines are searched for a date that shows the order of day and month.
const MAX_DATED_LINES: usize = 200_000;
const UNKNOWN: &str = "no known format";

/// What the last header said, or the first row showed.
enum Layout {
    W3c(W3c),
    Delimited(Delimited),
    /// A further table, of something else than paths.
    Other,
}

enum Parsed<'a> {
    Request(Format, Record<'a>),
    Weight(Text<'a>, Text<'a>, Readings),
    /// A path's count, on a line that needs no header.
    Count(Format, Text<'a>, f64),
    /// A count of requests that were not usable.
    Unusable,
}

type Attempt<'a> = Result<Parsed<'a>, &'static str>;

pub(crate) fn scan(
    mut lines: Lines<impl BufRead>,
    reading: &Reading,
    source: &mut Source,
    sink: &mut dyn Sink,
) -> Result<(), Problem> {
    let mut scanner = Scanner {
        reading,
        source,
        sink,
        is_free: false,
        follows_gap: false,
        tries: 0,
        has_sought_order: false,
        layout: None,
        is_guessed: false,
        day: Vec::new(),
        last_parser: 0,
        clock: Clock::default(),
        table: Table::default(),
        first_explained: None,
        first_comment: None,
    };
    scanner.clock.order = reading.date_order;
    while let Some(line) = lines.next()? {
        if line.flaw.is_none() && rows::ends_in_quotes(line.text, scanner.delimiters()) {
            let number = line.number;
            let text = line.text.to_vec();
            scanner.take_row(number, text, &mut lines)?;
        } else if !scanner.take(&line)? {
            let (number, text) = (line.number, line.text.to_vec());
            scanner.look_ahead(
                &Line {
                    number,
                    text: &text,
                    flaw: None,
                },
                &mut lines,
            )?;
        }
        if scanner.source.read == 0 && scanner.source.skipped > MAX_LINES_BEFORE_DATA {
            break;
        }
    }
    scanner.finish()
}

struct Scanner<'s> {
    reading: &'s Reading,
    source: &'s mut Source,
    sink: &'s mut dyn Sink,
    layout: Option<Layout>,
    is_guessed: bool,
    /// Whether the lines have a layout of their own.
    is_free: bool,
    /// Whether a blank line or a comment went before.
    follows_gap: bool,
    tries: u32,
    has_sought_order: bool,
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
    /// The delimiters that the next row may have. There are none in a log that is no table.
    fn delimiters(&self) -> &[u8] {
        match &self.layout {
            Some(Layout::Delimited(table)) => std::slice::from_ref(&table.delimiter),
            Some(Layout::Other) => &DELIMITERS,
            None if self.source.read == 0 => &DELIMITERS,
            None | Some(Layout::W3c(_)) => &[],
        }
    }

    /// Takes a line that ends inside a quoted cell, with the lines in which that cell goes on.
    fn take_row(
        &mut self,
        number: u64,
        mut text: Vec<u8>,
        lines: &mut Lines<impl BufRead>,
    ) -> Result<(), Problem> {
        let below = lines.peek_unbroken(rows::MAX_FURTHER_LINES)?;
        if let Some(joined) = rows::join(&text, &below, self.delimiters()) {
            text = joined.text;
            for _ in 0..joined.further_lines {
                lines.next()?;
            }
        }
        let row = Line {
            number,
            text: &text,
            flaw: None,
        };
        if !self.take(&row)? {
            self.look_ahead(&row, lines)?;
        }
        Ok(())
    }

    /// Says whether it is done with the line. If not, the lines below may explain it.
    fn take(&mut self, line: &Line<'_>) -> Result<bool, Problem> {
        let text = line.text;
        if let Some(flaw) = line.flaw {
            self.skip(line, flaw);
        } else if is_blank(text) {
            self.follows_gap = true;
        } else if is_comment(text) {
            (self.first_comment)
                .get_or_insert_with(|| SkippedLine::new(line.number, text, UNKNOWN));
            self.follows_gap = true;
            if let Some(w3c) = W3c::from_directive(text) {
                self.set_layout(Layout::W3c(w3c))?;
            } else if let Some(day) = w3c::day_from_directive(text) {
                self.day = day.to_vec();
            } else {
                return Ok(self.source.read > 0 || !Delimited::is_known_header(text));
            }
        } else {
            let Ok(parsed) = self.parse(text) else {
                return Ok(false);
            };
            self.follows_gap = false;
            self.count(line.number, parsed)?;
        }
        Ok(true)
    }

    /// For a line that cannot be read as things stand. It may be a header, or show a new layout.
    fn look_ahead(
        &mut self,
        line: &Line<'_>,
        lines: &mut Lines<impl BufRead>,
    ) -> Result<(), Problem> {
        let (text, follows_gap) = (line.text, std::mem::take(&mut self.follows_gap));
        let follows_table = matches!(&self.layout, Some(Layout::Delimited(table)) if table.format() == Format::Weights && table.could_be_header(text));
        let is_first = self.layout.is_none() && self.source.read == 0;
        let may_start = is_first
            || (follows_gap && (follows_table || matches!(self.layout, Some(Layout::Other))));
        self.is_free |= is_first && free::parse(text).is_some() && !text.contains(&b'\t');
        if Delimited::is_known_header(text)
            || (may_start && !self.is_free && self.tries < MAX_TRIES)
        {
            self.tries += 1;
            let count = if self.tries < MAX_TRIES {
                SAMPLE_ROWS
            } else {
                2
            };
            let sample: Vec<&[u8]> = lines.peek(count)?.collect();
            let sample = rows::join_all(&sample, &DELIMITERS);
            let below = rest_of_table(sample.iter().map(Vec::as_slice));
            match Delimited::find(text, &below, self.reading)?
                .filter(|table| table.has_header || is_first)
            {
                Some(mut table) => {
                    let has_header = table.has_header;
                    self.is_guessed |= !has_header;
                    self.remark(table.remark.take());
                    self.set_layout(Layout::Delimited(table))?;
                    if has_header {
                        return Ok(());
                    }
                }
                None if follows_table && !below.is_empty() => {
                    self.remark(Some(format!(
                        "the table at line {} has no paths, and was left out",
                        line.number
                    )));
                    return self.set_layout(Layout::Other);
                }
                None => {}
            }
        }
        let mut attempt = self.parse(text);
        if attempt
            .as_ref()
            .is_err_and(|reason| reason.contains("--date-order"))
            && !std::mem::replace(&mut self.has_sought_order, true)
        {
            self.clock.order = lines.peek(MAX_DATED_LINES)?.find_map(clock::order_shown);
            attempt = self.parse(text);
        }
        match attempt {
            Ok(parsed) => return self.count(line.number, parsed),
            Err(_) if matches!(self.layout, Some(Layout::Other)) => {}
            Err(UNKNOWN) if matches!(text, b"[" | b"{") => self.skip(
                line,
                "it starts JSON that is not valid, has no paths, or is over 16 MiB",
            ),
            Err(reason) => self.skip(line, reason),
        }
        Ok(())
    }

    fn count(&mut self, line: u64, parsed: Parsed) -> Result<(), Problem> {
        match parsed {
            Parsed::Request(format, record) => {
                self.source.count(format);
                self.sink.request(record)
            }
            Parsed::Weight(path, text, readings) => {
                self.source.count(Format::Weights);
                self.table.add(line, &path, &text, readings)
            }
            Parsed::Count(format, path, count) => {
                self.source.count(format);
                self.sink.weight(&path, count)
            }
            Parsed::Unusable => {
                self.source.count(Format::Weights);
                Ok(())
            }
        }
    }

    /// Files that were joined have the same to say again and again.
    fn remark(&mut self, remark: Option<String>) {
        let notes = &mut self.source.notes;
        notes.extend(remark.filter(|remark| notes.len() < 8 && !notes.contains(remark)));
    }

    fn skip(&mut self, line: &Line<'_>, reason: &'static str) {
        self.source.skip(line.number, line.text, reason);
        if reason != UNKNOWN && self.first_explained.is_none() {
            self.first_explained = Some(SkippedLine::new(line.number, line.text, reason));
        }
    }

    fn parse<'a>(&mut self, text: &'a [u8]) -> Attempt<'a> {
        let by_layout = match &self.layout {
            None | Some(Layout::Other) => return self.parse_alone(text),
            Some(Layout::W3c(w3c)) => (w3c.parse(text, &self.day))
                .and_then(|fields| request(Format::W3c, fields, &mut self.clock)),
            Some(Layout::Delimited(layout)) => {
                layout
                    .parse(text)
                    .and_then(|mut fields| match fields.count.take() {
                        None => request(layout.format(), fields, &mut self.clock),
                        Some(weight) => match Readings::of(&weight)? {
                            _ if !fields.is_usable() => Ok(Parsed::Unusable),
                            readings => Ok(Parsed::Weight(
                                weights::row_path(fields.target)?,
                                weight,
                                readings,
                            )),
                        },
                    })
            }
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
        let (format, fields) = self
            .is_free
            .then(|| free::parse(text))
            .flatten()
            .ok_or(UNKNOWN)?;
        request(format, fields, &mut self.clock)
    }

    fn set_layout(&mut self, layout: Layout) -> Result<(), Problem> {
        self.finish_table()?;
        self.layout = Some(layout);
        Ok(())
    }

    fn finish_table(&mut self) -> Result<(), Problem> {
        match &self.layout {
            Some(Layout::Delimited(layout)) => std::mem::take(&mut self.table).finish(
                layout.numbers(),
                self.reading.decimal_mark,
                self.source,
                self.sink,
            ),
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
        if read == 0 && skipped == 0 && matches!(self.layout, Some(Layout::Delimited(_))) {
            self.remark(Some("it has a header, but no rows".into()));
        }
        // Without rows, a header in words that we do not know cannot be told from any other line.
        let is_one_line = read == 0 && skipped == 1 && self.layout.is_none();
        match evidence.or(comment) {
            Some(line) if is_one_line && line.looks_like_header() => Err(Problem::NoRows),
            Some(line) if is_no_log => Err(Problem::NotALog(line)),
            _ => self.finish_table(),
        }
    }
}

fn request<'a>(format: Format, fields: Fields<'a>, clock: &mut Clock) -> Attempt<'a> {
    match &fields.count {
        None => Ok(Parsed::Request(format, fields.check(clock)?)),
        Some(_) if !fields.is_usable() => Ok(Parsed::Unusable),
        Some(count) => {
            let count = weights::lone_count(count)?;
            Ok(Parsed::Count(
                format,
                weights::row_path(fields.target)?,
                count,
            ))
        }
    }
}

/// A blank line ends it only if a header follows.
fn rest_of_table<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Vec<Vec<u8>> {
    let (mut rows, mut follows_gap) = (Vec::new(), false);
    for line in lines.take_while(|line| !is_comment(line)) {
        let is_after_gap = std::mem::replace(&mut follows_gap, is_blank(line));
        if !follows_gap && is_after_gap && !rows.is_empty() && !line.iter().any(u8::is_ascii_digit)
        {
            break;
        }
        rows.extend((!follows_gap).then(|| line.into()));
    }
    rows
}

fn is_comment(text: &[u8]) -> bool {
    matches!(text, [b'#', ..] | [b'"', b'#', ..])
}

/// An empty line, a spreadsheet's empty row, or Excel's note of the delimiter.
fn is_blank(text: &[u8]) -> bool {
    text.iter().all(|byte| b" \t,;|\"".contains(byte))
        || (text.starts_with(b"sep=") && text.len() <= 5)
}
