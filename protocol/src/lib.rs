//! What bdisk puts on air: packets, pages, the directory, the program and the fountain code.
//!
//! Nothing here reads a clock, a file or a socket. `docs/protocol.md` specifies the format.

pub mod address;
mod air;
pub mod catalogue;
mod compat;
pub mod directory;
pub mod export;
pub mod fountain;
pub mod framing;
mod key;
pub mod limits;
mod object;
pub mod packet;
pub mod page;
pub mod patch;
mod path;
mod ppmd;
pub mod redirect;
mod secret;
mod timetable;

pub use air::{AirTime, Rate};
pub use key::{BadKey, Channel, PublicKey, SecretKey};
pub use object::{BadObject, Compression, ObjectId, ObjectRef, Tag};
pub use path::{BadTarget, SitePath};
pub use secret::{Sealer, Secret};
pub use timetable::{BadProgram, PageNo, Timetable};
