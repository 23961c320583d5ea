//! One line of a list: a file, and whether it is here.

use bdisk_daemon::units::show_size;
use bdisk_protocol::address::spelling::{key_url, unspell};
use bdisk_protocol::address::{Address, Names, Resolved};
use bdisk_protocol::catalogue::{Kind, Row};

use super::phrases::span;
use super::wish_action;
use crate::client::Client;
use crate::receiver::Availability;

const GET: &str = "Get this for me";

pub(super) struct Item {
    pub(super) url: String,
    pub(super) title: String,
    /// The decoded path.
    pub(super) path: String,
    /// Shown below the title.
    pub(super) details: Vec<String>,
    /// `None` for a folder.
    pub(super) availability: Option<Availability>,
    /// Where a button posts to, and what it says.
    pub(super) button: Option<(String, &'static str)>,
}

impl Item {
    /// `None` if the site has the file no more.
    pub(super) fn of_file(client: &Client, name: &[u8], title: &str) -> Option<Item> {
        client.with(|receiver| {
            let base = receiver.directories().best().map_or(&[][..], Names::base);
            let url = key_url(&[base, name].concat());
            let address = Address::parse_key(url.as_bytes()).ok()?;
            let availability = receiver.availability(&address);
            let lacks_some = availability != Availability::Here || receiver.lacks_embeds(&address);
            (availability != Availability::Absent).then(|| Item {
                button: lacks_some.then(|| (wish_action("get", &url), GET)),
                availability: Some(availability),
                ..Item::named(url, name, title)
            })
        })
    }

    pub(super) fn of_row(client: &Client, row: &Row) -> Option<Item> {
        let mut item = Item::of_file(client, &row.name, &row.title)?;
        item.details.push(item.path.clone());
        item.details
            .extend((row.kind != Kind::Redirect).then(|| show_size(row.size)));
        Some(item)
    }

    /// Without a title it goes by the end of its name.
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
            button: None,
        }
    }

    /// An item for each target, with the catalogue's title.
    pub(super) fn of_targets<'a>(
        client: &Client,
        targets: impl Iterator<Item = &'a str> + Clone,
    ) -> Vec<Item> {
        let name = |target: &str| {
            let address = Address::parse_key(target.as_bytes()).ok()?;
            Some(client.with(|receiver| {
                match (
                    receiver.directories().resolve(&address),
                    receiver.directories().best(),
                ) {
                    (Some((Resolved::File(path), _)), Some(directory))
                        if directory.has_spelt_names() =>
                    {
                        unspell(&path)
                    }
                    (Some((Resolved::File(path), _)), _) => path.as_bytes().into(),
                    _ => address.name().into(),
                }
            }))
        };
        let names: Vec<Vec<u8>> = targets
            .clone()
            .map(|target| name(target).unwrap_or_default())
            .collect();
        let rows = client.catalogue.find(&names);
        let item = |(target, name): (&str, &Vec<u8>)| {
            let title = rows
                .iter()
                .find(|row| row.name == *name)
                .map_or("", |row| &row.title);
            // No target may pass for another host.
            Item::named(
                format!(
                    "/{}",
                    target.trim_start_matches(
                        |letter: char| "/\\".contains(letter) || letter.is_control()
                    )
                ),
                name,
                title,
            )
        };
        targets.zip(&names).map(item).collect()
    }

    pub(super) fn is_here(&self) -> bool {
        self.availability == Some(Availability::Here)
    }

    pub(super) fn mark(&self) -> String {
        match self.availability {
            None => String::new(),
            Some(Availability::Here)
                if self.button.as_ref().is_some_and(|&(_, label)| label == GET) =>
            {
                "its text is here".into()
            }
            Some(Availability::Here) => "here".into(),
            Some(Availability::Coming(Some(time))) => format!("in {}", span(time)),
            Some(Availability::Coming(None)) => "not here yet".into(),
            Some(Availability::Absent) => "no longer in the broadcast".into(),
        }
    }
}
