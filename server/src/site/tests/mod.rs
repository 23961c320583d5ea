//! Whole sites, read by a publisher that has a state folder and no network.

mod made_pages;
mod types;

use crate::testing::Station;
