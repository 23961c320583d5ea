//! The formats, one a file. Each only cuts a line into [`Fields`]; `record` checks them.

pub(crate) mod cells;
pub(crate) mod columns;
pub(crate) mod common;
pub(crate) mod delimited;
pub(crate) mod document;
pub(crate) mod free;
mod json;
mod labels;
mod proxy;
pub(crate) mod roles;
pub(crate) mod rows;
mod sample;
mod values;
pub(crate) mod w3c;
pub(crate) mod worldcup;

use crate::record::Fields;
use crate::source::Format;

type Parser = fn(&[u8]) -> Option<(Format, Fields<'_>)>;

/// The formats in which a line needs no header to be understood.
pub(crate) const SELF_DESCRIBING: [Parser; 6] = [
    json::parse,
    common::parse,
    proxy::parse_squid,
    proxy::parse_alb,
    proxy::parse_haproxy,
    free::parse_page_views,
];

/// The runs of text between spaces.
fn words(text: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
    text.split(|&byte| byte == b' ' || byte == b'\t')
        .filter(|word| !word.is_empty())
}
