//! The code page of a zip's names.
//!
//! Windows writes names in the code page of its own language, and a zip does not say which that is.
//! The archive's documents usually do, since their links spell the names. Failing that, it is guessed.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use bdisk_protocol::address::fold;
use encoding_rs::Encoding;
use oem_cp::code_table::DECODING_TABLE_CP_MAP;
use percent_encoding::percent_decode_str;

use super::guess::{guess, least_odd, oddities};

/// So many names are enough to tell the code page, and so many bytes of each.
const SAMPLED_NAMES: usize = 500;
const SAMPLED_NAME_LEN: usize = 1024;
/// Bytes in a code page are valid UTF-8 by chance for up to about so many characters.
const MAX_CHANCE_CHARACTERS: usize = 3;
/// So many names in a code page may all be valid UTF-8 by chance.
const MAX_CHANCE_NAMES: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CodePage {
    /// One that only DOS and the Windows console use, by its number.
    Dos(u16),
    /// One that browsers know too.
    Web(&'static Encoding),
}

use CodePage::{Dos, Web};

/// What the zip format prescribes for a name that is not marked as UTF-8.
pub(super) const CP437: CodePage = Dos(437);
const UTF_8: CodePage = Web(encoding_rs::UTF_8);
/// The code pages for the Latin script, the most used first.
pub(super) const LATIN: [CodePage; 10] = [
    CP437,
    Dos(850),
    Dos(852),
    Dos(857),
    Dos(775),
    Web(encoding_rs::WINDOWS_1252),
    Web(encoding_rs::WINDOWS_1250),
    Web(encoding_rs::WINDOWS_1254),
    Web(encoding_rs::WINDOWS_1257),
    Web(encoding_rs::WINDOWS_1258),
];
/// The code pages for other scripts, the most used first, and then rare ones for the Latin script.
pub(super) const OTHERS: [CodePage; 22] = [
    Web(encoding_rs::GBK),
    Web(encoding_rs::SHIFT_JIS),
    Web(encoding_rs::IBM866),
    Web(encoding_rs::EUC_KR),
    Web(encoding_rs::BIG5),
    Web(encoding_rs::WINDOWS_874),
    Dos(720),
    Dos(737),
    Dos(862),
    Web(encoding_rs::WINDOWS_1251),
    Web(encoding_rs::WINDOWS_1253),
    Web(encoding_rs::WINDOWS_1255),
    Web(encoding_rs::WINDOWS_1256),
    Web(encoding_rs::EUC_JP),
    Web(encoding_rs::KOI8_U),
    Web(encoding_rs::ISO_8859_2),
    Dos(855),
    Dos(869),
    Dos(860),
    Dos(861),
    Dos(863),
    Dos(865),
];

impl CodePage {
    /// `None` if the bytes are no text in this code page.
    pub(super) fn decode(self, bytes: &[u8]) -> Option<String> {
        match self {
            Dos(number) => DECODING_TABLE_CP_MAP
                .get(&number)?
                .decode_string_checked(bytes),
            Web(encoding) => encoding
                .decode_without_bom_handling_and_without_replacement(bytes)
                .map(String::from),
        }
    }

    /// Reads a name that is not marked as UTF-8. One archive may have names from several programs.
    pub(super) fn read_name(self, name: &[u8]) -> String {
        if is_surely_utf8(name) {
            return String::from_utf8_lossy(name).into_owned();
        }
        match (self.decode(name), str::from_utf8(name)) {
            (Some(decoded), Ok(utf8)) if oddities(&decoded) > 0 => utf8.into(),
            (Some(decoded), _) => decoded,
            (None, Ok(utf8)) => utf8.into(),
            (None, Err(_)) => CP437
                .decode(name)
                .expect("CP437 has a character for every byte"),
        }
    }
}

impl fmt::Display for CodePage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Dos(number) => write!(f, "CP{number}"),
            Web(encoding) => f.write_str(encoding.name()),
        }
    }
}

/// A code page, and how it was found.
pub(super) enum Choice {
    /// The names are UTF-8, or the archive's documents spell them so.
    Known(CodePage),
    Guessed(CodePage),
}

/// Chooses the code page for `names`, which are not marked as UTF-8.
///
/// `documents` gives the text of the archive's documents, and is used only if the names leave a doubt.
pub(super) fn choose<'a>(
    names: impl Iterator<Item = &'a [u8]>,
    documents: impl Iterator<Item = String>,
) -> Choice {
    let mut legacy = BTreeSet::new();
    let mut short_utf8 = BTreeSet::new();
    let mut has_sure_utf8 = false;
    for name in names.filter(|name| !name.is_ascii() && name.len() <= SAMPLED_NAME_LEN) {
        if is_surely_utf8(name) {
            has_sure_utf8 = true;
        } else if str::from_utf8(name).is_err() {
            legacy.insert(name);
        } else {
            short_utf8.insert(name);
        }
    }
    if !legacy.is_empty() {
        let step = legacy.len().div_ceil(SAMPLED_NAMES);
        let sample: Vec<_> = legacy.into_iter().step_by(step).collect();
        return match spelt_in(documents, &sample) {
            Some(code_page) => Choice::Known(code_page),
            None => Choice::Guessed(guess(&sample)),
        };
    }
    if has_sure_utf8 || short_utf8.is_empty() || short_utf8.len() > MAX_CHANCE_NAMES {
        return Choice::Known(UTF_8);
    }
    let sample: Vec<_> = short_utf8.into_iter().collect();
    Choice::Known(spelt_in(documents, &sample).unwrap_or(UTF_8))
}

fn is_surely_utf8(name: &[u8]) -> bool {
    str::from_utf8(name).is_ok_and(|text| {
        text.chars().filter(|letter| !letter.is_ascii()).count() > MAX_CHANCE_CHARACTERS
    })
}

/// The words of a text that have a character beyond ASCII. Only ASCII punctuation and spaces part words.
fn foreign_words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| letter.is_ascii() && !letter.is_ascii_alphanumeric())
        .filter(|word| !word.is_ascii())
}

/// The code page in which the most words of `names` occur in `documents`, if any do.
///
/// Words are compared, not parsed links, so that the links in scripts and manifests count too.
fn spelt_in(documents: impl Iterator<Item = String>, names: &[&[u8]]) -> Option<CodePage> {
    let candidates: Vec<CodePage> = [UTF_8].into_iter().chain(LATIN).chain(OTHERS).collect();
    // Each word not yet seen in a document, with the candidates in which a name has it.
    let mut unseen: BTreeMap<Vec<u8>, BTreeSet<usize>> = BTreeMap::new();
    for (index, candidate) in candidates.iter().enumerate() {
        for name in names.iter().filter_map(|name| candidate.decode(name)) {
            for word in foreign_words(&name) {
                unseen
                    .entry(fold(word.as_bytes()))
                    .or_default()
                    .insert(index);
            }
        }
    }
    let mut scores = vec![0; candidates.len()];
    for document in documents {
        let text = html_escape::decode_html_entities(&document);
        let text = percent_decode_str(&text).decode_utf8_lossy();
        for word in foreign_words(&text) {
            for index in unseen.remove(&fold(word.as_bytes())).unwrap_or_default() {
                // A long word is less likely to match by chance.
                scores[index] += word.chars().count();
            }
        }
    }
    let best_score = scores.iter().copied().max().filter(|&score| score > 0)?;
    let best = candidates
        .iter()
        .zip(scores)
        .filter(|&(_, score)| score == best_score);
    least_odd(best.map(|(&candidate, _)| candidate), names)
}
