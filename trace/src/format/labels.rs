//! Tells a page's label from its address, in a table that has both.
//!
//! Matomo labels `https://example.org/guides/` as `/index`, which looks like a path and is none.
//! But a column of URLs beside real paths may as well hold referrers or pictures.

use super::columns::Columns;
use super::roles::{self, Role};
use super::sample::Sample;
use super::values::{is_file_name, is_target};
use crate::record::{host_end, path_of};

/// The names of a column that holds each row's own address.
const ADDRESS_WORDS: [&str; 6] = ["url", "uri", "address", "link", "permalink", "location"];
/// Words that do not change whose address a column holds, unlike `referrer` or `image`.
const NEUTRAL_WORDS: [&str; 5] = ["page", "full", "absolute", "canonical", "metadata"];

/// The column of full URLs that should take the place of the path column chosen so far.
pub(super) fn address_column(sample: &Sample<'_>, columns: &Columns) -> Option<usize> {
    let label = columns.index(Role::Target)?;
    let name = |column: usize| sample.names.get(column).map_or(&[][..], |name| name);
    let holds_urls = |column: usize| sample.mostly(column, |cell| host_end(cell).is_some());
    // In a table of counts, a time is one more figure, such as the time on the page.
    let is_log =
        !columns.has(Role::Weight) && (columns.has(Role::Time) || columns.has(Role::Method));
    let holds_paths = roles::is_path_name(name(label)) && sample.mostly(label, is_target);
    if is_log || holds_paths || holds_urls(label) {
        return None;
    }
    let url_columns: Vec<usize> = (0..columns.count())
        .filter(|&column| holds_urls(column))
        .collect();
    for &column in &url_columns {
        let is_named = is_address_name(name(column)) && has_one_host(sample, column);
        if is_named || labels_abbreviate(sample, label, column) {
            return Some(column);
        }
    }
    // A title may start with a slash too, but then its spaces give it away.
    let is_title =
        |cell: &[u8]| cell.contains(&b' ') || !(cell.contains(&b'/') || is_file_name(cell));
    if sample.mostly(label, is_title) {
        url_columns.first().copied()
    } else {
        None
    }
}

fn is_address_name(name: &[u8]) -> bool {
    let mut letters = String::from_utf8_lossy(name).to_lowercase();
    letters.retain(char::is_alphanumeric);
    for word in NEUTRAL_WORDS {
        letters = letters.replace(word, "");
    }
    ADDRESS_WORDS.contains(&letters.as_str())
}

/// A site's own pages are on one host, unlike the links that lead away from it.
fn has_one_host(sample: &Sample<'_>, column: usize) -> bool {
    let first_host = sample.cells(column).find_map(host);
    sample.mostly(column, |cell| host(cell) == first_host)
}

fn host(url: &[u8]) -> Option<&[u8]> {
    let host = url[..host_end(url)?].rsplit(|&byte| byte == b'/').next()?;
    Some(host.strip_prefix(b"www.").unwrap_or(host))
}

/// Whether most labels are the end of the URL in their row. This works with a header in any language, or none.
fn labels_abbreviate(sample: &Sample<'_>, label_column: usize, url_column: usize) -> bool {
    let mut rows_with_url = 0;
    let mut abbreviated = 0;
    for row in &sample.rows {
        let (Some(label), Some(url)) = (row.get(label_column), row.get(url_column)) else {
            continue;
        };
        if host_end(url).is_some() {
            rows_with_url += 1;
            if abbreviates(label, url) {
                abbreviated += 1;
            }
        }
    }
    abbreviated > 0 && 3 * abbreviated >= 2 * rows_with_url
}

fn abbreviates(label: &[u8], url: &[u8]) -> bool {
    let (Some(label), Some(path)) = (path_of(label.into()), path_of(url.into())) else {
        return false;
    };
    path.ends_with(&label) || (path.ends_with(b"/") && label.ends_with(b"/index"))
}
