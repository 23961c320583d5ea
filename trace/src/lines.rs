//! Numbered lines of bounded length.

use std::collections::VecDeque;
use std::io::{self, BufRead, ErrorKind, Read};

pub(crate) const LONGEST_LINE: u64 = 64 * 1024;
/// How far the end of an over-long line is sought before the file is given up.
const LONGEST_SKIP: u64 = 1 << 30;

/// How far ahead lines are looked at, in bytes.
const MAX_AHEAD: usize = 16 << 20;

pub(crate) struct Line<'a> {
    pub(crate) number: u64,
    /// Without the line end, a byte-order mark or leading zero bytes.
    pub(crate) text: &'a [u8],
    /// Why the line cannot be read, whatever its format.
    pub(crate) flaw: Option<&'static str>,
}

pub(crate) struct Lines<R> {
    reader: R,
    line_end: u8,
    buffer: Vec<u8>,
    number: u64,
    cut_off: bool,
    /// Lines that have been looked at before their turn, each with its flaw.
    ahead: VecDeque<(Vec<u8>, Option<&'static str>)>,
    /// The bytes of all lines in `ahead`.
    ahead_len: usize,
}

impl<R: BufRead> Lines<R> {
    pub(crate) fn new(reader: R, line_end: u8) -> Self {
        Self {
            reader,
            line_end,
            buffer: Vec::new(),
            number: 0,
            cut_off: false,
            ahead: VecDeque::new(),
            ahead_len: 0,
        }
    }

    pub(crate) fn next(&mut self) -> io::Result<Option<Line<'_>>> {
        let flaw = match self.ahead.pop_front() {
            Some((text, flaw)) => {
                self.ahead_len -= text.len();
                self.buffer = text;
                Some(flaw)
            }
            None => self.read()?,
        };
        self.number += 1;
        Ok(flaw.map(|flaw| Line {
            number: self.number,
            text: trim(&self.buffer),
            flaw,
        }))
    }

    /// Up to `count` of the lines to come, without taking them.
    pub(crate) fn peek(&mut self, count: usize) -> io::Result<impl Iterator<Item = &[u8]>> {
        self.read_ahead(count)?;
        Ok(self
            .ahead
            .iter()
            .take(count)
            .filter(|(_, flaw)| flaw.is_none())
            .map(|(text, _)| trim(text)))
    }

    /// As [`Lines::peek`], but ends before a line with a flaw, so that no line is left out in between.
    pub(crate) fn peek_unbroken(&mut self, count: usize) -> io::Result<Vec<&[u8]>> {
        self.read_ahead(count)?;
        let lines = self.ahead.iter().take(count);
        let unbroken = lines.take_while(|(_, flaw)| flaw.is_none());
        Ok(unbroken.map(|(text, _)| trim(text)).collect())
    }

    fn read_ahead(&mut self, count: usize) -> io::Result<()> {
        while self.ahead.len() < count
            && self.ahead_len < MAX_AHEAD
            && let Some(flaw) = self.read()?
        {
            self.ahead_len += self.buffer.len();
            self.ahead.push_back((self.buffer.clone(), flaw));
        }
        Ok(())
    }

    /// Fills the buffer, unless the file is at its end, and gives the line's flaw.
    fn read(&mut self) -> io::Result<Option<Option<&'static str>>> {
        if self.cut_off {
            return Ok(None);
        }
        Ok(Some(match self.fill() {
            Ok(_) if self.buffer.is_empty() => return Ok(None),
            Ok(true) if self.buffer.iter().all(|&byte| byte == 0) => Some("only zero bytes"),
            Ok(true) => None,
            Ok(false) => Some("longer than 64 KiB"),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                self.cut_off = true;
                Some("the gzip data breaks off here")
            }
            Err(error) => return Err(error),
        }))
    }

    /// Returns whether the whole line fitted.
    fn fill(&mut self) -> io::Result<bool> {
        self.buffer.clear();
        let mut bounded = self.reader.by_ref().take(LONGEST_LINE);
        bounded.read_until(self.line_end, &mut self.buffer)?;
        if bounded.limit() > 0 || self.buffer.last() == Some(&self.line_end) {
            return Ok(true);
        }
        bounded.set_limit(LONGEST_SKIP);
        bounded.skip_until(self.line_end)?;
        if bounded.limit() == 0 {
            return Err(io::Error::other("not a log: a line runs on for over 1 GiB"));
        }
        Ok(false)
    }
}

/// Joined files have byte-order marks in the middle, a log truncated under its writer has zero
/// bytes before a line, and DOS tools end a file with Ctrl-Z.
fn trim(mut line: &[u8]) -> &[u8] {
    while let [0xef, 0xbb, 0xbf, rest @ ..] | [0 | b' ', rest @ ..] = line {
        line = rest;
    }
    while let [rest @ .., b'\n' | b'\r' | b' ' | 0x1a] = line {
        line = rest;
    }
    line
}
