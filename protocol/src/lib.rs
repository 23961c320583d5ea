//! What bdisk puts on air.

mod air;

pub use air::{AirTime, Rate};
