//! Picking the trusted server's packets out of whatever arrives.
//!
//! Only beacons and roots are signed. Other packets are told apart by their *channel*, a short hash of the server's key.

use bdisk_protocol::directory::Version;
use bdisk_protocol::packet::Header;
use bdisk_protocol::{AirTime, Channel, PublicKey};

use super::loss::LossCounter;
use crate::assemble::LossEstimate;
use crate::rejected::Rejected;

/// Anyone can forge an unsigned packet, so such packets may move the position on air only this many
/// beacon intervals past the last beacon, or `MIN_LEAD` bytes if that is more.
const MAX_LEAD_IN_BEACONS: u64 = 16;
const MIN_LEAD: u64 = 1 << 20;

struct TrustedServer {
    key: PublicKey,
    channel: Channel,
    losses: LossCounter,
}

impl TrustedServer {
    fn new(key: PublicKey) -> TrustedServer {
        TrustedServer {
            key,
            channel: key.channel(),
            losses: LossCounter::default(),
        }
    }
}

struct LastBeacon {
    version: Version,
    position: AirTime,
    max_lead: u64,
}

#[derive(Default)]
pub(crate) struct Tuner {
    /// While this is empty, the first key that proves itself with a signature is taken.
    trusted: Vec<TrustedServer>,
    newly_trusted: Option<PublicKey>,
    last_beacon: Option<LastBeacon>,
    /// The version that an earlier run had in use. A beacon of an older one is a replay.
    floor: Version,
    /// The newest version that a beacon or a root has named.
    announced: Option<Version>,
    /// The packets lost since the caller last took the count.
    lost: u64,
    loss_estimate: LossEstimate,
}

impl Tuner {
    pub(crate) fn new(trusted: &[PublicKey]) -> Tuner {
        Tuner {
            trusted: trusted.iter().copied().map(TrustedServer::new).collect(),
            ..Tuner::default()
        }
    }

    pub(crate) fn refuse_older_than(&mut self, floor: Version) {
        self.floor = floor;
    }

    /// Checks a key whose signature has been verified.
    pub(crate) fn admit(&mut self, key: PublicKey) -> Result<(), Rejected> {
        if self.trusted.is_empty() {
            self.trusted.push(TrustedServer::new(key));
            self.newly_trusted = Some(key);
        }
        if self.trusted.iter().any(|server| server.key == key) {
            Ok(())
        } else {
            Err(Rejected::Key(key))
        }
    }

    /// Gives the key that was trusted as the first one heard, once.
    pub(crate) fn take_newly_trusted(&mut self) -> Option<PublicKey> {
        self.newly_trusted.take()
    }

    pub(crate) fn announce(&mut self, version: Version) {
        self.announced = self.announced.max(Some(version));
    }

    pub(crate) fn announced(&self) -> Option<Version> {
        self.announced
    }

    pub(crate) fn take_lost_count(&mut self) -> u64 {
        std::mem::take(&mut self.lost)
    }

    pub(crate) fn loss_estimate(&self) -> &LossEstimate {
        &self.loss_estimate
    }

    /// Notes that packets were passed over on purpose, so that the gap does not count as loss.
    pub(crate) fn on_gap(&mut self) {
        for server in &mut self.trusted {
            self.lost += server.losses.restart();
        }
    }

    /// Counts `count` packets in a row that end with `last`. Says whether they may be a trusted server's.
    pub(crate) fn on_packets(&mut self, last: Header, count: u32) -> bool {
        let mut servers = self.trusted.iter_mut();
        let Some(server) = servers.find(|server| server.channel == last.channel) else {
            return self.trusted.is_empty();
        };
        let lost = server.losses.on_packets(last.edition, last.sequence, count);
        self.lost += lost;
        self.loss_estimate.note(count, lost);
        true
    }

    /// Whether the position in a header is near enough to a signed one.
    pub(crate) fn believes_position(&self, header: Header) -> bool {
        self.last_beacon.as_ref().is_some_and(|last| {
            last.version.edition() == header.edition
                && header.position - last.position <= last.max_lead
        })
    }

    /// Takes a beacon whose signature has been verified.
    pub(crate) fn on_beacon(
        &mut self,
        header: Header,
        key: PublicKey,
        version: Version,
    ) -> Result<(), Rejected> {
        self.admit(key)?;
        if version < self.floor {
            return Err(Rejected::Stale(version));
        }
        let mut interval = 0;
        if let Some(last) = &self.last_beacon {
            if version < last.version {
                return Err(Rejected::Stale(version));
            }
            if version == last.version {
                if header.position < last.position {
                    // The link has reordered this beacon, or somebody replays it.
                    return Ok(());
                }
                interval = header.position - last.position;
            }
        }
        self.announce(version);
        self.last_beacon = Some(LastBeacon {
            version,
            position: header.position,
            max_lead: MIN_LEAD.max(MAX_LEAD_IN_BEACONS * interval),
        });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use bdisk_protocol::SecretKey;

    use super::*;

    fn header(key: &SecretKey, position: u64) -> Header {
        Header {
            channel: key.public().channel(),
            sequence: 0,
            edition: Version(5).edition(),
            position: AirTime(position),
        }
    }

    #[test]
    fn the_first_key_heard_shuts_out_all_others() {
        let first = SecretKey::from_seed([1; 32]);
        let second = SecretKey::from_seed([2; 32]);
        let beacon = |tuner: &mut Tuner, key, version| {
            tuner.on_beacon(header(key, 100), key.public(), Version(version))
        };
        let mut tuner = Tuner::new(&[]);
        assert!(tuner.on_packets(header(&second, 0), 1));
        assert!(beacon(&mut tuner, &first, 5).is_ok());
        assert_eq!(tuner.take_newly_trusted(), Some(first.public()));
        assert_eq!(
            beacon(&mut tuner, &second, 9),
            Err(Rejected::Key(second.public()))
        );
        assert!(!tuner.on_packets(header(&second, 0), 1));
        assert_eq!(
            beacon(&mut tuner, &first, 4),
            Err(Rejected::Stale(Version(4)))
        );
    }

    #[test]
    fn an_unsigned_packet_cannot_move_the_clock_far() {
        let key = SecretKey::from_seed([1; 32]);
        let mut tuner = Tuner::new(&[key.public()]);
        assert!(!tuner.believes_position(header(&key, 50)));
        tuner
            .on_beacon(header(&key, 100), key.public(), Version(5))
            .unwrap();
        assert!(tuner.believes_position(header(&key, 100)));
        assert!(tuner.believes_position(header(&key, 1600)));
        assert!(!tuner.believes_position(header(&key, 1 << 40)));
    }
}
