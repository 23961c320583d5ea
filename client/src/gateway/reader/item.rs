//! One line of a list: a file, and whether it is here.

use std::fmt;
use std::time::Duration;

use bdisk_daemon::units::show_size;
use bdisk_protocol::address::spelling::{key_url, unspell};
use bdisk_protocol::address::{Address, Names, Resolved};
use bdisk_protocol::catalogue::{Kind, Row};

use bdisk_receiver::{Availability, Standing};

use super::phrases::span;
use super::visit::Visit;
use crate::gateway::notices::wish_action;
use crate::shell::{Client, Receiver};

pub(super) struct Button {
    /// The address that it posts to.
    pub(super) action: String,
    pub(super) label: &'static str,
}

impl Button {
    pub(super) fn get(target: &str, label: &'static str) -> Button {
        Button {
            action: wish_action("get", target),
            label,
        }
    }

    /// Takes a target off the visitor's own list.
    pub(super) fn remove(target: &str) -> Button {
        Button {
            action: wish_action("forget", target),
            label: "Remove",
        }
    }

    /// Takes a target off the list that all share.
    pub(super) fn remove_for_everyone(target: &str) -> Button {
        Button {
            action: wish_action("forget", target) + "&list=shared",
            label: "Remove for everyone",
        }
    }
}

/// How a file stands, as its line says it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mark {
    /// Nothing is said, as of a folder.
    Blank,
    Here,
    /// The file opens, and something that it embeds or plays is missing.
    TextHere,
    /// The file opens, in the version from before an update.
    OldHere,
    Unsaved,
    /// The file has not come, and does after this long if that is known.
    Coming(Option<Duration>),
    Gone,
}

impl Mark {
    fn of(standing: Standing) -> Mark {
        match standing.availability {
            Availability::Here | Availability::Unsaved if standing.is_old => Mark::OldHere,
            Availability::Here if standing.lacks_embeds => Mark::TextHere,
            Availability::Here => Mark::Here,
            Availability::Unsaved => Mark::Unsaved,
            Availability::Coming(_) => Mark::Coming(standing.time_for_all),
            _ => Mark::Gone,
        }
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match *self {
            Mark::Blank => "",
            Mark::Here => "here",
            Mark::TextHere => "its text is here",
            Mark::OldHere => "the old version is here",
            Mark::Unsaved => "opens, but is not saved yet",
            Mark::Coming(Some(time)) => return write!(formatter, "in {}", span(time)),
            Mark::Coming(None) => "not here yet",
            Mark::Gone => "no longer in the broadcast",
        })
    }
}

pub(super) struct Item {
    /// The address, without any proxy's prefix.
    pub(super) url: String,
    pub(super) title: String,
    /// The decoded path.
    pub(super) path: String,
    /// Shown below the title.
    pub(super) details: Vec<String>,
    pub(super) mark: Mark,
    /// Shown below the mark: when the part that the mark does not speak of will be here.
    pub(super) outlook: Option<String>,
    /// Whether the file itself opens with no signal, after a power cut too.
    pub(super) is_here: bool,
    pub(super) buttons: Vec<Button>,
}

/// What to add to the mark of a file. Times are given only where they are known.
fn outlook(standing: Standing) -> Option<String> {
    let all = span(standing.time_for_all?);
    match (Mark::of(standing), standing.availability) {
        (Mark::OldHere, _) => Some(format!("the new one in {all}")),
        (Mark::TextHere, _) => Some(format!("the rest takes {all}")),
        (_, Availability::Coming(Some(text))) if span(text) != all => {
            Some(format!("its text in {}", span(text)))
        }
        _ => None,
    }
}

impl Item {
    /// `None` if the site has the file no more.
    pub(super) fn of_file(visit: &Visit, name: &[u8], title: &str) -> Option<Item> {
        let url = key_url(&[&visit.site.base(), name].concat());
        let standing = standing_at(visit.client(), &url)?;
        if standing.availability == Availability::Absent {
            return None;
        }
        let mut item = Item::named(url, name, title);
        item.mark = Mark::of(standing);
        item.outlook = outlook(standing);
        item.is_here = standing.availability == Availability::Here;
        if visit.wished.contains(&item.url) {
            item.outlook = Some("on your list".into());
        } else {
            // What is here may leave the cache at any time, so it gets a button too.
            let label = if item.mark == Mark::Here {
                "Keep this for me"
            } else {
                "Get this for me"
            };
            item.buttons.push(Button::get(&item.url, label));
        }
        Some(item)
    }

    pub(super) fn of_row(visit: &Visit, row: &Row) -> Option<Item> {
        let mut item = Item::of_file(visit, &row.name, &row.title)?;
        item.details.push(item.path.clone());
        if row.kind != Kind::Redirect {
            item.details.push(show_size(row.size));
        }
        Some(item)
    }

    /// An item without a title goes by the end of its name.
    pub(super) fn named(url: String, name: &[u8], title: &str) -> Item {
        let path = format!("/{}", String::from_utf8_lossy(name));
        let last = path
            .rsplit('/')
            .find(|last| !last.is_empty() && *last != "index.html");
        let title = if title.is_empty() {
            last.unwrap_or("The front page")
        } else {
            title
        }
        .into();
        Item {
            url,
            title,
            path,
            details: Vec::new(),
            mark: Mark::Blank,
            outlook: None,
            is_here: false,
            buttons: Vec::new(),
        }
    }

    /// An item for each of the request `targets`, with the catalogue's title.
    pub(super) fn of_targets(client: &Client, targets: &[&str]) -> Vec<Item> {
        let name_of = |target: &&str| match Address::parse_key(target.as_bytes()) {
            Ok(address) => client.with(|receiver| catalogue_name(receiver, &address)),
            Err(_) => Vec::new(),
        };
        let names: Vec<Vec<u8>> = targets.iter().map(name_of).collect();
        let rows = client.catalogue.find(&names);
        let mut items = Vec::new();
        for (target, name) in targets.iter().zip(&names) {
            let row = rows.iter().find(|row| row.name == *name);
            // A link that starts with two slashes would lead to another host.
            let path = target
                .trim_start_matches(|letter: char| "/\\".contains(letter) || letter.is_control());
            items.push(Item::named(
                format!("/{path}"),
                name,
                row.map_or("", |row| &row.title),
            ));
        }
        items
    }
}

pub(super) fn standing_at(client: &Client, target: &str) -> Option<Standing> {
    let address = Address::parse_key(target.as_bytes()).ok()?;
    Some(client.with(|receiver| receiver.standing(&address)))
}

/// The name under which the catalogue lists the file at `address`.
fn catalogue_name(receiver: &Receiver, address: &Address) -> Vec<u8> {
    let directories = receiver.directories();
    let Some((Resolved::File(path), _)) = directories.resolve(address) else {
        return address.name().into();
    };
    if directories.best().is_some_and(Names::has_spelt_names) {
        unspell(&path)
    } else {
        path.as_bytes().into()
    }
}
