//! The views that are lists of files.

use bdisk_daemon::http::{Response, set_header, text_response};
use bdisk_daemon::units::show_size;
use bdisk_protocol::address::url_path;
use hyper::{StatusCode, header};
use serde_json::json;
use url::form_urlencoded::byte_serialize;

use super::item::Item;
use super::phrases::{counted, day, file_date, moment};
use super::view::View;
pub(super) use super::view::{Fact, View as Page};
use super::wish_action;
use crate::catalogue::{Entry, Listed};
use crate::client::Client;
use crate::gateway::Gateway;
use crate::gateway::notices::{self, Link};
use crate::gateway::wishes::Refusal;
use crate::receiver::Availability;

/// A longer folder is listed over several views.
const MAX_ENTRIES: usize = 500;
const FILES: &str = "/.bdisk/files";

/// Sends a view that was made from the catalogue, with a remark if the catalogue is not whole.
/// Otherwise the remark is `if_empty`, which the caller gives if it found nothing to list.
fn respond_from_catalogue(mut view: View, gateway: &Gateway, if_empty: Option<&str>) -> Response {
    let client = &gateway.client;
    let has_root = client.with(|receiver| receiver.directories().newest_root().is_some());
    let lists_nothing = view.lists.iter().all(|(_, items)| items.is_empty());
    let (held, all) = client.catalogue.progress();
    let remark = if all == 0 && has_root {
        Some("This broadcast has no list of titles. Its sender needs a newer release.".into())
    } else if held == 0 && lists_nothing {
        Some("The list of titles has not arrived yet. Try again in a few minutes.".into())
    } else if held < all {
        let percent = 100 * held / all;
        Some(format!(
            "The list of titles is still arriving ({percent}% so far), so something may be missing here."
        ))
    } else {
        if_empty.map(String::from)
    };
    view.remarks.extend(remark);
    view.respond(StatusCode::OK)
}

fn hits(gateway: &Gateway, query: &str) -> Vec<Item> {
    let rows = gateway.client.catalogue.search(query);
    rows.iter()
        .filter_map(|row| Item::of_row(&gateway.client, row))
        .collect()
}

/// The files whose titles or names have all the words of `query`.
pub(super) fn search(gateway: &Gateway, query: String) -> Response {
    let hits = hits(gateway, &query);
    let if_empty = if !hits.is_empty() {
        None
    } else if query.trim().is_empty() {
        Some("Type a word or two of a title.")
    } else {
        Some(
            "No title has all these words. Try fewer, or shorter ones. The text of the pages is not searched.",
        )
    };
    let view = View {
        tab: "search",
        heading: "Search".into(),
        query: Some(query),
        lists: vec![(String::new(), hits)],
        ..View::default()
    };
    respond_from_catalogue(view, gateway, if_empty)
}

/// The results of a search, for programs.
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

/// The documents that were added or changed lately, day by day.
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
    let if_empty = if lists.is_empty() {
        Some("Nothing has been added or changed lately.")
    } else {
        None
    };
    let view = View {
        tab: "new",
        heading: "What\u{2019}s new".into(),
        lists,
        ..View::default()
    };
    respond_from_catalogue(view, gateway, if_empty)
}

/// The entries of `folder`, from the start or from the one that follows the name `after`.
pub(super) fn folder(gateway: &Gateway, folder: &[u8], after: Option<&[u8]>) -> Response {
    let listed = gateway.client.catalogue.list(folder, after, MAX_ENTRIES);
    respond_with_folder(gateway, folder, &listed, Vec::new())
}

/// Stands in for a front document that the site lacks: the top folder, and the files below it too.
pub(super) fn front(gateway: &Gateway) -> Response {
    let client = &gateway.client;
    let listed = client.catalogue.list(b"", None, MAX_ENTRIES);
    let mut all_files = Vec::new();
    if listed.entries.iter().any(Entry::is_folder)
        && let Some(listing) = client.with(|receiver| notices::listing(receiver.directories()))
    {
        all_files = listing.links;
    }
    respond_with_folder(gateway, b"", &listed, all_files)
}

fn respond_with_folder(
    gateway: &Gateway,
    folder: &[u8],
    listed: &Listed,
    all_files: Vec<Link>,
) -> Response {
    let entries = listed.entries.iter();
    let items = entries.filter_map(|entry| folder_item(&gateway.client, folder, entry));
    let view = View {
        tab: "files/",
        heading: if folder.is_empty() {
            "Files in this broadcast".into()
        } else {
            format!("/{}", String::from_utf8_lossy(folder))
        },
        lists: vec![(String::new(), items.collect())],
        links: folder_links(folder, listed),
        all_files,
        ..View::default()
    };
    let if_empty = if listed.entries.is_empty() {
        Some("There is nothing in this folder.")
    } else {
        None
    };
    respond_from_catalogue(view, gateway, if_empty)
}

