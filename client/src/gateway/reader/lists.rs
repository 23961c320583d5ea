//! The views that are lists of files.

use bdisk_daemon::http::{Response, set_header, text_response};
use bdisk_daemon::units::show_size;
use bdisk_protocol::address::url_path;
use hyper::{StatusCode, header};
use serde_json::json;
use url::form_urlencoded::byte_serialize;

use super::item::{Item, Mark};
use super::phrases::{counted, day, file_date};
use super::view::View;
use super::visit::Visit;
use crate::catalogue::{Entry, Listed};
use crate::gateway::notices::{self, Link};

/// A longer folder is listed over several views.
const MAX_ENTRIES: usize = 500;
const FILES: &str = "/.bdisk/files";

/// Sends a view that was made from the catalogue, with a remark if the catalogue is not whole.
/// Otherwise the remark is `if_empty`, which the caller gives if it found nothing to list.
fn respond_from_catalogue(mut view: View, visit: &Visit, if_empty: Option<&str>) -> Response {
    let client = visit.client();
    let has_root = client.with(|receiver| receiver.directories().newest_root().is_some());
    let lists_nothing = view.lists.iter().all(|(_, items)| items.is_empty());
    let (held, all) = client.catalogue.progress();
    let remark = if all == 0 && has_root {
        Some("This broadcast has no list of titles. Its sender needs a newer release.".into())
    } else if held == 0 && lists_nothing {
        let advice = if visit.has_disk_fault {
            "It cannot be kept until the disk has room."
        } else if visit.has_signal {
            "Try again later."
        } else {
            "It cannot come until there is a signal."
        };
        Some(format!("The list of titles has not arrived yet. {advice}"))
    } else if held < all {
        let percent = 100 * held / all;
        Some(format!(
            "The newest list of titles has not all arrived ({percent}% so far), so something may be missing here."
        ))
    } else {
        if_empty.map(String::from)
    };
    view.remarks.extend(remark);
    view.respond(visit, StatusCode::OK)
}

fn hits(visit: &Visit, query: &str) -> Vec<Item> {
    let rows = visit.client().catalogue.search(query);
    rows.iter()
        .filter_map(|row| Item::of_row(visit, row))
        .collect()
}

/// The files whose titles or names have all the words of `query`.
pub(super) fn search(visit: &Visit, query: String) -> Response {
    let hits = hits(visit, &query);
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
    respond_from_catalogue(view, visit, if_empty)
}

/// The results of a search, for programs.
pub(super) fn search_json(visit: &Visit, query: &str) -> Response {
    let result = |item: Item| {
        let seconds = match item.mark {
            Mark::Coming(time) => time.map(|time| time.as_secs_f64()),
            _ => Some(0.0),
        };
        let url = format!("{}{}", visit.prefix, item.url);
        json!({ "path": item.path, "url": url, "title": item.title, "here": item.is_here, "seconds": seconds })
    };
    let is_complete = visit.client().catalogue.is_complete();
    let results: Vec<_> = hits(visit, query).into_iter().map(result).collect();
    let mut response = text_response(
        StatusCode::OK,
        json!({ "results": results, "complete": is_complete }),
    );
    set_header(&mut response, header::CONTENT_TYPE, "application/json");
    response
}

/// The documents that were added or changed lately, day by day.
pub(super) fn news(visit: &Visit) -> Response {
    let mut lists: Vec<(String, Vec<Item>)> = Vec::new();
    for row in visit.client().catalogue.news() {
        let Some((mut item, news)) = Item::of_row(visit, &row).zip(row.news) else {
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
    respond_from_catalogue(view, visit, if_empty)
}

/// The entries of `folder`, from the start or from the one that follows the name `after`.
pub(super) fn folder(visit: &Visit, folder: &[u8], after: Option<&[u8]>) -> Response {
    let listed = visit.client().catalogue.list(folder, after, MAX_ENTRIES);
    respond_with_folder(visit, folder, &listed, Vec::new())
}

/// Stands in for a front document that the site lacks: the top folder, and the files below it too.
pub(super) fn front(visit: &Visit) -> Response {
    let client = visit.client();
    let listed = client.catalogue.list(b"", None, MAX_ENTRIES);
    let mut all_files = Vec::new();
    if listed.entries.iter().any(Entry::is_folder)
        && let Some(listing) = client.with(|receiver| notices::listing(receiver.directories()))
    {
        all_files = listing.links;
    }
    respond_with_folder(visit, b"", &listed, all_files)
}

fn respond_with_folder(
    visit: &Visit,
    folder: &[u8],
    listed: &Listed,
    all_files: Vec<Link>,
) -> Response {
    let entries = listed.entries.iter();
    let items = entries.filter_map(|entry| folder_item(visit, folder, entry));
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
    if !listed.entries.is_empty() {
        return respond_from_catalogue(view, visit, None);
    }
    // The catalogue knows a folder only by its files, so one with none does not exist.
    let mut response =
        respond_from_catalogue(view, visit, Some("The broadcast has no such folder."));
    if !folder.is_empty() && visit.client().catalogue.is_complete() {
        *response.status_mut() = StatusCode::NOT_FOUND;
    }
    response
}

/// The address of the view that lists `folder`.
fn folder_url(folder: &[u8]) -> String {
    format!("{FILES}{}", url_path(folder))
}

/// The line for an entry of `folder`, unless it is a file that the directory no longer has.
fn folder_item(visit: &Visit, folder: &[u8], entry: &Entry) -> Option<Item> {
    let name = [folder, &entry.name].concat();
    let mut item = if entry.is_folder() {
        Item::named(folder_url(&name), &name, "")
    } else {
        Item::of_file(visit, &name, "")?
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
