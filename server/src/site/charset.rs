//! The text of a file whose encoding only the file itself can tell.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Browsers look for a declared encoding in so many bytes.
const DECLARATION_LEN: usize = 1024;
/// The detector is slow, and needs no more than this.
const DETECTED_LEN: usize = 64 << 10;

/// Decodes HTML, XML or plain text, which may be cut off at any byte.
pub(crate) fn decode_text(bytes: &[u8]) -> String {
    // A byte order mark overrides the encoding that is passed.
    encoding_of(bytes).decode(bytes).0.into_owned()
}

/// Valid UTF-8 counts before a declaration, which editors often leave as it was.
fn encoding_of(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [b'<', 0, ..] => return UTF_16LE,
        [0, b'<', ..] => return UTF_16BE,
        _ => {}
    }
    let has_invalid_utf8 = str::from_utf8(bytes).is_err_and(|error| error.error_len().is_some());
    if !has_invalid_utf8 {
        return UTF_8;
    }
    declared(bytes).unwrap_or_else(|| {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&bytes[..bytes.len().min(DETECTED_LEN)], false);
        detector.guess(None, Utf8Detection::Deny)
    })
}

/// The legacy encoding that a `meta` element or an XML declaration names.
fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(DECLARATION_LEN)]).to_lowercase();
    let (_, value) = start
        .split_once("encoding=")
        .or_else(|| start.split_once("charset="))?;
    let label = value
        .split(['"', '\'', ' ', '/', '>', ';'])
        .find(|label| !label.is_empty())?;
    Encoding::for_label(label.as_bytes()).filter(|&encoding| encoding.output_encoding() != UTF_8)
}
