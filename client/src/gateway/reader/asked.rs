//! The view of what readers have asked for with "Get this for me".

use bdisk_daemon::http::Response;
use bdisk_receiver::{Availability, WishRefusal, WishState};
use hyper::StatusCode;

use super::item::{Button, Item};
use super::phrases::moment;
use super::view::View;
use crate::gateway::lookup::Site;
use crate::shell::Refusal;

/// The wishes by how they stand, in each list the newest first.
#[derive(Default)]
pub(super) struct Wished {
    pub(super) arrived: Vec<Item>,
    pub(super) coming: Vec<Item>,
    impossible: Vec<Item>,
}

impl Wished {
    pub(super) fn list(site: &Site) -> Wished {
        let wishes = site.client.wishes();
        let targets: Vec<&str> = wishes.iter().map(|(wish, _)| &*wish.target).collect();
        let mut wished = Wished::default();
        for (mut item, (wish, state)) in Item::of_targets(&site.client, &targets)
            .into_iter()
            .zip(&wishes)
        {
            item.details
                .push(format!("asked for on {}", moment(wish.asked)));
            item.button = Some(Button::remove(&wish.target));
            wished.add(item, *state);
        }
        wished
    }

    fn add(&mut self, mut item: Item, state: WishState) {
        match state {
            WishState::Arrived => {
                item.availability = Some(Availability::Here);
                self.arrived.push(item);
            }
            WishState::TextArrived => {
                item.availability = Some(Availability::Here);
                item.lacks_embeds = true;
                item.details
                    .push("its pictures follow when there is room for them".into());
                self.arrived.push(item);
            }
            WishState::Coming(time) => {
                item.availability = Some(Availability::Coming(time));
                self.coming.push(item);
            }
            WishState::NoRoom => {
                item.details
                    .push("there is no room for it now; it comes when there is".into());
                self.impossible.push(item);
            }
            _ => {
                item.availability = Some(Availability::Absent);
                self.impossible.push(item);
            }
        }
    }
}

/// The list of what readers have asked for, below the reason for any `refusal` to change it.
pub(super) fn view(site: &Site, refusal: Option<Refusal>) -> Response {
    let Wished {
        arrived,
        coming,
        impossible,
    } = Wished::list(site);
    let remark = if arrived.is_empty() && coming.is_empty() && impossible.is_empty() {
        "Nothing yet. Press \u{201c}Get this for me\u{201d} beside anything that is not here, and find it on this page later."
    } else {
        "You can close this tab. What has arrived stays until it is removed, or newer requests need the room."
    };
    let view = View {
        tab: "asked",
        heading: "Asked for".into(),
        // A refusal answers a POST, whose address cannot be reloaded.
        refreshes: !coming.is_empty() && refusal.is_none(),
        remarks: vec![remark.into()],
        lists: vec![
            ("Has arrived".into(), arrived),
            ("On its way".into(), coming),
            ("Cannot come".into(), impossible),
        ],
        warning: refusal.map(warning_for),
        ..View::default()
    };
    view.respond(refusal.map_or(StatusCode::OK, status_for))
}

fn status_for(refusal: Refusal) -> StatusCode {
    match refusal {
        Refusal::ByReceiver(WishRefusal::Absent) => StatusCode::NOT_FOUND,
        Refusal::ByReceiver(WishRefusal::TooLarge) | Refusal::NotSaved => {
            StatusCode::INSUFFICIENT_STORAGE
        }
        Refusal::ByReceiver(WishRefusal::Full) => StatusCode::TOO_MANY_REQUESTS,
    }
}

fn warning_for(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::ByReceiver(WishRefusal::Absent) => "That file is not in the broadcast.",
        Refusal::ByReceiver(WishRefusal::TooLarge) => {
            "That file is too large for this receiver to keep for you."
        }
        Refusal::ByReceiver(WishRefusal::Full) => {
            "Too much is on its way already. Remove something below, or ask again when more has arrived."
        }
        Refusal::NotSaved => {
            "This list could not be saved, so a restart of the receiver may undo the change."
        }
    }
}
