//! A file that is one JSON document, as an analytics service's interface gives it. Its rows become lines.

use std::io::{self, BufRead, Cursor, Read};

use serde::Deserialize;
use serde_json::{Value, json};

use super::{json, roles};
use crate::record::host_end;

/// A longer one is read line by line, which works if it has one row to a line.
const MAX_BYTES: u64 = 16 << 20;

/// Keeps what has been read, so that it can be read again.
struct Recorder<R> {
    reader: R,
    bytes: Vec<u8>,
}

impl<R: Read> Read for Recorder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.reader.read(buffer)?;
        self.bytes.extend_from_slice(&buffer[..len]);
        Ok(len)
    }
}

/// The same text, unless it is such a document.
pub(crate) fn as_lines<'a>(
    mut reader: Box<dyn BufRead + 'a>,
    line_end: u8,
) -> io::Result<Box<dyn BufRead + 'a>> {
    if reader
        .fill_buf()
        .is_ok_and(|start| start.starts_with(b"\xef\xbb\xbf"))
    {
        reader.consume(3);
    }
    if !reader
        .fill_buf()
        .is_ok_and(|start| matches!(start.trim_ascii_start(), [b'[' | b'{', ..]))
    {
        return Ok(reader);
    }
    let mut recorder = Recorder {
        reader: reader.by_ref().take(MAX_BYTES),
        bytes: Vec::new(),
    };
    let mut parser = serde_json::Deserializer::from_reader(&mut recorder);
    let document =
        Value::deserialize(&mut parser).and_then(|document| parser.end().map(|()| document));
    let (mut rows, bytes) = (Vec::new(), recorder.bytes);
    document
        .iter()
        .for_each(|document| collect_rows(document, &mut rows));
    let lines = rows
        .into_iter()
        .flat_map(|row| row.into_bytes().into_iter().chain([line_end]))
        .collect::<Vec<_>>();
    Ok(if lines.is_empty() {
        Box::new(Cursor::new(bytes).chain(reader))
    } else {
        Box::new(Cursor::new(lines))
    })
}

fn is_plain(value: &Value) -> bool {
    !value.is_array() && !value.is_object()
}

/// The numbers and texts in a row of nested lists, such as `{"keys": ["/"], "metrics": [12]}`.
fn cells(value: &Value) -> Vec<String> {
    match value {
        Value::Array(items) => items.iter().flat_map(cells).collect(),
        Value::Object(members) => {
            // Beside a full URL, a label is not the address, even if it looks like a path.
            let mut texts = members.values().filter_map(Value::as_str);
            let has_url = texts.any(|text| host_end(text.as_bytes()).is_some());
            members
                .iter()
                .filter(|(key, _)| !(has_url && *key == "label"))
                .flat_map(|(_, member)| cells(member))
                .collect()
        }
        Value::String(text) => vec![text.replace(['\t', '\n', '\r', '"'], " ")],
        other => vec![other.to_string()],
    }
}

fn collect_rows(value: &Value, rows: &mut Vec<String>) {
    let is_row = |item: &Value| {
        cells(item)
            .iter()
            .filter(|cell| roles::is_url(cell.as_bytes()))
            .count()
            == 1
            && !is_plain(item)
    };
    match value {
        Value::Object(_) if json::parse(value.to_string().as_bytes()).is_some() => {
            rows.push(value.to_string())
        }
        Value::Object(members) => {
            for (key, member) in members {
                if member.is_number() && roles::is_url(key.as_bytes()) {
                    rows.push(json!({ "path": key, "count": member }).to_string());
                }
                collect_rows(member, rows);
            }
        }
        Value::Array(items) => {
            for item in items {
                let known = rows.len();
                collect_rows(item, rows);
                rows.extend((rows.len() == known && is_row(item)).then(|| cells(item).join("\t")));
            }
        }
        _ => {}
    }
}
