//! Finding the rows that have all words of a query, the best first.
//!
//! A row is ranked by its *cost*, which grows with how badly each word matches and how late it stands.

use std::collections::{BTreeMap, BinaryHeap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use bdisk_protocol::catalogue::{Kind, Row};
use memchr::memmem::Finder;

use super::words::{Line, fold};
use super::{Catalogue, Part};

const MAX_HITS: usize = 50;
/// Further words of a query are ignored.
const MAX_WORDS: usize = 12;
/// A word is never shortened to fewer letters than this.
const MIN_STEM: usize = 4;
/// What a word of the query costs if it only begins a word of the row. A whole word costs nothing.
/// Either costs one more in the rest of the title, and two more in the name.
const BEGINS: u32 = 2;
/// What a word of the query costs if it lies inside a word of the row.
const INSIDE: u32 = 6;
/// What a row costs for being a style sheet or a picture.
const ASSET: u32 = 5;

/// A row that has every word. Hits compare field by field, and the least is the best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Hit {
    cost: u32,
    title_len: usize,
    kind: Kind,
    part: usize,
    row: usize,
}

/// A word of the query, with a finder for each way in which it can match.
struct Word {
    whole: Finder<'static>,
    beginning: Finder<'static>,
    anywhere: Finder<'static>,
}

impl Word {
    fn new(word: &str) -> Word {
        let finder = |text: &str| Finder::new(text).into_owned();
        Word {
            whole: finder(&format!(" {word} ")),
            beginning: finder(&format!(" {word}")),
            anywhere: finder(word),
        }
    }

    /// The cost of the word's best match in a line that is known to hold it.
    fn cost(&self, line: &Line) -> u32 {
        let field = |finder: &Finder| finder.find(line.text).map(|at| line.field_at(at));
        let begins = field(&self.beginning).map_or(INSIDE, |field| BEGINS + field);
        field(&self.whole).map_or(begins, |whole| whole.min(begins))
    }

    /// The strictest finder that misses no match of `max_cost` or less.
    fn finder(&self, max_cost: u32) -> &Finder<'static> {
        match max_cost {
            ..BEGINS => &self.whole,
            BEGINS..INSIDE => &self.beginning,
            INSIDE.. => &self.anywhere,
        }
    }
}

/// The next line from `start` on that has every word, without its line feed. The search leaps from
/// word to word, so the rarest sets the pace.
fn next_line(text: &[u8], mut start: usize, words: &[Word], max_cost: u32) -> Option<Range<usize>> {
    let mut end = 0;
    let mut words_in_line = 0;
    for word in words.iter().cycle() {
        let at = start + word.finder(max_cost).find(text.get(start..)?)?;
        if at >= end {
            // The word is not in the candidate line, so the line that has it becomes the candidate.
            start += memchr::memrchr(b'\n', &text[start..at]).map_or(0, |feed| feed + 1);
            end = at + memchr::memchr(b'\n', &text[at..])?;
            words_in_line = 0;
        }
        words_in_line += 1;
        if words_in_line == words.len() {
            return Some(start..end);
        }
    }
    None
}

/// The most that a later line, whose title is at least `title_len` long, may cost and still get among
/// the `best`. `None` if no line can.
fn max_useful_cost(best: &BinaryHeap<Hit>, title_len: usize) -> Option<u32> {
    match best.peek() {
        Some(worst) if best.len() == MAX_HITS => {
            let loses_a_tie = title_len > worst.title_len
                || (title_len == worst.title_len && worst.kind == Kind::Document);
            if loses_a_tie {
                worst.cost.checked_sub(1)
            } else {
                Some(worst.cost)
            }
        }
        _ => Some(u32::MAX),
    }
}

/// Adds the hits in the `text` of one part to the `best`, and keeps only [`MAX_HITS`] of those.
fn scan(text: &[u8], part: usize, words: &[Word], best: &mut BinaryHeap<Hit>) {
    let mut start = 0;
    // Lines are sorted by the length of their titles, so no later one has a shorter title than this.
    let mut title_len = 0;
    while let Some(max_cost) = max_useful_cost(best, title_len)
        && let Some(found) = next_line(text, start, words, max_cost)
        && let Some(line) = Line::parse(&text[found.clone()])
    {
        start = found.end + 1;
        title_len = line.title_len;
        let mut cost: u32 = words.iter().map(|word| word.cost(&line)).sum();
        if line.kind == Kind::Asset {
            cost += ASSET;
        }
        if cost <= max_cost {
            best.push(Hit {
                cost,
                title_len,
                kind: line.kind,
                part,
                row: line.row,
            });
            if best.len() > MAX_HITS {
                best.pop();
            }
        }
    }
}

/// A long word without its last letter, since it may be a plural, in any language.
fn without_ending(word: &str) -> &str {
    let last = word.char_indices().skip(MIN_STEM).last();
    last.map_or(word, |(end, _)| &word[..end])
}

impl Catalogue {
    /// The best rows that have every word of `query`. If there are none, shorter words are tried.
    pub(crate) fn search(&self, query: &str) -> Vec<Row> {
        // Names are kept without these ends.
        let query = query
            .trim()
            .trim_end_matches("/index.html")
            .trim_end_matches(".html");
        let folded = fold(query);
        let parts = self.parts();
        let typed: Vec<_> = folded.split_whitespace().take(MAX_WORDS).collect();
        if typed.is_empty() {
            return Vec::new();
        }
        let stems: Vec<_> = typed.iter().copied().map(without_ending).collect();
        let mut hits = self.best_hits(&parts, &typed);
        if hits.is_empty() && stems != typed {
            hits = self.best_hits(&parts, &stems);
        }
        self.rows_of(&parts, &hits)
    }

    /// The hits for `words`, the best first.
    fn best_hits(&self, parts: &[Arc<Part>], words: &[&str]) -> Vec<Hit> {
        let words: Vec<_> = words.iter().copied().map(Word::new).collect();
        let mut best = BinaryHeap::new();
        for (index, part) in parts.iter().enumerate() {
            scan(&self.words(part), index, &words, &mut best);
        }
        best.into_sorted_vec()
    }

    /// The rows of `hits`, in the same order. Each part is read once.
    fn rows_of(&self, parts: &[Arc<Part>], hits: &[Hit]) -> Vec<Row> {
        let mut ranks_by_part: BTreeMap<usize, BTreeMap<usize, usize>> = BTreeMap::new();
        for (rank, hit) in hits.iter().enumerate() {
            ranks_by_part
                .entry(hit.part)
                .or_default()
                .insert(hit.row, rank);
        }
        let mut ranked = BTreeMap::new();
        let mut seen = HashSet::new();
        for (part, ranks_by_row) in ranks_by_part {
            let rows = self.rows(&parts[part], |row| ranks_by_row.contains_key(&row));
            for (rank, row) in ranks_by_row.into_values().zip(rows) {
                // The newest catalogue's parts come first, so its row hides that of an earlier one.
                if seen.insert(row.name.clone()) {
                    ranked.insert(rank, row);
                }
            }
        }
        ranked.into_values().collect()
    }
}
