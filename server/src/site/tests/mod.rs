//! Whole sites, read by a publisher that has a state folder and no network.

mod embeds;
mod made_pages;
mod news;
#[allow(dead_code, reason = "only its ZIM is used here")]
#[path = "../../../../tests/daemons/packers.rs"]
mod packers;
mod types;
mod zims;

use crate::testing::{Station, noise};
