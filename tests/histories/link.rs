//! A link that loses, repeats, reorders, damages and forges.

use rand::RngExt;
use rand::rngs::ChaCha8Rng;

#[derive(Default)]
pub(crate) struct Link {
    loss: f64,
    mean_burst: f64,
    /// The chance of each of the other faults.
    mischief: f64,
    is_in_burst: bool,
    delayed: Vec<Vec<u8>>,
    /// So many packets are sent before the link is back.
    pub(crate) outage: u32,
}

impl Link {
    pub(crate) fn random(rng: &mut ChaCha8Rng) -> Link {
        Link {
            loss: [0.0, 0.05, 0.2, 0.5][rng.random_range(0..4)],
            mean_burst: [2.0, 10.0][rng.random_range(0..2)],
            mischief: [0.0, 0.01, 0.05][rng.random_range(0..3)],
            ..Link::default()
        }
    }

    pub(crate) fn lose_only(&mut self, loss: f64) {
        *self = Link {
            loss,
            mean_burst: 2.0,
            ..Link::default()
        };
    }

    /// What arrives when `datagram` is sent.
    pub(crate) fn pass(&mut self, mut datagram: Vec<u8>, rng: &mut ChaCha8Rng) -> Vec<Vec<u8>> {
        if self.outage > 0 {
            self.outage -= 1;
            return Vec::new();
        }
        let ending = self.mean_burst.recip();
        self.is_in_burst ^= rng.random_bool(if self.is_in_burst {
            ending
        } else {
            ending * self.loss / (1.0 - self.loss)
        });
        let mut arriving: Vec<_> = self
            .delayed
            .extract_if(.., |_| rng.random_bool(0.1))
            .collect();
        if self.is_in_burst {
            return arriving;
        }
        if rng.random_bool(self.mischief) {
            let (index, end) = (rng.random_range(0..datagram.len()), datagram.len() - 4);
            datagram[index] ^= 1 << rng.random_range(0..8);
            if rng.random_bool(0.5) {
                let checksum = crc32fast::hash(&datagram[..end]);
                datagram[end..].copy_from_slice(&checksum.to_be_bytes());
            }
        }
        if rng.random_bool(self.mischief) {
            self.delayed.push(datagram.clone());
        }
        if rng.random_bool(self.mischief) {
            &mut self.delayed
        } else {
            &mut arriving
        }
        .push(datagram);
        arriving
    }
}
