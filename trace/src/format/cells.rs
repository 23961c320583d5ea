//! Splits one row into cells.

use crate::record::{Text, position};

/// A cell may be quoted, with `""` for a quote. Spaces around it are dropped, and where the
/// delimiter is a space, so are the empty cells of a run. `None` if a quote is never closed.
pub(crate) fn split(line: &[u8], delimiter: u8) -> Option<Vec<Text<'_>>> {
    let mut cells = Vec::with_capacity(16);
    let mut rest = line;
    loop {
        while let [b' ', after @ ..] = rest {
            rest = after;
        }
        let quoted = match rest {
            [b'"', inside @ ..] => Some(unquote(inside)?),
            _ => None,
        };
        let after_quote = quoted.as_ref().map_or(rest, |(_, after)| after);
        let end = position(after_quote, delimiter).unwrap_or(after_quote.len());
        let (tail, after) = after_quote.split_at(end);
        cells.push(match quoted {
            Some((cell, _)) if tail.trim_ascii().is_empty() => cell,
            _ => trim(&rest[..rest.len() - after.len()]).into(),
        });
        match after {
            [] => return Some(cells),
            [_, after_delimiter @ ..] => rest = after_delimiter,
        }
    }
}

/// Takes the text after an opening quote; gives the cell and the text after its closing quote.
fn unquote(text: &[u8]) -> Option<(Text<'_>, &[u8])> {
    let mut unescaped = Vec::new();
    let mut rest = text;
    loop {
        let quote = position(rest, b'"')?;
        if rest.get(quote + 1) == Some(&b'"') {
            unescaped.extend_from_slice(&rest[..=quote]);
            rest = &rest[quote + 2..];
        } else if unescaped.is_empty() {
            return Some((trim(&rest[..quote]).into(), &rest[quote + 1..]));
        } else {
            unescaped.extend_from_slice(&rest[..quote]);
            return Some((unescaped.into(), &rest[quote + 1..]));
        }
    }
}

/// Text pasted from a web page brings no-break spaces along.
fn trim(cell: &[u8]) -> &[u8] {
    let mut cell = cell.trim_ascii();
    while let [0xc2, 0xa0, rest @ ..] | [rest @ .., 0xc2, 0xa0] = cell {
        cell = rest.trim_ascii();
    }
    cell
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cells(line: &str, delimiter: u8) -> Option<Vec<String>> {
        let text = |cell: Text| String::from_utf8_lossy(&cell).into_owned();
        split(line.as_bytes(), delimiter).map(|cells| cells.into_iter().map(text).collect())
    }

    #[test]
    fn quotes_count_only_around_a_whole_cell() {
        let line = r#" a , "b,""c""" ,d"e,"f"g,"#;
        let expected = ["a", r#"b,"c""#, r#"d"e"#, r#""f"g"#, ""];
        assert_eq!(cells(line, b',').unwrap(), expected);
        assert_eq!(cells(r#"a  "b c" d"#, b' ').unwrap(), ["a", "b c", "d"]);
        assert_eq!(cells(r#"a,"b"#, b','), None);
    }
}
