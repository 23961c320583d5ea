//! The first of the readers' pages: the signal, how much is here, and what is arriving.

use std::time::Duration;

use bdisk_daemon::http::Response;
use bdisk_daemon::units::show_size;
use bdisk_protocol::catalogue::Kind;
use bdisk_protocol::page::Page as AiredPage;
use hyper::StatusCode;

use super::item::Item;
use super::lists::{Fact, Page, wished};
use super::now;
use super::phrases::{counted, moment, span};
use crate::client::Client;
use crate::gateway::Gateway;
use crate::receiver::{Availability, Receiver};
use crate::store::SymbolBuffers;

const SHOWN: usize = 5;
const LATELY: Duration = Duration::from_secs(600);

pub(super) fn page(gateway: &Gateway) -> Response {
    let client = &gateway.client;
    let [mut arrived, mut coming, _] = wished(gateway);
    let (_, waiting) = gateway.waiting_requests(SHOWN);
    let targets: Vec<_> = waiting
        .iter()
        .map(|(path, ..)| path.to_url_path())
        .collect();
    for (item, &(.., time)) in Item::of_targets(client, targets.iter().map(String::as_str))
        .into_iter()
        .zip(&waiting)
    {
        if coming.iter().all(|known| known.path != item.path) {
            coming.push(Item {
                availability: Some(Availability::Coming(time)),
                ..item
            });
        }
    }
    for list in [&mut arrived, &mut coming] {
        list.truncate(SHOWN);
        list.iter_mut()
            .for_each(|item| (item.button, item.details) = (None, Vec::new()));
    }
    let headings = ["Has arrived for you", "Arriving now", "Just came in"].map(String::from);
    let page = Page {
        heading: "This receiver".into(),
        query: Some(String::new()),
        facts: client.with(|receiver| vec![signal(receiver), holdings(receiver)]),
        lists: headings
            .into_iter()
            .zip([arrived, coming, just_in(client)])
            .collect(),
        ..Page::default()
    };
    page.respond(StatusCode::OK)
}

fn signal(receiver: &Receiver<SymbolBuffers>) -> Fact {
    let is_heard = receiver.signal.is_heard();
    let heard = match receiver.signal.silence {
        _ if is_heard => "It was last heard just now.".into(),
        Some(silence) => format!(
            "It was last heard {} ago. What is here still works.",
            span(silence)
        ),
        None => {
            "It has not been heard since this receiver started. What is here still works.".into()
        }
    };
    let update = receiver.directories().version().map(|version| {
        let made = version.0 / 1000;
        // A receiver's clock may be far out.
        let age = now()
            .checked_sub(made)
            .map(|age| format!(", {} ago", span(Duration::from_secs(age))));
        format!(
            " The last update is from {}{}.",
            moment(made),
            age.unwrap_or_default()
        )
    });
    Fact {
        heading: if is_heard {
            "The signal is coming in"
        } else {
            "No signal"
        }
        .into(),
        is_bad: !is_heard,
        text: heard + &update.unwrap_or_default(),
        share: None,
    }
}

fn holdings(receiver: &Receiver<SymbolBuffers>) -> Fact {
    let fact = |heading: String, text: String, share| Fact {
        heading,
        is_bad: false,
        text,
        share,
    };
    let Some(current) = &receiver.directories().current else {
        return fact("Just starting".into(), "The list of what there is has not all arrived yet. The most wanted pages may open already.".into(), None);
    };
    let (root, pages): (_, Vec<_>) = (current.directory.root(), current.pages().collect());
    let missing: u64 = pages
        .iter()
        .filter(|&&page| !receiver.cache.table.has(page))
        .map(|page| u64::from(page.len))
        .sum();
    let (total, room) = (
        current.packed_bytes.max(1),
        receiver.cache.settings.cache_size,
    );
    let all = format!(
        "The broadcast has {}, {} in all.",
        counted(root.file_count(), "file"),
        show_size(root.site_bytes())
    );
    if missing == 0 {
        return fact("Everything is here".into(), all, Some(1.0));
    }
    let rest = match (
        room >= total,
        receiver.time_until(pages.iter().copied()),
        current.longest_period(&pages),
    ) {
        (true, Some(time), _) => format!("The rest should be here in {}.", span(time)),
        (true, None, _) => "The rest follows as soon as it is heard.".into(),
        (false, _, period) => format!(
            "There is room here for {} of it. The rest comes when you ask for it{}.",
            percent(room as f64 / total as f64),
            period.map_or(String::new(), |period| format!(
                ", within {} at most",
                span(period)
            ))
        ),
    };
    let share = 1.0 - missing as f64 / total as f64;
    fact(
        format!("{} is here", percent(share)).replacen("less", "Less", 1),
        format!("{all} {rest}"),
        Some(share),
    )
}

fn percent(share: f64) -> String {
    match 100.0 * share {
        0.0 => "0%".into(),
        ..1.0 => "less than 1%".into(),
        percent => format!("{:.0}%", percent.min(99.0)),
    }
}

/// Documents from the pages that were cached last.
fn just_in(client: &Client) -> Vec<Item> {
    let recent = client
        .recent_pages()
        .into_iter()
        .filter(|(_, stored)| stored.elapsed() < LATELY);
    let pages =
        recent.filter_map(|(page, _)| AiredPage::unpack(client.read_page(page).ok()??).ok());
    let names = pages.flat_map(|page| {
        page.entries()
            .take(SHOWN)
            .map(|(entry, _)| entry.path.as_bytes().to_vec())
            .collect::<Vec<_>>()
    });
    let rows = client.catalogue.find(&names.collect::<Vec<_>>());
    let documents = rows.iter().filter(|row| row.kind == Kind::Document);
    documents
        .filter_map(|row| Item::of_file(client, &row.name, &row.title))
        .take(SHOWN)
        .map(|item| Item {
            button: None,
            ..item
        })
        .collect()
}
