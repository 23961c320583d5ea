//! What readers ask for: requests, which wait for an answer, and wishes, which stand until they are removed.

mod availability;
mod claim;
mod extent;
mod leases;
mod open;
mod version;
mod wish;
mod wishes;

pub use availability::{Availability, Standing};
pub(crate) use availability::{availability_of, standing_of};
pub use claim::{Answer, WaitEstimate};
pub use extent::{ByteRange, Extent, Wanted};
pub(crate) use open::Requests;
pub use wish::{ArrivedWish, WishState};
pub(crate) use wishes::Wishes;
pub use wishes::{GrantedWish, WishRefusal};
