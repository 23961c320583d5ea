//! The catalogue: the names, titles, sizes and dates that readers search and browse.
//!
//! The root lists its parts, which have the envelope of a shard and travel as one.

use serde::{Deserialize, Serialize};

use crate::limits::{MAX_SHARD_LEN, MAX_TITLE_LEN};
use crate::object::{decode, encode, unwrap, wrap};
use crate::{BadObject, Compression, SitePath};

/// The most rows in a part.
pub const MAX_ROWS: usize = 1 << 14;
/// Large catalogues are packed anew at every update, so this is a quick level.
const COMPRESSION: Compression = Compression::Zstd(9);
const SECONDS_PER_DAY: u64 = 24 * 3600;

/// What a file is to a reader. A later release may add kinds, which count as assets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// Something to read, watch or download.
    Document,
    /// Another name for one.
    Redirect,
    /// A part of documents, such as a style sheet.
    Asset,
}

/// That a document was added or changed lately.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct News {
    /// In seconds since 1970.
    pub time: u64,
    /// Whether it was not there before.
    pub is_added: bool,
}

/// One file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// The decoded path of its address, without the first slash.
    pub name: Vec<u8>,
    /// Empty if it has none. It holds no control character.
    pub title: String,
    /// What it is.
    pub kind: Kind,
    /// In bytes.
    pub size: u64,
    /// In seconds since 1970. Only the day is aired.
    pub modified: u64,
    /// If it is among the latest changes.
    pub news: Option<News>,
}

/// Rows in columns, which compress better.
#[derive(Default, Serialize, Deserialize)]
struct Columns {
    kinds: Vec<u8>,
    /// How many bytes each name shares with the one before.
    shared: Vec<u8>,
    /// The rest of each name, ended by a zero.
    names: Vec<u8>,
    /// Each ended by a zero.
    titles: String,
    sizes: Vec<u64>,
    days: Vec<u32>,
    news: Vec<(u32, News)>,
}

/// Stands for the title that a wiki would make of the name.
const TITLE_OF_NAME: &str = "\u{1}";

fn title_of_name(name: &[u8]) -> String {
    let last = name.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    String::from_utf8_lossy(last.strip_suffix(b".html").unwrap_or(last)).replace('_', " ")
}

/// The part that holds these rows.
pub fn pack(rows: &[Row]) -> Result<Vec<u8>, BadObject> {
    if rows.len() > MAX_ROWS {
        return Err(BadObject::OverLimit("rows"));
    }
    let (mut columns, mut before) = (Columns::default(), &[][..]);
    for (index, row) in (0..).zip(rows) {
        let pairs = row.name.iter().zip(before).take(u8::MAX.into());
        let shared = pairs.take_while(|(own, other)| own == other).count();
        columns.kinds.push(row.kind as u8);
        columns.shared.push(shared as u8);
        columns.names.extend(row.name[shared..].iter().chain(&[0]));
        let is_of_name = !row.title.is_empty() && row.title == title_of_name(&row.name);
        let title = if is_of_name {
            TITLE_OF_NAME
        } else {
            &row.title
        };
        columns.titles.extend([title, "\0"]);
        columns.sizes.push(row.size);
        let day = u32::try_from(row.modified / SECONDS_PER_DAY);
        columns.days.push(day.unwrap_or(0));
        columns.news.extend(row.news.map(|news| (index, news)));
        before = &row.name;
    }
    wrap(&encode(&columns), COMPRESSION, MAX_SHARD_LEN)
}

/// The rows of a part whose indexes are `wanted`, in order.
pub fn unpack(object: Vec<u8>, wanted: impl Fn(usize) -> bool) -> Result<Vec<Row>, BadObject> {
    let columns: Columns = decode(&unwrap(object.into(), MAX_SHARD_LEN)?)?;
    if columns.kinds.len().max(columns.news.len()) > MAX_ROWS {
        return Err(BadObject::OverLimit("rows"));
    }
    let mut rests = columns.names.split(|&byte| byte == 0);
    let (mut titles, mut name) = (columns.titles.split('\0'), Vec::new());
    let mut row = |index: usize| {
        name.truncate((*columns.shared.get(index)?).into());
        name.extend_from_slice(rests.next()?);
        let title = titles.next().filter(|title| title.len() <= MAX_TITLE_LEN)?;
        (name.len() <= SitePath::MAX_LEN).then_some(())?;
        if !wanted(index) {
            return Some(None);
        }
        let news = (columns.news).binary_search_by_key(&index, |&(row, _)| row as usize);
        Some(Some(Row {
            title: match title {
                TITLE_OF_NAME => title_of_name(&name),
                title => title.into(),
            },
            name: name.clone(),
            kind: match columns.kinds[index] {
                0 => Kind::Document,
                1 => Kind::Redirect,
                _ => Kind::Asset,
            },
            size: *columns.sizes.get(index)?,
            modified: u64::from(*columns.days.get(index)?) * SECONDS_PER_DAY,
            news: news.ok().map(|at| columns.news[at].1),
        }))
    };
    (0..columns.kinds.len())
        .map(|index| row(index).ok_or(BadObject::Malformed("a catalogue's columns disagree")))
        .filter_map(Result::transpose)
        .collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn row() -> impl Strategy<Value = Row> {
        let news = proptest::option::of(any::<(u64, bool)>());
        (
            "(a{300})?[a_/é]{0,4}",
            "[a é]{0,3}",
            any::<(u64, u16)>(),
            news,
        )
            .prop_map(|(name, title, (size, day), news)| Row {
                name: name.into(),
                title,
                kind: [Kind::Document, Kind::Redirect, Kind::Asset][usize::from(day % 3)],
                size,
                modified: u64::from(day) * SECONDS_PER_DAY,
                news: news.map(|(time, is_added)| News { time, is_added }),
            })
    }

    proptest! {
        #[test]
        fn rows_come_back_as_they_were(rows in prop::collection::vec(row(), 0..20)) {
            prop_assert_eq!(unpack(pack(&rows).unwrap(), |_| true).unwrap(), rows.clone());
            let odd: Vec<_> = rows.iter().skip(1).step_by(2).cloned().collect();
            prop_assert_eq!(unpack(pack(&rows).unwrap(), |index| index % 2 == 1).unwrap(), odd);
        }
    }
}
