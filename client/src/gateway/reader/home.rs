//! The first of the readers' views: the signal, how much is here, and what is arriving.

use std::time::Duration;

use bdisk_daemon::http::Response;
use bdisk_daemon::units::show_size;
use bdisk_protocol::catalogue::Kind;
use bdisk_protocol::page::Page;
use bdisk_receiver::CurrentDirectory;
use hyper::StatusCode;

use super::asked::Wished;
use super::item::{Item, Mark};
use super::phrases::{counted, moment, now, span};
use super::view::{Fact, View};
use super::visit::Visit;
use crate::gateway::lookup::Site;
use crate::shell::Receiver;

/// The length of each list.
const MAX_SHOWN: usize = 5;
/// A page has "just come in" for this long.
const LATELY: Duration = Duration::from_secs(600);

pub(super) fn view(visit: &Visit) -> Response {
    let own = Wished::own(visit);
    let shared = Wished::shared(visit);
    let mut coming = own.coming;
    for awaited in shared.coming.into_iter().chain(awaited_files(&visit.site)) {
        if coming.iter().all(|known| known.path != awaited.path) {
            coming.push(awaited);
        }
    }
    let coming_heading = visit.obstacle().unwrap_or("Arriving now");
    let client = visit.client();
    let view = View {
        heading: "This receiver".into(),
        query: Some(String::new()),
        facts: client.with(|receiver| vec![signal(receiver), holdings(visit, receiver)]),
        lists: vec![
            ("Has arrived for you".into(), shortened(own.arrived)),
            (
                "Gave way to newer requests".into(),
                shortened(own.given_way),
            ),
            ("Has arrived for everyone".into(), shortened(shared.arrived)),
            (coming_heading.into(), shortened(coming)),
            ("Just came in".into(), just_in(visit)),
        ],
        ..View::default()
    };
    view.respond(visit, StatusCode::OK)
}

/// The first few items, without their details and the buttons that belong on the list of wishes.
fn shortened(mut items: Vec<Item>) -> Vec<Item> {
    items.truncate(MAX_SHOWN);
    for item in &mut items {
        item.buttons.clear();
        item.details.clear();
    }
    items
}

/// The files that requests and countdowns have waited longest for.
fn awaited_files(site: &Site) -> Vec<Item> {
    let waiting = site.waiting_requests(MAX_SHOWN).oldest;
    let targets: Vec<String> = waiting
        .iter()
        .map(|request| request.path.to_url_path())
        .collect();
    let targets: Vec<&str> = targets.iter().map(String::as_str).collect();
    let mut items = Item::of_targets(&site.client, &targets);
    for (item, request) in items.iter_mut().zip(waiting) {
        item.mark = Mark::Coming(request.remaining);
    }
    items
}

fn signal(receiver: &Receiver) -> Fact {
    let is_heard = receiver.signal().is_heard();
    let mut text = match receiver.signal().silence() {
        _ if is_heard => "It was last heard just now.".into(),
        Some(silence) => format!(
            "It was last heard {} ago. What is here still works.",
            span(silence)
        ),
        None => "It has not been heard since this receiver started. Whatever has arrived before still works.".into(),
    };
    if let Some(version) = receiver.directories().version() {
        // A version is the time in milliseconds at which it was made. A receiver's clock may be far behind that.
        let made = version.0 / 1000;
        text += &format!(" The last update is from {}", moment(made));
        if let Some(age) = now().checked_sub(made) {
            text += &format!(", {} ago", span(Duration::from_secs(age)));
        }
        text += ".";
    }
    let heading = if is_heard {
        "The signal is coming in"
    } else {
        "No signal"
    };
    Fact {
        heading: heading.into(),
        is_bad: !is_heard,
        text,
        share: None,
    }
}

fn holdings(visit: &Visit, receiver: &Receiver) -> Fact {
    let Some(current) = receiver.directories().current() else {
        let (heading, text) = if visit.has_signal {
            (
                "Just starting",
                "The list of what there is has not all arrived yet. The most wanted pages may open already.",
            )
        } else {
            (
                "Nothing is here yet",
                "The list of what there is has not arrived, and cannot until there is a signal.",
            )
        };
        return Fact {
            heading: heading.into(),
            is_bad: false,
            text: text.into(),
            share: None,
        };
    };
    let root = current.directory().root();
    let mut text = format!(
        "The broadcast has {}, {} in all.",
        counted(root.file_count(), "file"),
        show_size(root.site_bytes())
    );
    let missing_len = receiver.missing_len();
    let share = 1.0 - missing_len as f64 / current.packed_bytes().max(1) as f64;
    let heading = if missing_len == 0 {
        "Everything is here".into()
    } else {
        text += " ";
        text += &outlook(visit, receiver, current, share);
        format!("{} is here", percent(share)).replacen("less", "Less", 1)
    };
    Fact {
        heading,
        is_bad: false,
        text,
        share: Some(share),
    }
}

/// A sentence on the part of the site that is not here, when this `share` of it is.
fn outlook(visit: &Visit, receiver: &Receiver, current: &CurrentDirectory, share: f64) -> String {
    let pages: Vec<_> = current.pages().collect();
    if pages.iter().all(|&page| receiver.has_page(page)) {
        return "The rest opens too, but has not been saved yet.".into();
    }
    let room = receiver.cache_size() as f64 / current.packed_bytes() as f64;
    let limit = if room >= 1.0 {
        String::new()
    } else if share > room {
        // The spool holds pages besides the cache, so more is here than the cache has room for.
        "Some of what is here stays only for now, or because it was asked for. ".into()
    } else {
        format!("There is room here for {} of it. ", percent(room))
    };
    let rest = if !visit.has_signal {
        "The rest cannot come until there is a signal.".into()
    } else if visit.has_disk_fault {
        "The rest cannot be kept until the disk has room.".into()
    } else if room >= 1.0 {
        match receiver.time_until(pages) {
            Some(time) => format!("The rest should be here in {}.", span(time)),
            None => "The rest follows as soon as it is heard.".into(),
        }
    } else {
        match current.longest_period(&pages) {
            Some(period) => format!(
                "The rest comes when you ask for it, within {} if the signal is good.",
                span(period)
            ),
            None => "The rest comes when you ask for it.".into(),
        }
    };
    limit + &rest
}

/// A share below the whole, which is never rounded to all or to nothing.
fn percent(share: f64) -> String {
    match 100.0 * share {
        0.0 => "0%".into(),
        ..1.0 => "less than 1%".into(),
        percent => format!("{:.0}%", percent.min(99.0)),
    }
}

/// Documents from the pages that were cached last.
fn just_in(visit: &Visit) -> Vec<Item> {
    let client = visit.client();
    let mut names = Vec::new();
    for recent in client.recent_pages() {
        if recent.cached_at.elapsed() < LATELY
            && let Ok(Some(bytes)) = client.read_page(recent.page)
            && let Ok(page) = Page::unpack(bytes)
        {
            let entries = page.entries().take(MAX_SHOWN);
            names.extend(entries.map(|(entry, _)| entry.path.as_bytes().to_vec()));
        }
    }
    let rows = client.catalogue.find(&names);
    let documents = rows.iter().filter(|row| row.kind == Kind::Document);
    let items = documents.filter_map(|row| Item::of_file(visit, &row.name, &row.title));
    // A page may have left the cache again since it came.
    items.filter(|item| item.is_here).take(MAX_SHOWN).collect()
}
