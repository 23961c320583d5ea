//! Independent random streams from one number.

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Seed(pub(super) u64);

impl Seed {
    /// The seed of one of several repeats.
    pub(super) fn nth(self, repeat: usize) -> Seed {
        // SplitMix64's mixing step, so that neighbouring seeds share no repeats.
        let mixed = (self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15)).wrapping_add(repeat as u64 + 1);
        let mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        Seed(mixed ^ (mixed >> 31))
    }

    /// A stream for each purpose, so that changing one part of a run leaves the others as they were.
    pub(super) fn rng(self, purpose: &str) -> ChaCha8Rng {
        let seed = (purpose.bytes()).fold(self, |seed, byte| seed.nth(byte.into()));
        ChaCha8Rng::seed_from_u64(seed.0)
    }
}
