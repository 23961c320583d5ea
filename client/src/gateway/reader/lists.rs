//! The pages that are lists of files.

use askama::Template;
use bdisk_daemon::http::{Response, set_header, text_response};
use bdisk_daemon::units::show_size;
use bdisk_protocol::address::url_path;
use hyper::{StatusCode, header};
use serde_json::json;
use url::form_urlencoded::byte_serialize;

use super::item::Item;
use super::phrases::{counted, day, file_date, moment};
use super::wish_action;
use crate::catalogue::Entry;
use crate::gateway::Gateway;
use crate::gateway::notices::{self, Link};
use crate::gateway::wishes::Refusal;
use crate::receiver::Availability;

const MOST_ENTRIES: usize = 500;
const FILES: &str = "/.bdisk/files";

#[derive(Default, Template)]
#[template(path = "reader.html")]
pub(super) struct Page {
    /// The route of the link in the menu that leads here.
    pub(super) tab: &'static str,
    pub(super) heading: String,
    /// What the search box holds, if there is one.
    pub(super) query: Option<String>,
    pub(super) warning: Option<&'static str>,
    pub(super) remarks: Vec<String>,
    pub(super) facts: Vec<Fact>,
    pub(super) lists: Vec<(String, Vec<Item>)>,
    pub(super) links: Vec<Link>,
    /// For a site without a front page: all its files.
    pub(super) all_files: Vec<Link>,
    pub(super) refreshes: bool,
}

pub(super) struct Fact {
    pub(super) heading: String,
    pub(super) is_bad: bool,
    pub(super) text: String,
    /// For a bar.
    pub(super) share: Option<f64>,
}

impl Page {
    pub(super) fn respond(mut self, status: StatusCode) -> Response {
        self.lists.retain(|(_, items)| !items.is_empty());
        notices::render(status, &self)
    }

    /// Says so if the catalogue is not whole, or else if there is `nothing` to list.
    fn respond_from_catalogue(mut self, gateway: &Gateway, nothing: Option<String>) -> Response {
        let has_root = gateway
            .client
            .with(|receiver| receiver.directories().newest_root().is_some());
        self.remarks.extend(match gateway.client.catalogue.progress() {
            (_, 0) if has_root => Some("This broadcast has no list of titles. Its sender needs a newer release.".into()),
            (0, _) if self.lists.iter().all(|(_, items)| items.is_empty()) => Some("The list of titles has not arrived yet. Try again in a few minutes.".into()),
            (held, all) if held < all => Some(format!("The list of titles is still arriving ({}% so far), so something may be missing here.", 100 * held / all)),
            _ => nothing,
        });
        self.respond(StatusCode::OK)
    }
}

fn hits(gateway: &Gateway, query: &str) -> Vec<Item> {
    let rows = gateway.client.catalogue.search(query);
    rows.iter()
        .filter_map(|row| Item::of_row(&gateway.client, row))
        .collect()
}

pub(super) fn search(gateway: &Gateway, query: String) -> Response {
    let hits = hits(gateway, &query);
    let nothing = hits.is_empty().then(|| match query.trim() {
        "" => "Type a word or two of a title.".into(),
        _ => "No title has all these words. Try fewer, or shorter ones. The text of the pages is not searched.".into(),
    });
    let page = Page {
        tab: "search",
        heading: "Search".into(),
        query: Some(query),
        lists: vec![(String::new(), hits)],
        ..Page::default()
    };
    page.respond_from_catalogue(gateway, nothing)
}

pub(super) fn search_json(gateway: &Gateway, query: &str) -> Response {
    let result = |item: Item| {
        let seconds = match item.availability {
            Some(Availability::Coming(time)) => time.map(|time| time.as_secs_f64()),
            _ => Some(0.0),
        };
        json!({ "path": item.path, "url": item.url, "title": item.title, "here": item.is_here(), "seconds": seconds })
    };
    let is_complete = gateway.client.catalogue.is_complete();
    let results: Vec<_> = hits(gateway, query).into_iter().map(result).collect();
    let mut response = text_response(
        StatusCode::OK,
        json!({ "results": results, "complete": is_complete }),
    );
    set_header(&mut response, header::CONTENT_TYPE, "application/json");
    response
}

pub(super) fn news(gateway: &Gateway) -> Response {
    let mut lists: Vec<(String, Vec<Item>)> = Vec::new();
    for row in gateway.client.catalogue.news() {
        let Some((mut item, news)) = Item::of_row(&gateway.client, &row).zip(row.news) else {
            continue;
        };
        item.details
            .insert(0, if news.is_added { "new" } else { "updated" }.into());
        match lists
            .last_mut()
            .filter(|(heading, _)| *heading == day(news.time))
        {
            Some((_, items)) => items.push(item),
            None => lists.push((day(news.time), vec![item])),
        }
    }
    let nothing = lists
        .is_empty()
        .then(|| "Nothing has been added or changed lately.".into());
    Page {
        tab: "new",
        heading: "What\u{2019}s new".into(),
        lists,
        ..Page::default()
    }
    .respond_from_catalogue(gateway, nothing)
}

