//! What the receiver tells its caller.

use std::sync::Arc;
use std::time::Duration;

use bdisk_protocol::directory::Directory;
use bdisk_protocol::packet::ObjectKey;
use bdisk_protocol::{ObjectRef, PublicKey};

use crate::holds::{PageMove, RequestId};
use crate::rejected::Rejected;
use crate::requests::{Answer, ArrivedWish};
use crate::update::Rebuild;

/// Something for the caller to do, or to report. A caller may ignore the kinds that it does not know.
#[non_exhaustive]
pub enum Event {
    /// Decode the object's symbols, and call [`handle_decoded`](crate::Receiver::handle_decoded).
    Decode(ObjectKey),
    /// Make a page from patches and check it. Store it with [`begin_copy`](crate::Receiver::begin_copy),
    /// and in any case call [`handle_rebuilt`](crate::Receiver::handle_rebuilt).
    Rebuild(Rebuild),
    /// Move or remove a file on disk. Carry out the moves in their order, and before any later write.
    Move(PageMove),
    /// Answer a request. It stays open, and its pages stay on disk, until it is closed.
    Answer(RequestId, Answer),
    /// Remember the first key heard, which is the trusted one from now on.
    KeyTrusted(PublicKey),
    /// Remember the directory that has come in use.
    DirectoryChanged(Arc<Directory>),
    /// Keep a part of the catalogue.
    CataloguePart(ObjectRef, Vec<u8>),
    /// A packet or an object was thrown away.
    Rejected(Rejected),
    /// The trusted server is not being heard.
    SignalLost,
    /// The trusted server is heard again, after a silence of this length.
    SignalBack(Duration),
    /// Make the disk safe against a power cut soon: see [`begin_sync`](crate::Receiver::begin_sync).
    Sync,
    /// The file of a wish is on disk. If it is a redirect, call [`redirect_wish`](crate::Receiver::redirect_wish).
    WishArrived(ArrivedWish),
    /// Empty the scratch file, which may grow to this many bytes from now on.
    /// It comes only after [`want_scratch`](crate::Receiver::want_scratch).
    ResizeScratch(u64),
}
