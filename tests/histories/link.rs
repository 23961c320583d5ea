//! A link that loses, repeats, reorders, damages and forges.

use rand::RngExt;
use rand::rngs::ChaCha8Rng;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Weather {
    pub(crate) loss: f64,
    /// How many packets in a row are lost, on average.
    pub(crate) mean_burst: f64,
    /// The chance that a packet is damaged, that it is repeated, and that it is delayed.
    pub(crate) mischief: f64,
}

impl Weather {
    pub(crate) const CLEAR: Weather = Weather::losing(0.0);

    pub(crate) const fn losing(loss: f64) -> Weather {
        Weather {
            loss,
            mean_burst: 2.0,
            mischief: 0.0,
        }
    }
}

pub(crate) struct Link {
    weather: Weather,
    is_in_burst: bool,
    delayed: Vec<Vec<u8>>,
    /// So many packets are sent before the link is back.
    pub(crate) outage: u32,
}

impl Link {
    pub(crate) fn new(weather: Weather) -> Link {
        Link {
            weather,
            is_in_burst: false,
            delayed: Vec::new(),
            outage: 0,
        }
    }

    /// What arrives when `datagram` is sent.
    pub(crate) fn pass(&mut self, mut datagram: Vec<u8>, rng: &mut ChaCha8Rng) -> Vec<Vec<u8>> {
        if self.outage > 0 {
            self.outage -= 1;
            return Vec::new();
        }
        let Weather {
            loss,
            mean_burst,
            mischief,
        } = self.weather;
        let ending = mean_burst.recip();
        self.is_in_burst ^= rng.random_bool(if self.is_in_burst {
            ending
        } else {
            ending * loss / (1.0 - loss)
        });
        let mut arriving: Vec<_> = self
            .delayed
            .extract_if(.., |_| rng.random_bool(0.1))
            .collect();
        if self.is_in_burst {
            return arriving;
        }
        if rng.random_bool(mischief) {
            let (index, end) = (rng.random_range(0..datagram.len()), datagram.len() - 4);
            datagram[index] ^= 1 << rng.random_range(0..8);
            if rng.random_bool(0.5) {
                let checksum = crc32fast::hash(&datagram[..end]);
                datagram[end..].copy_from_slice(&checksum.to_be_bytes());
            }
        }
        if rng.random_bool(mischief) {
            self.delayed.push(datagram.clone());
        }
        if rng.random_bool(mischief) {
            &mut self.delayed
        } else {
            &mut arriving
        }
        .push(datagram);
        arriving
    }
}
