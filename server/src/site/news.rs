//! Which documents were added or changed lately. An edit that many share, such as a new footer, is no news.

use std::collections::{BTreeMap, HashMap};

use bdisk_protocol::SitePath;
use bdisk_protocol::catalogue::{Kind, News};
use serde::{Deserialize, Serialize};

use super::{Digests, File, Site};

const MOST_NEWS: usize = 200;
/// Of one update and one top folder, so that a new encyclopedia leaves room for the notices.
const MOST_AT_ONCE: usize = 50;
/// The same edit in so many documents is the template's.
const LEAST_SHARED: usize = 3;
/// Files whose dates lie this close together were copied, not written, then.
const COPY_SECONDS: u64 = 600;
/// Fewer documents than this may well have all been written or edited at once.
const FEW: usize = 5;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct NewsList(BTreeMap<SitePath, News>);

impl NewsList {
    /// For a site that is seen for the first time: the files that are newer than its bulk.
    pub(crate) fn from_dates(site: &Site) -> NewsList {
        let documents = || {
            site.files
                .iter()
                .filter(|file| file.kind == Some(Kind::Document))
        };
        let mut dates: Vec<u64> = documents().map(|file| file.modified()).collect();
        dates.sort_unstable();
        let median = dates.get(dates.len() / 2).copied().unwrap_or(0);
        let bulk = dates
            .iter()
            .filter(|date| date.abs_diff(median) <= COPY_SECONDS)
            .count();
        let since = if bulk >= FEW && 2 * bulk > dates.len() {
            median + COPY_SECONDS
        } else {
            0
        };
        let recent = documents().filter(|file| file.modified() > since);
        let mut list = NewsList::default();
        list.add(
            recent
                .map(|file| {
                    (
                        file,
                        News {
                            time: file.modified(),
                            is_added: false,
                        },
                    )
                })
                .collect(),
        );
        list
    }

    /// Takes the changes that `digests` have seen, which go on air at `time`.
    pub(crate) fn advance(&mut self, site: &Site, digests: &Digests, time: u64) {
        let document = |path| {
            site.file(path)
                .filter(|file| file.kind == Some(Kind::Document))
        };
        self.0.retain(|path, _| site.file(path).is_some());
        let changes = digests.words_before.iter().filter_map(|(path, before)| {
            let file = document(path)?;
            Some((file, before.map(|before| file.digest.words.since(before))))
        });
        let mut changes: Vec<_> = changes.collect();
        let count = site
            .files
            .iter()
            .filter(|file| file.kind == Some(Kind::Document))
            .count();
        for sum in 0..2 {
            let mut sharers: HashMap<u32, usize> = HashMap::new();
            for edit in changes.iter().filter_map(|&(_, edit)| edit) {
                *sharers.entry(edit[sum]).or_default() += 1;
            }
            let is_own = |edit: [u32; 2]| edit[sum] != 0 && sharers[&edit[sum]] < LEAST_SHARED;
            changes.retain(|&(_, edit)| edit.is_none_or(is_own));
            // If most are still left, each has a time of its own in its footer: look past the digits.
            let edited = changes.iter().filter(|(_, edit)| edit.is_some()).count();
            if edited < FEW || 2 * edited <= count {
                break;
            }
        }
        let dated = |(file, edit): (_, Option<_>)| {
            (
                file,
                News {
                    time,
                    is_added: edit.is_none(),
                },
            )
        };
        self.add(changes.into_iter().map(dated).collect());
    }

    fn add(&mut self, mut news: Vec<(&File, News)>) {
        news.sort_by(|a, b| (b.1.time.cmp(&a.1.time)).then(b.0.share.total_cmp(&a.0.share)));
        let mut counts: HashMap<_, usize> = HashMap::new();
        let has_room = |&(file, news): &(&File, News)| {
            let name = file.path.as_bytes();
            let folder = name[..memchr::memchr(b'/', name).unwrap_or(0)].to_vec();
            let count = counts.entry((folder, news.time)).or_default();
            *count += 1;
            *count <= MOST_AT_ONCE
        };
        let chosen = news.into_iter().filter(has_room).take(MOST_NEWS);
        self.0
            .extend(chosen.map(|(file, news)| (file.path.clone(), news)));
        let mut all: Vec<_> = std::mem::take(&mut self.0).into_iter().collect();
        all.sort_by_key(|(_, news)| std::cmp::Reverse(news.time));
        self.0.extend(all.into_iter().take(MOST_NEWS));
    }

    pub(super) fn get(&self, path: &SitePath) -> Option<News> {
        self.0.get(path).copied()
    }
}
