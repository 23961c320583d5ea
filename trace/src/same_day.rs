//! A shortcut for a time that is spelt like the last one but for its `HH:MM:SS`.
//!
//! Nearly all of a log's times are, and parsing each in full took a third of the reading.

use crate::number::Micros;

const CLOCK_BYTES: usize = "HH:MM:SS".len();

#[derive(Default)]
pub(crate) struct SameDay {
    text: Vec<u8>,
    /// Where the time of day starts in `text`, and the instant with zeros in its place.
    midnight: Option<(usize, Micros)>,
}

impl SameDay {
    /// Notes that `text`, a date with a time of day, was read as `instant`.
    pub(crate) fn remember(&mut self, text: &[u8], instant: Micros) {
        self.text.clear();
        self.text.extend_from_slice(text);
        // From the end, since in `2012:10:00:00` the year's end looks like an hour too.
        let start = (1..text.len()).rev().find(|&start| {
            let is_offset = matches!(text[start - 1], b'+' | b'-');
            !is_offset && matches!(text[start..], [_, _, b':', _, _, b':', _, _, ..])
        });
        self.midnight = start.and_then(|at| Some((at, instant - time_of_day(&text[at..])?)));
    }

    pub(crate) fn read(&self, text: &[u8]) -> Option<Micros> {
        let (start, midnight) = self.midnight?;
        let end = start + CLOCK_BYTES;
        let is_same_day = text.len() == self.text.len()
            && text[..start] == self.text[..start]
            && text[end..] == self.text[end..];
        is_same_day.then(|| Some(midnight + time_of_day(&text[start..])?))?
    }
}

fn time_of_day(text: &[u8]) -> Option<Micros> {
    let &[h, hh, b':', m, mm, b':', s, ss, ..] = text else {
        return None;
    };
    let part = |pair: [u8; 2], below| crate::number::digits(&pair).filter(|&value| value < below);
    let seconds = (part([h, hh], 24)? * 60 + part([m, mm], 60)?) * 60 + part([s, ss], 60)?;
    Some(seconds as Micros * 1_000_000)
}
