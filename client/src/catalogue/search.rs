//! Finding the rows that have all words of a query, the best first.

use std::collections::{BTreeMap, BinaryHeap, HashSet};

use bdisk_protocol::catalogue::{Kind, Row};
use memchr::memmem::Finder;

use super::Catalogue;
use super::words::{Line, fold};

const MOST_HITS: usize = 50;
const MOST_WORDS: usize = 12;
const LEAST_STEM: usize = 4;
/// What a word costs a hit if it only begins a word there, or lies inside one. A whole word costs nothing.
/// It costs one more in the rest of the title, and two more in the name.
const BEGINS: u32 = 2;
const INSIDE: u32 = 6;
/// What a style sheet or a picture costs.
const ASSET: u32 = 5;

/// The least is the best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Hit {
    cost: u32,
    title_len: usize,
    kind: Kind,
    part: usize,
    row: usize,
}

/// Finds it as a whole word, as the beginning of one, and anywhere.
struct Word([Finder<'static>; 3]);

impl Word {
    fn new(word: &str) -> Word {
        Word(
            [format!(" {word} "), format!(" {word}"), word.into()]
                .map(|text| Finder::new(&text).into_owned()),
        )
    }

    fn cost(&self, line: &Line) -> u32 {
        let place = |finder: &Finder| {
            finder
                .find(line.text)
                .map(|at| line.ends.iter().filter(|&&end| at > end).count() as u32)
        };
        let begins = place(&self.0[1]).map_or(INSIDE, |place| BEGINS + place);
        place(&self.0[0]).map_or(begins, |whole| whole.min(begins))
    }

    /// Finds only what could cost no more than this.
    fn finder(&self, most_cost: u32) -> &Finder<'static> {
        &self.0[usize::from(most_cost >= BEGINS) + usize::from(most_cost >= INSIDE)]
    }
}

/// The start and the end of the next line that has every word. It leaps from word to word, so the rarest sets the pace.
fn next_line(
    text: &[u8],
    mut start: usize,
    words: &[Word],
    most_cost: u32,
) -> Option<(usize, usize)> {
    let (mut end, mut agreed) = (0, 0);
    for word in words.iter().cycle() {
        let at = start + word.finder(most_cost).find(text.get(start..)?)?;
        if at >= end {
            start += memchr::memrchr(b'\n', &text[start..at]).map_or(0, |feed| feed + 1);
            (end, agreed) = (at + memchr::memchr(b'\n', &text[at..])?, 0);
        }
        agreed += 1;
        if agreed == words.len() {
            return Some((start, end));
        }
    }
    None
}

fn scan(text: &[u8], part: usize, words: &[Word], best: &mut BinaryHeap<Hit>) -> Option<()> {
    let (mut start, mut title_len) = (0, 0);
    loop {
        // Titles only grow longer, so from the worst hit's length on a line must cost less than that does.
        let most_cost = match best.peek().filter(|_| best.len() == MOST_HITS) {
            Some(worst) => worst.cost.checked_sub(u32::from(
                title_len > worst.title_len
                    || (title_len == worst.title_len && worst.kind == Kind::Document),
            ))?,
            None => u32::MAX,
        };
        let (from, end) = next_line(text, start, words, most_cost)?;
        let line = Line::parse(&text[from..end])?;
        (start, title_len) = (end + 1, line.ends[0]);
        let cost = words.iter().map(|word| word.cost(&line)).sum::<u32>()
            + ASSET * u32::from(line.kind == Kind::Asset);
        if cost <= most_cost {
            best.push(Hit {
                cost,
                title_len,
                kind: line.kind,
                part,
                row: line.row,
            });
            if best.len() > MOST_HITS {
                best.pop();
            }
        }
    }
}

/// What is tried if a word is found nowhere: a long one may be a plural, in any language.
fn without_ending(word: &str) -> &str {
    let last = word.char_indices().skip(LEAST_STEM).last();
    last.map_or(word, |(end, _)| &word[..end])
}

impl Catalogue {
    pub(crate) fn search(&self, query: &str) -> Vec<Row> {
        // Names are kept without these ends.
        let query = query
            .trim()
            .trim_end_matches("/index.html")
            .trim_end_matches(".html");
        let (folded, parts, mut best) = (fold(query), self.parts(), BinaryHeap::new());
        let typed: Vec<_> = folded.split_whitespace().take(MOST_WORDS).collect();
        let mut tries = vec![
            typed.clone(),
            typed.into_iter().map(without_ending).collect(),
        ];
        tries.dedup();
        for words in tries.into_iter().filter(|words| !words.is_empty()) {
            let words: Vec<_> = words.into_iter().map(Word::new).collect();
            for (index, part) in parts.iter().enumerate() {
                scan(&self.words(part), index, &words, &mut best);
            }
            if !best.is_empty() {
                break;
            }
        }
        let mut ranks: BTreeMap<usize, BTreeMap<usize, usize>> = BTreeMap::new();
        for (rank, hit) in best.into_sorted_vec().into_iter().enumerate() {
            ranks.entry(hit.part).or_default().insert(hit.row, rank);
        }
        let (mut ranked, mut seen) = (BTreeMap::new(), HashSet::new());
        for (part, ranks) in ranks {
            let rows = self.rows(&parts[part], |row| ranks.contains_key(&row));
            ranked.extend(
                ranks
                    .into_values()
                    .zip(rows)
                    .filter(|(_, row)| seen.insert(row.name.clone())),
            );
        }
        ranked.into_values().collect()
    }
}
