//! Picking the trusted server's packets out of whatever arrives.

use bdisk_protocol::directory::Version;
use bdisk_protocol::packet::Header;
use bdisk_protocol::{AirTime, Channel, PublicKey};

use super::reserve::LossEstimate;
use super::{LossCounter, Rejected};

/// Unsigned packets may move the clock this many beacon intervals past the last beacon.
const MOST_LEAD_IN_BEACONS: u64 = 16;
const LEAST_LEAD: u64 = 1 << 20;

struct LastBeacon {
    version: Version,
    position: AirTime,
    most_lead: u64,
}

#[derive(Default)]
pub(crate) struct Tuner {
    /// While it is empty, the first key that proves itself is taken.
    trusted: Vec<(PublicKey, Channel, LossCounter)>,
    newly_trusted: Option<PublicKey>,
    last_beacon: Option<LastBeacon>,
    /// Beacons of older directories are replays.
    pub(super) floor: Version,
    /// The newest version that a beacon or a root has named.
    pub(crate) announced: Option<Version>,
    /// Packets lost, until the caller takes the count.
    pub(crate) lost: u64,
    pub(super) loss: LossEstimate,
}

impl Tuner {
    pub(super) fn new(trusted: &[PublicKey]) -> Tuner {
        let trusted = trusted
            .iter()
            .map(|&key| (key, key.channel(), LossCounter::default()));
        Tuner {
            trusted: trusted.collect(),
            ..Tuner::default()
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

    pub(super) fn announce(&mut self, version: Version) {
        self.announced = self.announced.max(Some(version));
    }

    /// Notes that packets were passed over on purpose.
    pub(crate) fn on_gap(&mut self) {
        for (.., counter) in &mut self.trusted {
            self.lost += counter.restart();
        }
    }

    /// Counts packets that end with `last`, and says whether they may be the trusted server's.
    pub(super) fn on_packets(&mut self, last: Header, count: u32) -> bool {
        let is_open = self.trusted.is_empty();
        let server = self
            .trusted
            .iter_mut()
            .find(|(_, channel, _)| *channel == last.channel);
        let lost =
            server.map(|(.., counter)| counter.on_packets(last.edition, last.sequence, count));
        if let Some(lost) = lost {
            self.lost += lost;
            self.loss.note(count, lost);
        }
        lost.is_some() || is_open
    }

    pub(super) fn believes_position(&self, header: Header) -> bool {
        self.last_beacon.as_ref().is_some_and(|last| {
            last.version.edition() == header.edition
                && header.position - last.position <= last.most_lead
        })
    }

    pub(super) fn on_beacon(
        &mut self,
        header: Header,
        key: PublicKey,
        version: Version,
    ) -> Result<(), Rejected> {
        self.admit(key)?;
        let interval = match &self.last_beacon {
            _ if version < self.floor => return Err(Rejected::Stale(version)),
            Some(last) if last.version > version => {
                return Err(Rejected::Stale(version));
            }
            Some(last) if last.version == version && last.position > header.position => {
                return Ok(());
            }
            Some(last) if last.version == version => header.position - last.position,
            _ => 0,
        };
        self.announce(version);
        let most_lead = LEAST_LEAD.max(MOST_LEAD_IN_BEACONS * interval);
        self.last_beacon = Some(LastBeacon {
            version,
            position: header.position,
            most_lead,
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
        let (first, second) = (SecretKey::from_seed([1; 32]), SecretKey::from_seed([2; 32]));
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
