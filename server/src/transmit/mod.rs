//! From a program to paced packets. Nothing here reads a clock, a file or a socket.

mod carousel;
mod pacer;
mod transmitter;

pub(crate) use carousel::Standing;
pub use carousel::{Burst, Carousel, Run};
pub(crate) use pacer::Pacer;
pub(crate) use transmitter::{Batch, Transmitter};