/// With `is_front_page`, it stands in for one that the site lacks.
pub(super) fn folder(
    gateway: &Gateway,
    folder: &[u8],
    after: Option<&[u8]>,
    is_front_page: bool,
) -> Response {
    let (client, address) = (&gateway.client, |folder: &[u8]| {
        format!("{FILES}{}", url_path(folder))
    });
    let (entries, has_more) = client.catalogue.list(folder, after, MOST_ENTRIES);
    let item = |entry: &Entry| {
        let name = [folder, &entry.name].concat();
        let mut item = match entry.is_folder() {
            true => Item::named(address(&name), &name, ""),
            false => Item::of_file(client, &name, "")?,
        };
        item.title = String::from_utf8_lossy(&entry.name).into();
        item.details.extend(
            Some(entry.title.clone()).filter(|title| !title.is_empty() && *title != item.title),
        );
        item.details
            .extend(entry.is_folder().then(|| counted(entry.files, "file")));
        item.details
            .extend([show_size(entry.size), file_date(entry.modified)]);
        Some(item)
    };
    let up = folder.split_last().map(|(_, own)| Link {
        url: address(&own[..memchr::memrchr(b'/', own).map_or(0, |slash| slash + 1)]),
        name: "Up one folder".into(),
    });
    let more = entries.last().filter(|_| has_more).map(|last| Link {
        url: format!(
            "{}?after={}",
            address(folder),
            byte_serialize(&url_path(&last.name).as_bytes()[1..]).collect::<String>()
        ),
        name: "More of this folder".into(),
    });
    let all_files = (is_front_page && entries.iter().any(Entry::is_folder))
        .then(|| client.with(|receiver| notices::listing(receiver.directories())));
    let page = Page {
        tab: "files/",
        heading: if folder.is_empty() {
            "Files in this broadcast".into()
        } else {
            format!("/{}", String::from_utf8_lossy(folder))
        },
        lists: vec![(String::new(), entries.iter().filter_map(item).collect())],
        links: more.into_iter().chain(up).collect(),
        all_files: all_files
            .flatten()
            .map(|listing| listing.links)
            .unwrap_or_default(),
        ..Page::default()
    };
    page.respond_from_catalogue(
        gateway,
        entries
            .is_empty()
            .then(|| "There is nothing in this folder.".into()),
    )
}

/// What readers have asked for: what has arrived, what is on its way, and what cannot come.
pub(super) fn wished(gateway: &Gateway) -> [Vec<Item>; 3] {
    let (wishes, mut lists) = (
        gateway.wishes.list(&gateway.client),
        <[Vec<Item>; 3]>::default(),
    );
    let items = Item::of_targets(
        &gateway.client,
        wishes.iter().map(|(wish, _)| &*wish.target),
    );
    for (mut item, (wish, availability)) in items.into_iter().zip(&wishes) {
        item.details
            .push(format!("asked for on {}", moment(wish.asked)));
        item.details.extend(
            availability
                .is_none()
                .then(|| "there is no room for it".into()),
        );
        (item.availability, item.button) = (
            *availability,
            Some((wish_action("forget", &wish.target), "Remove")),
        );
        lists[match availability {
            Some(Availability::Here) => 0,
            Some(Availability::Coming(_)) => 1,
            _ => 2,
        }]
        .push(item);
    }
    lists
}

pub(super) fn asked(gateway: &Gateway, refusal: Option<Refusal>) -> Response {
    let (status, warning) = refusal
        .map(|refusal| match refusal {
            Refusal::Absent => (StatusCode::NOT_FOUND, "That file is not in the broadcast."),
            Refusal::TooLarge => (StatusCode::INSUFFICIENT_STORAGE, "That file is too large for this receiver to keep for you."),
            Refusal::Full => (StatusCode::TOO_MANY_REQUESTS, "Too much is on its way already. Remove something below, or ask again when more has arrived."),
            Refusal::NotSaved => (StatusCode::INSUFFICIENT_STORAGE, "This list could not be saved, so a restart of the receiver will undo the change."),
        })
        .unzip();
    let lists = wished(gateway);
    let remark = match lists.iter().all(Vec::is_empty) {
        true => {
            "Nothing yet. Press \u{201c}Get this for me\u{201d} beside anything that is not here, and find it on this page later."
        }
        false => {
            "You can close this tab. What has arrived stays until it is removed, or newer requests need the room."
        }
    };
    let page = Page {
        tab: "asked",
        heading: "Asked for".into(),
        refreshes: !lists[1].is_empty() && refusal.is_none(),
        remarks: vec![remark.into()],
        lists: ["Has arrived", "On its way", "Cannot come"]
            .map(String::from)
            .into_iter()
            .zip(lists)
            .collect(),
        warning,
        ..Page::default()
    };
    page.respond(status.unwrap_or(StatusCode::OK))
}
