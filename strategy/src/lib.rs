//! Broadcast schedules and cache policies, for the daemons and the lab alike.
//!
//! Nothing here reads a clock or a file. Time is air time, and the papers' model is the case where
//! every page has size 1.

mod broadcast;
mod cache;
mod clicks;
pub mod policy;
pub mod schedule;
pub mod wait;

pub use broadcast::{Air, Broadcast, Listing, PageFacts};
pub use cache::{Arrival, Cache, FreeRoom};
pub use clicks::{ClickTree, Viewpoint};
