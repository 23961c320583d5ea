//! What bdisk puts on air.

mod air;
pub mod limits;
mod path;
mod timetable;

pub use air::{AirTime, Rate};
pub use path::{BadTarget, SitePath};
pub use timetable::{BadProgram, PageNo, Timetable};
