//! Picking the trusted server's packets out of whatever arrives.

mod loss;

use bdisk_protocol::directory::{Edition, Version};
use bdisk_protocol::packet::{self, BadPacket, Beacon, Body, Header, Symbol};
use bdisk_protocol::{AirTime, BadObject, Channel, PublicKey};

pub(crate) use loss::LossCounter;

/// Unsigned packets may move the clock this many beacon intervals past the last beacon.
const MOST_LEAD_IN_BEACONS: u64 = 16;
const LEAST_LEAD: u64 = 1 << 20;

/// Why a packet, or the object that it completed, was thrown away.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Rejected {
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

/// What a packet brought.
pub(crate) struct Heard<'a> {
    pub(crate) symbol: Option<Symbol<'a>>,
    pub(crate) edition: Edition,
    /// Where the newest program stands, if the packet can be believed.
    pub(crate) position: Option<AirTime>,
    /// How many earlier packets are now known to be lost.
    pub(crate) lost: u64,
}

struct LastBeacon {
    version: Version,
    position: AirTime,
    most_lead: u64,
}

pub(crate) struct Tuner {
    /// While it is empty, the first key that proves itself is taken.
    trusted: Vec<(PublicKey, Channel, LossCounter)>,
    newly_trusted: Option<PublicKey>,
    last_beacon: Option<LastBeacon>,
    /// Beacons of older directories are replays.
    floor: Version,
}

impl Tuner {
    pub(crate) fn new(trusted: &[PublicKey], floor: Version) -> Tuner {
        let trusted = trusted
            .iter()
            .map(|&key| (key, key.channel(), LossCounter::default()));
        Tuner {
            trusted: trusted.collect(),
            newly_trusted: None,
            last_beacon: None,
            floor,
        }
    }

    /// Checks a key whose signature has been verified.
    pub(crate) fn admit(&mut self, key: PublicKey) -> Result<(), Rejected> {
        if self.trusted.is_empty() {
            self.trusted
                .push((key, key.channel(), LossCounter::default()));
            self.newly_trusted = Some(key);
        }
        if self.trusted.iter().any(|&(trusted, ..)| trusted == key) {
            Ok(())
        } else {
            Err(Rejected::Key(key))
        }
    }

    /// The key that was taken as the first one heard, once.
    pub(crate) fn take_newly_trusted(&mut self) -> Option<PublicKey> {
        self.newly_trusted.take()
    }

    /// The version that the newest beacon announced.
    pub(crate) fn announced(&self) -> Option<Version> {
        self.last_beacon.as_ref().map(|beacon| beacon.version)
    }

    /// Notes that packets were passed over on purpose, and gives how many were lost before that.
    pub(crate) fn on_gap(&mut self) -> u64 {
        self.trusted
            .iter_mut()
            .map(|(.., counter)| counter.restart())
            .sum()
    }

    pub(crate) fn hear<'a>(&mut self, datagram: &'a [u8]) -> Result<Heard<'a>, Rejected> {
        let (header, body) = packet::parse(datagram)?;
        let symbol = match body {
            Body::Symbol(symbol) => Some(symbol),
            Body::Beacon(beacon) => self.on_beacon(header, beacon).map(|()| None)?,
        };
        let is_open = self.trusted.is_empty();
        let lost = match self
            .trusted
            .iter_mut()
            .find(|(_, channel, _)| *channel == header.channel)
        {
            Some((.., counter)) => counter.on_packet(header.edition, header.sequence),
            None if is_open => 0,
            None => return Err(Rejected::Channel),
        };
        let believed = |last: &LastBeacon| {
            last.version.edition() == header.edition
                && header.position - last.position <= last.most_lead
        };
        let position = self
            .last_beacon
            .as_ref()
            .is_some_and(believed)
            .then_some(header.position);
        Ok(Heard {
            symbol,
            edition: header.edition,
            position,
            lost,
        })
    }

    fn on_beacon(&mut self, header: Header, beacon: Beacon) -> Result<(), Rejected> {
        if !beacon.is_authentic() {
            return Err(Rejected::Signature);
        }
        self.admit(beacon.key)?;
        let interval = match &self.last_beacon {
            _ if beacon.version < self.floor => return Err(Rejected::Stale(beacon.version)),
            Some(last) if last.version > beacon.version => {
                return Err(Rejected::Stale(beacon.version));
            }
            Some(last) if last.version == beacon.version && last.position > header.position => {
                return Ok(());
            }
            Some(last) if last.version == beacon.version => header.position - last.position,
            _ => 0,
        };
        let most_lead = LEAST_LEAD.max(MOST_LEAD_IN_BEACONS * interval);
        self.last_beacon = Some(LastBeacon {
            version: beacon.version,
            position: header.position,
            most_lead,
        });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use bdisk_protocol::fountain::{Shape, SymbolId};
    use bdisk_protocol::packet::{Kind, ObjectKey};
    use bdisk_protocol::{SecretKey, Tag};

    use super::*;

    fn header(key: &SecretKey, position: u64) -> Header {
        Header {
            channel: key.public().channel(),
            sequence: 0,
            edition: Version(5).edition(),
            position: AirTime(position),
        }
    }

    fn beacon(key: &SecretKey, version: u64) -> Vec<u8> {
        let mut out = Vec::new();
        packet::write_beacon(&mut out, header(key, 100), key, Version(version), Tag(0));
        out
    }

    fn symbol(key: &SecretKey, position: u64) -> Vec<u8> {
        let object = ObjectKey {
            kind: Kind::Page,
            tag: Tag(1),
            shape: Shape::new(1, 1).unwrap(),
        };
        let mut out = Vec::new();
        packet::write_symbol(
            &mut out,
            header(key, position),
            Symbol {
                object,
                id: SymbolId::new(0),
                payload: b"x",
            },
        );
        out
    }

    #[test]
    fn the_first_key_heard_shuts_out_all_others() {
        let (first, second) = (SecretKey::from_seed([1; 32]), SecretKey::from_seed([2; 32]));
        let mut tuner = Tuner::new(&[], Version(0));
        assert!(tuner.hear(&symbol(&second, 0)).is_ok());
        assert!(tuner.hear(&beacon(&first, 5)).is_ok());
        assert_eq!(tuner.take_newly_trusted(), Some(first.public()));
        assert_eq!(
            tuner.hear(&beacon(&second, 9)).err(),
            Some(Rejected::Key(second.public()))
        );
        assert_eq!(
            tuner.hear(&symbol(&second, 0)).err(),
            Some(Rejected::Channel)
        );
        assert_eq!(
            tuner.hear(&beacon(&first, 4)).err(),
            Some(Rejected::Stale(Version(4)))
        );
    }

    #[test]
    fn an_unsigned_packet_cannot_move_the_clock_far() {
        let key = SecretKey::from_seed([1; 32]);
        let mut tuner = Tuner::new(&[key.public()], Version(5));
        let mut position =
            |datagram: Vec<u8>| tuner.hear(&datagram).unwrap().position.map(|at| at.0);
        assert_eq!(position(symbol(&key, 50)), None);
        assert_eq!(position(beacon(&key, 5)), Some(100));
        assert_eq!(position(symbol(&key, 1600)), Some(1600));
        assert_eq!(position(symbol(&key, 1 << 40)), None);
    }
}
