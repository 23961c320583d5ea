//! A link that loses packets, singly or in bursts.

use rand::RngExt;
use rand::rngs::ChaCha8Rng;

/// Gilbert's model: runs of packets that arrive and runs that are lost, of geometric lengths.
pub(super) struct Link {
    rng: ChaCha8Rng,
    /// The chance that a run ends after a packet: for arriving runs, then for lost ones.
    end_chances: [f64; 2],
    is_losing: bool,
    left_in_run: u64,
}

impl Link {
    /// Without a mean `burst` length, packets are lost independently. `loss` is below 1.
    pub(super) fn new(loss: f64, burst: Option<f64>, rng: ChaCha8Rng) -> Link {
        let loss_ends = burst.map_or(1.0, f64::recip).min(1.0 - loss);
        Link {
            rng,
            end_chances: [loss_ends * loss / (1.0 - loss), loss_ends],
            is_losing: true,
            left_in_run: 0,
        }
    }

    /// How many of the next `sent` packets arrive.
    pub(super) fn pass(&mut self, mut sent: u32) -> u32 {
        let mut arrived = 0;
        while sent > 0 {
            if self.left_in_run == 0 {
                self.is_losing = !self.is_losing;
                let goes_on = (-self.end_chances[usize::from(self.is_losing)]).ln_1p();
                let draw = (1.0 - self.rng.random::<f64>()).ln();
                self.left_in_run = ((draw / goes_on).abs() as u64).saturating_add(1);
            }
            let step = self.left_in_run.min(sent.into()) as u32;
            self.left_in_run -= u64::from(step);
            sent -= step;
            arrived += if self.is_losing { 0 } else { step };
        }
        arrived
    }

    /// Whether RaptorQ gives an object back from the least it needs, or from one symbol more.
    pub(super) fn decodes(&mut self) -> bool {
        self.rng.random_bool(0.995)
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn the_share_lost_and_the_length_of_bursts_are_as_asked() {
        for (loss, burst, length) in [(0.05, None, 1.0 / 0.95), (0.2, Some(10.0), 10.0)] {
            let mut link = Link::new(loss, burst, ChaCha8Rng::seed_from_u64(1));
            let fates: Vec<u32> = (0..400_000).map(|_| link.pass(1)).collect();
            let lost = fates.iter().filter(|&&arrived| arrived == 0).count() as f64;
            let bursts = fates.windows(2).filter(|pair| pair == &[1, 0]).count() as f64;
            assert!(
                (lost / 400_000.0 / loss - 1.0).abs() < 0.05
                    && (lost / bursts / length - 1.0).abs() < 0.05
            );
        }
        assert_eq!(
            Link::new(0.0, None, ChaCha8Rng::seed_from_u64(1)).pass(u32::MAX),
            u32::MAX
        );
    }
}
