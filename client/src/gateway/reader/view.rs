//! The one template that all of the readers' views fill in.

use askama::Template;
use bdisk_daemon::http::Response;
use hyper::StatusCode;

use super::item::{Item, Mark};
use super::visit::Visit;
use crate::gateway::notices::{self, Link};
use crate::gateway::prefix::Prefix;

const DISK_WARNING: &str = "This receiver\u{2019}s disk is full or failing. Pages may still open, but nothing new is kept until whoever runs it makes room.";

/// What a view shows. Whatever is left empty is left out.
#[derive(Default, Template)]
#[template(path = "reader.html")]
pub(super) struct View {
    /// [`View::respond`] fills this in.
    pub(super) prefix: Prefix,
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
    /// Lists that follow under the heading "Asked for by everyone".
    pub(super) shared_lists: Vec<(String, Vec<Item>)>,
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
    pub(super) fn respond(mut self, visit: &Visit, status: StatusCode) -> Response {
        self.prefix = visit.prefix.clone();
        if visit.has_disk_fault {
            self.warning.get_or_insert(DISK_WARNING);
        }
        self.lists.retain(|(_, items)| !items.is_empty());
        self.shared_lists.retain(|(_, items)| !items.is_empty());
        let mut response = notices::render(status, &self);
        visit.cookie.give(&visit.prefix, &mut response);
        response
    }
}
