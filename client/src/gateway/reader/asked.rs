//! The view of what readers have asked for with "Get this for me".

use std::time::Duration;

use bdisk_daemon::http::Response;
use bdisk_receiver::{WishRefusal, WishState};
use hyper::StatusCode;

use super::item::{Button, Item, Mark, standing_at};
use super::phrases::moment;
use super::view::View;
use super::visit::Visit;
use crate::shell::Refusal;
use crate::store::wishes::{ReaderId, Wish};

/// One list's wishes by how they stand, the newest first.
#[derive(Default)]
pub(super) struct Wished {
    pub(super) arrived: Vec<Item>,
    pub(super) coming: Vec<Item>,
    impossible: Vec<Item>,
    pub(super) given_way: Vec<Item>,
}

impl Wished {
    /// The visitor's own list.
    pub(super) fn own(visit: &Visit) -> Wished {
        match visit.reader() {
            None if visit.has_own_list => Wished::default(),
            reader => Wished::of(visit, reader),
        }
    }

    /// The list that all share, unless that is the visitor's own.
    pub(super) fn shared(visit: &Visit) -> Wished {
        if visit.has_own_list {
            Wished::of(visit, None)
        } else {
            Wished::default()
        }
    }

    fn of(visit: &Visit, reader: Option<&ReaderId>) -> Wished {
        let wishes = visit.client().wishes(reader);
        let targets: Vec<&str> = wishes.iter().map(|(wish, _)| &*wish.target).collect();
        let items = Item::of_targets(visit.client(), &targets);
        let mut wished = Wished::default();
        for (mut item, (wish, state)) in items.into_iter().zip(&wishes) {
            item.details
                .push(format!("asked for on {}", moment(wish.asked)));
            item.buttons.push(match reader {
                Some(_) => Button::remove(&wish.target),
                None => Button::remove_for_everyone(&wish.target),
            });
            wished.add(visit, item, wish, *state);
        }
        wished
    }

    fn add(&mut self, visit: &Visit, mut item: Item, wish: &Wish, state: Option<WishState>) {
        let standing = standing_at(visit.client(), &wish.target);
        let is_old = standing.is_some_and(|standing| standing.is_old);
        match state {
            Some(WishState::Arrived) => {
                item.mark = if is_old { Mark::OldHere } else { Mark::Here };
                self.arrived.push(item);
            }
            Some(WishState::TextArrived) => {
                item.mark = if is_old {
                    Mark::OldHere
                } else {
                    Mark::TextHere
                };
                item.details.push(
                    "its pictures, sound and video follow when there is room for them".into(),
                );
                self.arrived.push(item);
            }
            Some(WishState::Coming(time)) => {
                // All that is missing may be a write, which no airing brings.
                item.mark = match time {
                    Some(Duration::ZERO) => Mark::Unsaved,
                    _ => Mark::Coming(time),
                };
                self.coming.push(item);
            }
            Some(WishState::NoRoom) => {
                item.details
                    .push("there is no room for it now; it comes when there is".into());
                self.impossible.push(item);
            }
            Some(_) => {
                item.mark = Mark::Gone;
                self.impossible.push(item);
            }
            None => {
                let time = moment(wish.gave_way.unwrap_or(wish.asked));
                item.details.push(format!(
                    "no longer kept since {time}, when newer requests needed the room"
                ));
                item.buttons
                    .insert(0, Button::get(&wish.target, "Get it again"));
                self.given_way.push(item);
            }
        }
    }

    fn into_lists(self, visit: &Visit) -> Vec<(String, Vec<Item>)> {
        let coming = visit.obstacle().unwrap_or("On its way");
        vec![
            ("Has arrived".into(), self.arrived),
            (coming.into(), self.coming),
            ("Cannot come".into(), self.impossible),
            ("Gave way".into(), self.given_way),
        ]
    }
}

/// The lists of what readers have asked for, below the reason for any `refusal` to change one.
pub(super) fn view(visit: &Visit, refusal: Option<Refusal>) -> Response {
    let own = Wished::own(visit);
    let shared = Wished::shared(visit);
    let is_waiting = !own.coming.is_empty() || !shared.coming.is_empty();
    let lists = own.into_lists(visit);
    let advice = if lists.iter().all(|(_, items)| items.is_empty()) {
        "Nothing yet. Press \u{201c}Get this for me\u{201d} beside a page or a file, and find it here later."
    } else {
        "You can close this tab. What has arrived stays until it is removed, or newer requests need the room."
    };
    let owner = if visit.has_own_list {
        "This list belongs to this browser, by a cookie. Other readers cannot see it or remove from it."
    } else {
        "This list is shared: every reader can see it, and remove from it."
    };
    let view = View {
        tab: "asked",
        heading: "Asked for".into(),
        // A refusal answers a POST, whose address cannot be reloaded.
        refreshes: is_waiting && refusal.is_none(),
        remarks: vec![advice.into(), owner.into()],
        lists,
        shared_lists: shared.into_lists(visit),
        warning: refusal.map(warning_for),
        ..View::default()
    };
    view.respond(visit, refusal.map_or(StatusCode::OK, status_for))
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
            "Too much is awaited already. Remove something below, or ask again when more has arrived."
        }
        Refusal::NotSaved => {
            "This list could not be saved, so a restart of the receiver may undo the change."
        }
    }
}
