//! The account of one file: what was read, and what was not.

use std::fmt;

const EXCERPT_BYTES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Format {
    Common,
    Combined,
    W3c,
    Json,
    Squid,
    Haproxy,
    Alb,
    Free,
    Csv,
    Tsv,
    Weights,
    WorldCup,
    WorldCupMappings,
}

impl Format {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Common => "common",
            Self::Combined => "combined",
            Self::W3c => "w3c",
            Self::Json => "json",
            Self::Squid => "squid",
            Self::Haproxy => "haproxy",
            Self::Alb => "alb",
            Self::Free => "free-form",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
            Self::Weights => "weights",
            Self::WorldCup => "worldcup",
            Self::WorldCupMappings => "worldcup-mappings",
        }
    }
}

/// What became of one file. It displays as one line.
#[derive(Clone, Debug, Default)]
pub struct Source {
    pub(crate) name: String,
    pub(crate) formats: Vec<Format>,
    pub(crate) read: u64,
    pub(crate) skipped: u64,
    pub(crate) first_skipped: Option<SkippedLine>,
    pub(crate) notes: Vec<String>,
}

impl Source {
    /// The file's name, fit for printing.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The short name of each format met in the file, in order of appearance.
    pub fn formats(&self) -> impl Iterator<Item = &'static str> {
        self.formats.iter().map(|format| format.name())
    }

    /// Lines read as requests or table rows.
    pub fn lines_read(&self) -> u64 {
        self.read
    }

    /// Lines that could not be read. Blank lines, comments and headers are not among them.
    pub fn skipped(&self) -> u64 {
        self.skipped
    }

    /// Whether a user should be told: lines were skipped, or something had to be assumed.
    pub fn has_remarks(&self) -> bool {
        self.skipped > 0 || !self.notes.is_empty()
    }

    pub(crate) fn met(&mut self, format: Format) {
        if !self.formats.contains(&format) {
            self.formats.push(format);
        }
    }

    pub(crate) fn count(&mut self, format: Format) {
        self.read += 1;
        self.met(format);
    }

    pub(crate) fn skip(&mut self, number: u64, text: &[u8], reason: &'static str) {
        self.skipped += 1;
        self.first_skipped
            .get_or_insert_with(|| SkippedLine::new(number, text, reason));
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let formats = match self.formats().collect::<Vec<_>>() {
            names if names.is_empty() => "empty".into(),
            names => names.join("+"),
        };
        let plural = if self.read == 1 { "" } else { "s" };
        write!(
            f,
            "{}: {formats}, {} line{plural} read, {} skipped",
            self.name, self.read, self.skipped
        )?;
        if let Some(line) = &self.first_skipped {
            write!(f, ", first {line}")?;
        }
        self.notes.iter().try_for_each(|note| write!(f, "; {note}"))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct SkippedLine {
    number: u64,
    excerpt: String,
    reason: &'static str,
}

impl SkippedLine {
    pub(crate) fn new(number: u64, text: &[u8], reason: &'static str) -> Self {
        let mut excerpt = printable(&text[..text.len().min(EXCERPT_BYTES)]);
        if text.len() > EXCERPT_BYTES {
            excerpt.push_str("...");
        }
        Self {
            number,
            excerpt,
            reason,
        }
    }

    /// Whether it is a row of words, with no figure and no path among them.
    pub(crate) fn looks_like_header(&self) -> bool {
        // The excerpt shows a tab as an escape, and so it does any byte that is not text.
        let text = self.excerpt.replace("\\t", ",");
        let is_data = |letter: char| letter.is_ascii_digit() || "/\\{<".contains(letter);
        text.contains([',', ';', '|']) && !text.contains(is_data)
    }
}

impl fmt::Display for SkippedLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "line {} ({}): `{}`",
            self.number, self.reason, self.excerpt
        )
    }
}

/// Bytes from a log as text that cannot steer a terminal or break a line.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\'' | '\\' => text.push(character),
                _ => text.extend(character.escape_debug()),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}
