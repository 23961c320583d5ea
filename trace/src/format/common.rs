//! The Common Log Format and its relatives.
//!
//! ```text
//! [vhost] visitor [ident user] [time] "request" status [size] ["referrer" "agent" anything]
//! ```

use std::io::{self, Write};

use jiff::Timestamp;

use super::values::address_in;
use super::{Format, words};
use crate::record::{Fields, Record, Text, position, split_request_line};

pub(super) fn parse(line: &[u8]) -> Option<(Format, Fields<'_>)> {
    let (before, rest) = line.split_at(position(line, b'"')?);
    let (before, rest) = match before {
        // Apache writes an empty user name as `""`.
        [.., b' '] if rest.starts_with(b"\"\" [") => {
            line.split_at(before.len() + 2 + position(&rest[2..], b'"')?)
        }
        _ => (before, rest),
    };
    let before = before.trim_ascii_end().strip_suffix(b"]")?;
    let bracket = before.iter().rposition(|&byte| byte == b'[')?;
    let time = &before[bracket + 1..];
    let (request, after) = split_at_closing_quote(&rest[1..])?;
    let (method, target) = split_request_line(request);

    let mut after = words(after);
    let status = after.next()?;
    let (size, has_more) = match after.next() {
        Some([b'"', ..]) => (&b""[..], true),
        size => (size.unwrap_or_default(), after.next().is_some()),
    };
    let fields = Fields {
        visitor: visitor(&before[..bracket])?.into(),
        time: (!time.is_empty()).then_some(time)?.into(),
        method: Some(method.into()),
        target: unescape(target),
        status: Some(status.into()),
        size: size.into(),
        ..Fields::default()
    };
    let format = if has_more {
        Format::Combined
    } else {
        Format::Common
    };
    Some((format, fields))
}

/// The last address, since a prefix of syslog's may hold another, or the first of a list of proxies. A name is
/// the word before the ident, which is nearly always `-`; a user name may hold spaces.
fn visitor(prefix: &[u8]) -> Option<&[u8]> {
    let words = words(prefix);
    if let (Some(only), Some(b"-"), 3) = (
        words.clone().next(),
        words.clone().nth(1),
        words.clone().count(),
    ) && !only.contains(&b',')
    {
        return Some(only);
    }
    let mut addresses = words.clone().rev().skip_while(|word| {
        address_in(word).is_none_or(|address| address.len() < word.len() && !word.contains(&b','))
    });
    if let Some(last) = addresses.next() {
        return address_in(
            addresses
                .take_while(|word| word.ends_with(b","))
                .last()
                .unwrap_or(last),
        );
    } else if prefix.trim_ascii_end().ends_with(b" - -") {
        return words.clone().nth_back(2);
    }
    let before_dash = words
        .clone()
        .zip(words.clone().skip(1))
        .find(|(_, next)| *next == b"-");
    match before_dash {
        Some((word, _)) => Some(word),
        None => words.clone().nth_back(2).or(words.last()),
    }
}

/// Old servers left quotes in a URL unescaped, so the closing one is the one before a status.
fn split_at_closing_quote(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut from = 0;
    loop {
        let quote = from + position(&text[from..], b'"')?;
        let (inside, after) = (&text[..quote], &text[quote + 1..]);
        let is_status = matches!(
            words(after).next(),
            Some(b"-" | [b'0'..=b'9', b'0'..=b'9', b'0'..=b'9'])
        );
        let backslashes = inside.iter().rev().take_while(|&&b| b == b'\\').count();
        if is_status && after[0].is_ascii_whitespace() && backslashes % 2 == 0 {
            return Some((inside, after));
        }
        from = quote + 1;
    }
}

/// Undoes the log's own escapes (`\"`, `\\`, `\xE9`), which were not in the request.
fn unescape(text: &[u8]) -> Text<'_> {
    if position(text, b'\\').is_none() {
        return text.into();
    }
    let hex = |digit: u8| char::from(digit).to_digit(16);
    let mut plain = Vec::with_capacity(text.len());
    let mut rest = text;
    while let [first, after_first @ ..] = rest {
        let escape = match rest {
            [b'\\', byte @ (b'"' | b'\\'), after @ ..] => Some((*byte, after)),
            [b'\\', b'x', high, low, after @ ..] => hex(*high)
                .zip(hex(*low))
                .map(|(high, low)| ((high * 16 + low) as u8, after)),
            _ => None,
        };
        let (byte, after) = escape.unwrap_or((*first, after_first));
        plain.push(byte);
        rest = after;
    }
    plain.into()
}

/// Writes a usable request as one line.
pub(crate) fn write(record: &Record<'_>, out: &mut impl Write) -> io::Result<()> {
    let time = Timestamp::from_microsecond(record.time.unwrap_or(0)).map_err(io::Error::other)?;
    writeln!(
        out,
        "{} - - [{}] \"GET {} HTTP/1.1\" {} {}",
        escape(&record.visitor),
        time.strftime("%d/%b/%Y:%H:%M:%S%.f +0000"),
        escape(record.path.as_deref().unwrap_or_default()),
        record.status,
        record.size.map_or("-".into(), |size| size.to_string()),
    )
}

/// One word, with nothing in it that a reader could take for the line's own punctuation.
fn escape(text: &[u8]) -> String {
    if text.is_empty() {
        return "-".into();
    }
    let mut word = String::with_capacity(text.len());
    for &byte in text {
        if byte.is_ascii_graphic() && !br##""\#{"##.contains(&byte) {
            word.push(byte.into());
        } else {
            word.push_str(&format!("\\x{byte:02X}"));
        }
    }
    word
}
