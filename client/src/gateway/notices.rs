//! The responses that the gateway writes itself: redirects, and notices for a missing file and for a
//! site without a front document.

use askama::Template;
use bdisk_daemon::http::{OWN_PAGES, Response, html_response, set_header, text_response};
use bdisk_daemon::order::natural;
use bdisk_protocol::SitePath;
use bdisk_protocol::address::Address;
use hyper::{StatusCode, header};
use url::form_urlencoded;

use bdisk_receiver::Directories;

use super::lookup::Lookup;
use super::prefix::Prefix;
use super::purpose::Purpose;

/// A link in a notice or a view.
pub(super) struct Link {
    pub(super) url: String,
    pub(super) name: String,
}

impl Link {
    fn to(path: &SitePath) -> Link {
        let shorten = |text: String| {
            text.strip_suffix("/index.html")
                .map_or(text.clone(), |folder| format!("{folder}/"))
        };
        Link {
            url: shorten(path.to_url_path()),
            name: shorten(shown(path)),
        }
    }
}

#[derive(Template)]
#[template(path = "not_found.html")]
struct NotFound {
    prefix: Prefix,
    file: String,
    suggestions: Vec<Link>,
    /// What to search for instead.
    words: String,
}

#[derive(Template)]
#[template(path = "listing.html")]
pub(super) struct Listing {
    prefix: Prefix,
    pub(super) links: Vec<Link>,
    /// How many of the site's files the directory does not name.
    unlisted: u64,
}

impl Listing {
    pub(super) fn respond(self, prefix: Prefix) -> Response {
        render(StatusCode::OK, &Listing { prefix, ..self })
    }
}

/// A path for people. Templates escape it.
pub(super) fn shown(path: &SitePath) -> String {
    format!("/{}", String::from_utf8_lossy(path.as_bytes()))
}

/// Where a form posts to `get` or to `forget` the file at `target`.
pub(super) fn wish_action(verb: &str, target: &str) -> String {
    let target: String = form_urlencoded::byte_serialize(target.as_bytes()).collect();
    format!("{OWN_PAGES}{verb}?path={target}")
}

pub(super) fn redirect(status: StatusCode, location: &str) -> Response {
    let mut response = text_response(status, location);
    set_header(&mut response, header::LOCATION, location);
    response
}

/// An HTML response from one of our own templates.
pub(super) fn render(status: StatusCode, template: &impl Template) -> Response {
    match template.render() {
        Ok(markup) => html_response(status, markup),
        Err(error) => text_response(StatusCode::INTERNAL_SERVER_ERROR, error),
    }
}

/// Our own response for an address that leads to no file: a notice for a reader, or else a line of text.
pub(super) fn absent(status: StatusCode, lookup: &Lookup<'_>) -> Response {
    let request = lookup.request;
    // The lookup may be one for the site's error document, so the name is taken from the request.
    if status == StatusCode::NOT_FOUND
        && lookup.purpose == Purpose::Navigation
        && let Ok(address) = Address::parse_key(request.uri.path().as_bytes())
    {
        let client = &lookup.site.client;
        let prefix = Prefix::of(request);
        return client.with(|receiver| not_found(address.file(), receiver.directories(), prefix));
    }
    text_response(
        status,
        format!("The broadcast has no file {}.", request.uri.path()),
    )
}

/// Suggests the files that a slip would explain, and the nearest folder that has an index.
fn not_found(path: &SitePath, directories: &Directories, prefix: Prefix) -> Response {
    let name = path.as_bytes();
    let stem = name.strip_suffix(b"/index.html").unwrap_or(name);
    // The likely slips are capitals, and `.htm` for `.html`.
    let slips = [name.to_ascii_lowercase(), [name, b"l"].concat()];
    let folders = (0..stem.len())
        .rev()
        .filter(|&end| stem[end] == b'/')
        .map(|end| [&stem[..end], b"/index.html"].concat());
    let existing = |name: Vec<u8>| {
        SitePath::new(name).ok().filter(|path| {
            directories
                .complete()
                .is_some_and(|directory| directory.place(path).is_some())
        })
    };
    let suggestions = slips
        .into_iter()
        .filter_map(existing)
        .chain(folders.filter_map(existing).take(1));
    render(
        StatusCode::NOT_FOUND,
        &NotFound {
            prefix,
            file: Link::to(path).name,
            words: String::from_utf8_lossy(
                stem.rsplit(|&byte| byte == b'/').next().unwrap_or(stem),
            )
            .trim_end_matches(".html")
            .replace(['_', '-'], " "),
            suggestions: suggestions.map(|path| Link::to(&path)).collect(),
        },
    )
}

/// The files that the directory names, or `None` until the directory is complete.
pub(super) fn listing(directories: &Directories) -> Option<Listing> {
    let current = directories.current()?;
    let listed = current.listed();
    let files = current.directory().root().file_count();
    let mut links: Vec<_> = listed.iter().map(Link::to).collect();
    links.sort_by_cached_key(|link| natural(link.name.as_bytes()));
    Some(Listing {
        prefix: Prefix::default(),
        links,
        unlisted: files.saturating_sub(listed.len() as u64),
    })
}
