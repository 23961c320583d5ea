//! One line of a list: a file, and whether it is here.

use bdisk_daemon::units::show_size;
use bdisk_protocol::address::spelling::{key_url, unspell};
use bdisk_protocol::address::{Address, Names, Resolved};
use bdisk_protocol::catalogue::{Kind, Row};

use super::phrases::span;
use crate::gateway::notices::wish_action;
use crate::shell::{Client, Receiver};
use bdisk_receiver::Availability;

pub(super) struct Button {
    /// The address that it posts to.
    pub(super) action: String,
    pub(super) label: &'static str,
}

impl Button {
    fn get(target: &str) -> Button {
        Button {
            action: wish_action("get", target),
            label: "Get this for me",
        }
    }

    pub(super) fn remove(target: &str) -> Button {
        Button {
            action: wish_action("forget", target),
            label: "Remove",
        }
    }
}

pub(super) struct Item {
    pub(super) url: String,
    pub(super) title: String,
    /// The decoded path.
    pub(super) path: String,
    /// Shown below the title.
    pub(super) details: Vec<String>,
    /// `None` for a folder.
    pub(super) availability: Option<Availability>,
    /// Whether some style, script or picture of the file is missing.
    pub(super) lacks_embeds: bool,
    pub(super) button: Option<Button>,
}

impl Item {
    /// `None` if the site has the file no more.
    pub(super) fn of_file(client: &Client, name: &[u8], title: &str) -> Option<Item> {
        client.with(|receiver| {
            let base = receiver.directories().best().map_or(&[][..], Names::base);
            let url = key_url(&[base, name].concat());
            let address = Address::parse_key(url.as_bytes()).ok()?;
            let availability = receiver.availability(&address);
            if availability == Availability::Absent {
                return None;
            }
            let mut item = Item::named(url, name, title);
            item.availability = Some(availability);
            item.lacks_embeds = receiver.lacks_embeds(&address);
            if !item.is_here() || item.lacks_embeds {
                item.button = Some(Button::get(&item.url));
            }
            Some(item)
        })
    }

    pub(super) fn of_row(client: &Client, row: &Row) -> Option<Item> {
        let mut item = Item::of_file(client, &row.name, &row.title)?;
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
            availability: None,
            lacks_embeds: false,
            button: None,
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

    pub(super) fn is_here(&self) -> bool {
        self.availability == Some(Availability::Here)
    }

    /// The words that say how the file stands.
    pub(super) fn mark(&self) -> String {
        let Some(availability) = self.availability else {
            return String::new();
        };
        match availability {
            Availability::Here if self.lacks_embeds => "its text is here".into(),
            Availability::Here => "here".into(),
            Availability::Unsaved => "opens, but is not saved yet".into(),
            Availability::Coming(Some(time)) => format!("in {}", span(time)),
            Availability::Absent => "no longer in the broadcast".into(),
            _ => "not here yet".into(),
        }
    }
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
