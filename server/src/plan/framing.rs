//! Cutting an object into datagrams, and choosing how many to send.

use std::collections::HashMap;

use anyhow::bail;
use bdisk_daemon::exit::WrongCall;
use bdisk_protocol::ObjectRef;
use bdisk_protocol::fountain::Shape;
use bdisk_protocol::packet::{Kind, ObjectKey, SYMBOL_OVERHEAD};

/// The share of airings that may fall short at the expected loss.
const SHORTFALL: f64 = 0.01;
/// The most that the shortfalls of a cycle's airings may add up to, when all of them are wanted.
const CYCLE_SHORTFALL: f64 = 0.2;
/// How often RaptorQ fails with exactly K symbols. Each further one multiplies it by as much again.
const FAILURE_AT_K: f64 = 0.01;
/// A tiny object is cut into up to this many symbols, which makes its repair symbols smaller.
const FINEST_CUT: u32 = 8;

/// One transmission of an object.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Airing {
    pub(crate) object: ObjectRef,
    pub(crate) key: ObjectKey,
    pub(crate) symbols: u32,
    /// The bytes of each packet, IP and UDP headers included.
    pub(crate) packet_len: u32,
}

impl Airing {
    pub(crate) fn air_length(self) -> u32 {
        self.symbols * self.packet_len
    }
}

pub(super) struct Framing {
    overhead: u32,
    largest_symbol: u32,
    loss: f64,
    shortfall: f64,
    needs_repair: bool,
    /// By K.
    symbols_sent: HashMap<u32, u32>,
}

impl Framing {
    pub(super) fn new(mtu: u16, ip_header_len: u32, loss: f64) -> Framing {
        let overhead = ip_header_len + SYMBOL_OVERHEAD as u32;
        Framing {
            overhead,
            largest_symbol: u32::from(mtu) - overhead,
            loss,
            shortfall: SHORTFALL,
            needs_repair: true,
            symbols_sent: HashMap::new(),
        }
    }

    /// An object's own symbols always give it back, so without loss they need no repair.
    pub(super) fn with_source_symbols(self, are_sent: bool) -> Framing {
        Framing {
            needs_repair: !are_sent || self.loss > 0.0,
            ..self
        }
    }

    /// For clients that want all of so many pages, and wait a whole cycle for any that falls short.
    pub(super) fn for_whole_site(self, pages: usize) -> Framing {
        Framing {
            shortfall: SHORTFALL.min(CYCLE_SHORTFALL / pages as f64),
            ..self
        }
    }

    pub(super) fn airing(&mut self, kind: Kind, object: ObjectRef) -> anyhow::Result<Airing> {
        let fewest = object.len.div_ceil(self.largest_symbol);
        let shapes = (fewest..=fewest.max(FINEST_CUT))
            .filter_map(|count| Shape::new(object.len, object.len.div_ceil(count) as u16));
        let airings = shapes.map(|shape| {
            let needed = shape.source_symbols();
            Airing {
                object,
                key: ObjectKey {
                    kind,
                    tag: object.id.tag(),
                    shape,
                },
                symbols: *self.symbols_sent.entry(needed).or_insert_with(|| {
                    if self.needs_repair {
                        symbols_to_send(needed, self.loss, self.shortfall)
                    } else {
                        needed
                    }
                }),
                packet_len: shape.symbol_size() as u32 + self.overhead,
            }
        });
        match airings.min_by_key(|airing| airing.air_length()) {
            Some(airing) => Ok(airing),
            None => bail!(WrongCall(format!(
                "a page of {} bytes takes too many packets; raise --mtu or lower --page-size",
                object.len
            ))),
        }
    }
}

/// At least one more than `needed`, so that a link without loss all but never falls short.
fn symbols_to_send(needed: u32, loss: f64, most_shortfall: f64) -> u32 {
    let mut sent = (needed + 1).max((f64::from(needed) / (1.0 - loss)) as u32);
    while shortfall(needed, sent, loss) > most_shortfall {
        sent += 1;
    }
    sent
}

/// The chance that `sent` symbols do not give the object back. Logarithms keep tiny terms alive.
fn shortfall(needed: u32, sent: u32, loss: f64) -> f64 {
    let mut ln_chance = f64::from(sent) * (1.0 - loss).ln();
    let mut success = 0.0;
    for lost in 0..=sent - needed {
        success += ln_chance.exp() * (1.0 - FAILURE_AT_K.powi((sent - needed - lost + 1) as i32));
        ln_chance += (f64::from(sent - lost) / f64::from(lost + 1) * loss / (1.0 - loss)).ln();
    }
    1.0 - success
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::rngs::ChaCha8Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn ninety_nine_airings_in_a_hundred_suffice_and_few_symbols_are_spare() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for (needed, loss) in [(5, 0.01), (100, 0.05), (366, 0.2)] {
            let mut short_of = |sent: u32| {
                (0..3000)
                    .filter(|_| {
                        (0..sent).filter(|_| !rng.random_bool(loss)).count() < needed as usize
                    })
                    .count()
            };
            let sent = symbols_to_send(needed, loss, SHORTFALL);
            assert!(short_of(sent) <= 45, "{needed} at {loss}");
            assert!(short_of(sent - 1 - sent / 40) > 30, "{needed} at {loss}");
        }
        assert_eq!(symbols_to_send(366, 0.0, SHORTFALL), 367);
    }

    proptest! {
        #[test]
        fn no_packet_exceeds_the_mtu(len in 1u32..600_000, mtu in 256u16.., ip_header_len in prop::sample::select(vec![28u32, 48])) {
            let object = ObjectRef { len, ..ObjectRef::of(b"") };
            let airing = Framing::new(mtu, ip_header_len, 0.01).airing(Kind::Page, object).unwrap();
            prop_assert!(airing.packet_len <= mtu.into());
            prop_assert!(airing.symbols > airing.key.shape.source_symbols());
        }
    }
}
