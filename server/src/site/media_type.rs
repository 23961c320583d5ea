//! The `Content-Type` of a file.

use bdisk_protocol::SitePath;

pub(super) const HTML: &str = "text/html";
pub(super) const XHTML: &str = "application/xhtml+xml";
pub(super) const CSS: &str = "text/css";
const UNKNOWN: &str = "application/octet-stream";

/// By the extension.
pub(super) fn of(path: &SitePath) -> &'static str {
    let name = String::from_utf8_lossy(path.as_bytes());
    let Some((_, extension)) = name.rsplit_once('.') else {
        return UNKNOWN;
    };
    // The table is out of date for the first four.
    match extension.to_ascii_lowercase().as_str() {
        "js" | "mjs" | "cjs" => "text/javascript",
        "woff" => "font/woff",
        "woff2" => "font/woff2",
        "otf" => "font/otf",
        other => mime_guess::from_ext(other).first_raw().unwrap_or(UNKNOWN),
    }
}

/// The header overrides what a document says of itself, so it names UTF-8 only where that is true.
pub(super) fn with_charset(media_type: &str, is_utf8: bool) -> String {
    if is_utf8 && media_type.starts_with("text/") {
        format!("{media_type}; charset=utf-8")
    } else {
        media_type.into()
    }
}
