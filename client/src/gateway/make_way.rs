//! Nothing awaited may block what is here: sending an awaited request away, to free its browser's connection.
//!
//! A request goes to one of the `side_ports` if the browser would take its file from there. Otherwise it stays, and
//! takes turns once all of the browser's `connections` are tied up.

use std::time::Duration;

use bdisk_daemon::http::Response;
use bdisk_receiver::Availability;
use hyper::{StatusCode, header};
use mime_guess::mime;

use super::connections::Waiting;
use super::headers::{header_text, is_browser, link_to_itself};
use super::lookup::Lookup;
use super::notices::redirect;
use super::purpose::{Purpose, wants_html_first};

/// How often a waiting request looks at its browser's connections.
pub(super) const POLL: Duration = Duration::from_millis(100);

/// When an awaited request goes to a side port.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Moves {
    /// Browsers take pictures, sound, video and fonts from anywhere.
    AtOnce,
    /// Most uses of other data work from another port too, but a script may have asked in a way that does not.
    WhenCrowded,
    /// An SVG may be for a `<use>` that a script has made, which cannot be told from a picture and takes no other port.
    AsLastResort,
    /// The browser would refuse the file, or resolve its links against the other port.
    Never,
}

impl Moves {
    fn of(lookup: &Lookup<'_>) -> Moves {
        let request = lookup.request;
        // Chromium names no type for a download, and makes a navigation of one that changes its port.
        let is_download = is_browser(request) && !request.headers.contains_key(header::ACCEPT);
        if lookup.purpose != Purpose::Part
            || is_download
            || wants_html_first(request)
            || matches!(
                header_text(request, "sec-fetch-mode"),
                "navigate" | "same-origin"
            )
            || lookup.site.documents.needs_own_port(request)
        {
            return Moves::Never;
        }
        let Some(guess) = lookup.guessed_type() else {
            return Moves::Never;
        };
        match (guess.type_(), guess.subtype()) {
            (mime::TEXT, _) | (_, mime::JAVASCRIPT | mime::XML) => Moves::Never,
            // Firefox does tell the two apart: it asks for pictures by their types, and for shapes as for anything.
            (mime::IMAGE, mime::SVG)
                if header_text(request, header::ACCEPT).starts_with("image/") =>
            {
                Moves::AsLastResort
            }
            (mime::IMAGE, mime::SVG) => Moves::Never,
            (mime::IMAGE | mime::AUDIO | mime::VIDEO | mime::FONT, _) => Moves::AtOnce,
            _ => Moves::WhenCrowded,
        }
    }
}

/// Gives the redirect that frees a request's connection, when that is due. It may never be.
pub(super) async fn make_way(lookup: &Lookup<'_>, waiting: Option<&Waiting>) -> Response {
    let moves = Moves::of(lookup);
    if waiting.is_none() && moves != Moves::AtOnce {
        return std::future::pending().await;
    }
    loop {
        let should_move = match moves {
            Moves::AtOnce => true,
            Moves::WhenCrowded => waiting.is_some_and(Waiting::is_crowded),
            Moves::AsLastResort => waiting.is_some_and(Waiting::is_full),
            Moves::Never => false,
        };
        // The browser's probe of the side ports may come after this request, so the answer can change.
        if should_move && let Some(location) = lookup.site.side_ports.location(lookup.request) {
            return redirect(StatusCode::TEMPORARY_REDIRECT, &location);
        }
        if waiting.is_some_and(|waiting| waiting.take_turn(|| time_until_file(lookup))) {
            return redirect(
                StatusCode::TEMPORARY_REDIRECT,
                &link_to_itself(lookup.request),
            );
        }
        match waiting {
            Some(waiting) => drop(tokio::time::timeout(POLL, waiting.called()).await),
            None => tokio::time::sleep(POLL).await,
        }
    }
}

fn time_until_file(lookup: &Lookup<'_>) -> Option<Duration> {
    let client = &lookup.site.client;
    match client.with(|receiver| receiver.availability(&lookup.address)) {
        Availability::Coming(time) => time,
        _ => None,
    }
}
