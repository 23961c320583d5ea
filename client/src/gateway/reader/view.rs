//! The one template that all of the readers' views fill in.

use askama::Template;
use bdisk_daemon::http::Response;
use hyper::StatusCode;

use super::item::Item;
use crate::gateway::notices::{self, Link};

/// What a view shows. Whatever is left empty is left out.
#[derive(Default, Template)]
#[template(path = "reader.html")]
pub(super) struct View {
    /// The route of the link in the menu that leads here.
    pub(super) tab: &'static str,
    pub(super) heading: String,
    /// What the search box holds, if there is one.
    pub(super) query: Option<String>,
    pub(super) warning: Option<&'static str>,
    pub(super) remarks: Vec<String>,
    pub(super) facts: Vec<Fact>,
    /// Lists of files, each after its heading.
    pub(super) lists: Vec<(String, Vec<Item>)>,
    pub(super) links: Vec<Link>,
    /// For a site without a front document: all its files.
    pub(super) all_files: Vec<Link>,
    /// Whether the browser reloads the view by itself.
    pub(super) refreshes: bool,
}

/// A statement about the receiver, such as how good its signal is.
pub(super) struct Fact {
    pub(super) heading: String,
    pub(super) is_bad: bool,
    pub(super) text: String,
    /// How full the bar beside the text is, if there is one.
    pub(super) share: Option<f64>,
}

impl View {
    pub(super) fn respond(mut self, status: StatusCode) -> Response {
        self.lists.retain(|(_, items)| !items.is_empty());
        notices::render(status, &self)
    }
}
