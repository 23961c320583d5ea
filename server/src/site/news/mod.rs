//! Which documents were added or changed lately. An edit that many share, such as a new footer, is no news.

mod pictures;
mod template;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use bdisk_protocol::SitePath;
use bdisk_protocol::catalogue::{Kind, News};
use serde::{Deserialize, Serialize};

use super::{Digests, File, Site};
use pictures::Pictures;

const MAX_NEWS: usize = 200;
/// Of one update and one top folder, so that a new encyclopedia leaves room for the notices.
const MAX_AT_ONCE: usize = 50;
/// Files whose dates lie this close together were copied, not written, then.
const COPY_SECONDS: u64 = 600;
/// Fewer documents than this may well have all been written or edited at once.
const FEW: usize = 5;
/// The same change to so many documents is a program's, however many others there are.
const MANY: usize = 20;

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
        self.0.retain(|path, _| site.file(path).is_some());
        if digests.words_before.is_empty() {
            return;
        }
        let pictures = Pictures::of(site);
        // A picture may be uploaded before the document that shows it.
        self.0.retain(|path, _| {
            let index = site.position(path).expect("the others have just gone");
            site.files[index].kind != Some(Kind::Asset) || pictures.stands_alone(index)
        });
        let mut added = BTreeSet::new();
        let mut edits = Vec::new();
        let mut changed_assets = Vec::new();
        for (path, before) in &digests.words_before {
            let Some(index) = site.position(path) else {
                continue;
            };
            let file = &site.files[index];
            if file.kind != Some(Kind::Document) && !pictures.stands_alone(index) {
                changed_assets.push(index);
            } else if let Some(before) = before {
                edits.extend(file.digest.wording.since(*before).map(|edit| (index, edit)));
            } else {
                added.insert(index);
            }
        }
        let mut changed: BTreeSet<usize> = template::own_edits(site, &edits).collect();
        changed.extend(pictures.documents_showing(&changed_assets));
        changed.extend(&added);
        let dated = |index: usize| {
            let is_added = added.contains(&index);
            (&site.files[index], News { time, is_added })
        };
        self.add(changed.into_iter().map(dated).collect());
    }

    fn add(&mut self, mut news: Vec<(&File, News)>) {
        news.sort_by(|a, b| (b.1.time.cmp(&a.1.time)).then(b.0.share.total_cmp(&a.0.share)));
        let mut counts: HashMap<_, usize> = HashMap::new();
        let has_room = |&(file, news): &(&File, News)| {
            let name = file.path.as_bytes();
            let folder = name[..memchr::memchr(b'/', name).unwrap_or(0)].to_vec();
            let count = counts.entry((folder, news.time)).or_default();
            *count += 1;
            *count <= MAX_AT_ONCE
        };
        let chosen = news.into_iter().filter(has_room).take(MAX_NEWS);
        self.0
            .extend(chosen.map(|(file, news)| (file.path.clone(), news)));
        let mut all: Vec<_> = std::mem::take(&mut self.0).into_iter().collect();
        all.sort_by_key(|(_, news)| std::cmp::Reverse(news.time));
        self.0.extend(all.into_iter().take(MAX_NEWS));
    }

    pub(super) fn get(&self, path: &SitePath) -> Option<News> {
        self.0.get(path).copied()
    }
}