/// The address of the view that lists `folder`.
fn folder_url(folder: &[u8]) -> String {
    format!("{FILES}{}", url_path(folder))
}

/// The line for an entry of `folder`, unless it is a file that the directory no longer has.
fn folder_item(client: &Client, folder: &[u8], entry: &Entry) -> Option<Item> {
    let name = [folder, &entry.name].concat();
    let mut item = if entry.is_folder() {
        Item::named(folder_url(&name), &name, "")
    } else {
        Item::of_file(client, &name, "")?
    };
    item.title = String::from_utf8_lossy(&entry.name).into();
    if !entry.title.is_empty() && entry.title != item.title {
        item.details.push(entry.title.clone());
    }
    if entry.is_folder() {
        item.details.push(counted(entry.files, "file"));
    }
    item.details.push(show_size(entry.size));
    item.details.push(file_date(entry.modified));
    Some(item)
}

/// The links to the rest of a folder and to its parent, where there are such.
fn folder_links(folder: &[u8], listed: &Listed) -> Vec<Link> {
    let mut links = Vec::new();
    if listed.has_more
        && let Some(last) = listed.entries.last()
    {
        // The name is escaped twice, as a path and as a query's value, since it need not be UTF-8.
        let after: String = byte_serialize(&url_path(&last.name).as_bytes()[1..]).collect();
        links.push(Link {
            url: format!("{}?after={after}", folder_url(folder)),
            name: "More of this folder".into(),
        });
    }
    if let Some((_slash, name)) = folder.split_last() {
        let parent_len = memchr::memrchr(b'/', name).map_or(0, |slash| slash + 1);
        links.push(Link {
            url: folder_url(&name[..parent_len]),
            name: "Up one folder".into(),
        });
    }
    links
}

/// What readers have asked for: what has arrived, what is on its way, and what cannot come.
pub(super) fn wished(gateway: &Gateway) -> [Vec<Item>; 3] {
    let wishes = gateway.wishes.list(&gateway.client);
    let items = Item::of_targets(
        &gateway.client,
        wishes.iter().map(|(wish, _)| &*wish.target),
    );
    let mut arrived = Vec::new();
    let mut coming = Vec::new();
    let mut impossible = Vec::new();
    for (mut item, (wish, availability)) in items.into_iter().zip(&wishes) {
        item.details
            .push(format!("asked for on {}", moment(wish.asked)));
        if availability.is_none() {
            item.details.push("there is no room for it".into());
        }
        item.availability = *availability;
        item.button = Some((wish_action("forget", &wish.target), "Remove"));
        match availability {
            Some(Availability::Here) => arrived.push(item),
            Some(Availability::Coming(_)) => coming.push(item),
            _ => impossible.push(item),
        }
    }
    [arrived, coming, impossible]
}

/// The list of what readers have asked for, below the reason for any `refusal` to change it.
pub(super) fn asked(gateway: &Gateway, refusal: Option<Refusal>) -> Response {
    let [arrived, coming, impossible] = wished(gateway);
    let remark = if arrived.is_empty() && coming.is_empty() && impossible.is_empty() {
        "Nothing yet. Press \u{201c}Get this for me\u{201d} beside anything that is not here, and find it on this page later."
    } else {
        "You can close this tab. What has arrived stays until it is removed, or newer requests need the room."
    };
    let view = View {
        tab: "asked",
        heading: "Asked for".into(),
        // A refusal answers a POST, whose address cannot be reloaded.
        refreshes: !coming.is_empty() && refusal.is_none(),
        remarks: vec![remark.into()],
        lists: vec![
            ("Has arrived".into(), arrived),
            ("On its way".into(), coming),
            ("Cannot come".into(), impossible),
        ],
        warning: refusal.map(warning_for),
        ..View::default()
    };
    view.respond(refusal.map_or(StatusCode::OK, status_for))
}

fn status_for(refusal: Refusal) -> StatusCode {
    match refusal {
        Refusal::Absent => StatusCode::NOT_FOUND,
        Refusal::TooLarge | Refusal::NotSaved => StatusCode::INSUFFICIENT_STORAGE,
        Refusal::Full => StatusCode::TOO_MANY_REQUESTS,
    }
}

fn warning_for(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::Absent => "That file is not in the broadcast.",
        Refusal::TooLarge => "That file is too large for this receiver to keep for you.",
        Refusal::Full => {
            "Too much is on its way already. Remove something below, or ask again when more has arrived."
        }
        Refusal::NotSaved => {
            "This list could not be saved, so a restart of the receiver will undo the change."
        }
    }
}
