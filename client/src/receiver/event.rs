//! What the receiver tells its caller.

use std::sync::Arc;
use std::time::Duration;

use bdisk_protocol::directory::{Directory, Version};
use bdisk_protocol::packet::{BadPacket, ObjectKey};
use bdisk_protocol::{BadObject, ObjectRef, PublicKey};

use super::{Answer, PageMove, Rebuild, RequestId};

/// Something to do, or to report.
#[non_exhaustive]
pub enum Event {
    /// Decode the object's symbols, and call [`Receiver::handle_decoded`](super::Receiver::handle_decoded).
    Decode(ObjectKey),
    /// Make a page from patches and check it. Store it if [`Receiver::keeps_rebuilt`](super::Receiver::keeps_rebuilt),
    /// and in any case call [`Receiver::handle_rebuilt`](super::Receiver::handle_rebuilt).
    Rebuild(Rebuild),
    /// Move or remove a page on disk.
    Move(PageMove),
    /// Answer a request. It stays open until it is closed.
    Answer(RequestId, Answer),
    /// Remember the first key heard.
    KeyTrusted(PublicKey),
    /// Remember the directory that has come in use.
    DirectoryChanged(Arc<Directory>),
    /// Keep a part of the catalogue.
    CataloguePart(ObjectRef, Vec<u8>),
    /// A packet or an object was thrown away.
    Rejected(Rejected),
    /// The trusted server is not being heard.
    SignalLost,
    /// It is heard again, after this long.
    SignalBack(Duration),
}

/// Why a packet, or the object that it completed, was thrown away.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says it")]
pub enum Rejected {
    #[error("a packet was dropped: {0}")]
    Packet(#[from] BadPacket),
    #[error("a packet came from a server that is not trusted")]
    Channel,
    #[error(
        "ignoring a server whose key is not trusted; if your server's key has changed, restart with --trust {0}"
    )]
    Key(PublicKey),
    #[error("a beacon's signature is wrong")]
    Signature,
    #[error("an object was dropped, since it does not match its hash")]
    Hash,
    #[error(
        "ignoring directory {0}, which is older than the one in use: it is a replay, or the server lost its state and its clock is behind"
    )]
    Stale(Version),
    #[error("a directory was dropped: {0}")]
    Directory(#[from] BadObject),
}
