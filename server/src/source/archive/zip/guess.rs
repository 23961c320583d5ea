//! Guessing a code page from the names alone.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, WINDOWS_1253, WINDOWS_1255, WINDOWS_1256};

use super::code_page::{CP437, CodePage, LATIN, OTHERS};

/// The DOS code pages for Arabic, Greek and Hebrew, which the detector does not know. Each has
/// the Windows code page for its script, which the detector knows.
const DOS_SCRIPTS: [(CodePage, &Encoding); 3] = [
    (CodePage::Dos(720), WINDOWS_1256),
    (CodePage::Dos(737), WINDOWS_1253),
    (CodePage::Dos(862), WINDOWS_1255),
];
/// With fewer bytes beyond ASCII, the detector's answer is little better than chance.
const FEWEST_DETECTED_BYTES: usize = 4;

/// The likeliest code page of `names`.
pub(super) fn guess(names: &[&[u8]]) -> CodePage {
    let text = names.join(&b'\n');
    // The detector knows no DOS code page for the Latin script, so those are tried first.
    let latin = least_odd(LATIN, names).unwrap_or(CP437);
    let reads_well = total_oddities(latin, names) * 4 < names.len();
    let is_too_short = text.iter().filter(|byte| !byte.is_ascii()).count() < FEWEST_DETECTED_BYTES;
    let is_latin_like = has_lone_accents(&text);
    if reads_well && (is_too_short || is_latin_like) {
        return latin;
    }
    let mut candidates = Vec::new();
    let detected = CodePage::Web(detect(&text));
    if OTHERS.contains(&detected) {
        candidates.push(detected);
    }
    for (dos, windows) in DOS_SCRIPTS {
        if !is_latin_like && is_detected_as(windows, dos, &text) {
            candidates.push(dos);
        }
    }
    candidates.push(latin);
    least_odd(candidates, names).unwrap_or(latin)
}

fn detect(text: &[u8]) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(text, true);
    detector.guess(None, Utf8Detection::Deny)
}

/// Whether `text`, converted from `code_page` to `encoding`, looks like text in that encoding.
fn is_detected_as(encoding: &'static Encoding, code_page: CodePage, text: &[u8]) -> bool {
    let Some(decoded) = code_page.decode(text) else {
        return false;
    };
    let (converted, _, has_errors) = encoding.encode(&decoded);
    !has_errors && detect(&converted) == encoding
}

/// Whether the bytes beyond ASCII mostly stand among ASCII letters, as accented letters do.
///
/// In other scripts they stand side by side, or in Shift_JIS take turns with one other byte.
fn has_lone_accents(text: &[u8]) -> bool {
    let words = text.split(|byte| byte.is_ascii() && !byte.is_ascii_alphabetic());
    let letters: Vec<u8> = words
        .filter(|word| !word.is_ascii())
        .flatten()
        .copied()
        .collect();
    letters.iter().filter(|byte| byte.is_ascii()).count() * 2 > letters.len()
}

/// The first of the code pages in which `names` have the fewest oddities.
pub(super) fn least_odd(
    code_pages: impl IntoIterator<Item = CodePage>,
    names: &[&[u8]],
) -> Option<CodePage> {
    code_pages
        .into_iter()
        .min_by_key(|&code_page| total_oddities(code_page, names))
}

fn total_oddities(code_page: CodePage, names: &[&[u8]]) -> usize {
    let of_name = |name: &&[u8]| match code_page.decode(name) {
        Some(decoded) => oddities(&decoded),
        None => name.len(),
    };
    names.iter().map(of_name).sum()
}

/// Counts the signs that a name was read in the wrong code page.
pub(super) fn oddities(name: &str) -> usize {
    let mut count = 0;
    let mut before = ' ';
    for letter in name.chars() {
        if is_rare_in_names(letter) || is_odd_pair(before, letter) {
            count += 1;
        }
        before = letter;
    }
    count
}

fn is_rare_in_names(letter: char) -> bool {
    match letter {
        '°' | 'º' | 'ª' | '«' | '»' | '¿' | '¡' | '§' | '·' => false,
        // Control characters, and the other symbols of Latin-1.
        '\u{80}'..='\u{bf}' | '×' | '÷' | 'ƒ' => true,
        // Mathematical signs, and the lines and blocks for drawing boxes.
        '\u{2200}'..='\u{25ff}' => true,
        _ => false,
    }
}

fn is_odd_pair(first: char, second: char) -> bool {
    if first.is_ascii() && second.is_ascii() {
        return false;
    }
    let is_greek = |letter| ('\u{370}'..='\u{3ff}').contains(&letter);
    let is_capital_within_word = first.is_lowercase() && second.is_uppercase();
    let is_symbol_within_word = "°ºª§»".contains(first) && second.is_lowercase();
    let is_greek_beside_latin = (is_greek(first) && second.is_ascii_alphabetic())
        || (first.is_ascii_alphabetic() && is_greek(second));
    is_capital_within_word || is_symbol_within_word || is_greek_beside_latin
}
