//! Access logs and popularity tables in, requests out.
//!
//! There are three ways to read, all of which detect the format and take `-` for stdin:
//! [`Popularity`] counts requests per path, [`Summary`] describes a log, and [`Trace`] keeps
//! every request in time order. Only the last needs memory in proportion to the lines.
//!
//! ```text
//! files -> input (gzip, UTF-16) -> lines -> scan (detection) -> format/* -> record
//! ```

mod clock;
mod error;
mod files;
mod format;
mod input;
mod lines;
mod names;
mod number;
mod popularity;
mod reading;
mod record;
mod same_day;
mod scan;
mod source;
mod summary;
mod trace;
mod utf16;
mod weights;

pub use error::Error;
pub use popularity::Popularity;
pub use reading::Reading;
pub use source::{Source, printable};
pub use summary::{Object, Summary};
pub use trace::{Half, Request, TargetId, Trace, VisitorId};
