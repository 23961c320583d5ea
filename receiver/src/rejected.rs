//! Why input is thrown away.

use bdisk_protocol::directory::Version;
use bdisk_protocol::packet::BadPacket;
use bdisk_protocol::{BadObject, PublicKey};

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
