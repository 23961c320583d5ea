//! Averages the waits of many receivers of one variant.

use anyhow::Result;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::broadcast::Broadcast;
use crate::link::Link;
use crate::listener::listen;
use crate::site::File;
use crate::variant::{Schedule, Variant};

/// Under loss, a flat carousel's time for the whole site hangs on rare misses.
const FLAT_RECEIVERS: usize = 100;
const SQUARE_ROOT_RECEIVERS: usize = 50;

pub struct Measurement {
    pub cycle_bytes: u64,
    pub table_share: f64,
    pub mean_wait: Sample,
    pub whole_site: Sample,
}

/// Seconds, one figure for each receiver, in order of joining.
#[derive(Default)]
pub struct Sample(Vec<f64>);

impl Sample {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.count() as f64
    }

    /// Estimated from the differences between neighbours, as suits one draw from each stratum.
    pub fn standard_error(&self) -> f64 {
        let count = self.count() as f64;
        let squares: f64 = self
            .0
            .windows(2)
            .map(|pair| (pair[1] - pair[0]).powi(2))
            .sum();
        (squares / (2.0 * (count - 1.0)) / count).sqrt()
    }
}

pub fn measure(files: &[File], variant: &Variant, link: Link, seed: u64) -> Result<Measurement> {
    let receivers = match variant.schedule {
        Schedule::Flat => FLAT_RECEIVERS,
        Schedule::SquareRoot { .. } => SQUARE_ROOT_RECEIVERS,
    };
    let mut broadcast = Broadcast::new(files, variant, link)?;
    let mut random = StdRng::seed_from_u64(seed);
    let interval = broadcast.longest_interval_seconds();
    let (mut mean_wait, mut whole_site) = (Sample::default(), Sample::default());
    for stratum in 0..receivers {
        // The carousel settles for one interval. The next is cut into a slice for each receiver.
        let phase = (stratum as f64 + random.random::<f64>()) / receivers as f64;
        let join_seconds = interval * (1.0 + phase);
        let waits = listen(&mut broadcast, files, join_seconds, link.loss, &mut random)?;
        whole_site.0.push(waits.iter().copied().fold(0.0, f64::max));
        mean_wait.0.push(Sample(waits).mean());
    }
    Ok(Measurement {
        cycle_bytes: broadcast.cycle_bytes(),
        table_share: broadcast.table_share(),
        mean_wait,
        whole_site,
    })
}

#[cfg(test)]
mod tests {
    use url::Url;

    use super::*;
    use crate::variant::candidates;

    const FILES: usize = 40;
    const FILE_BYTES: usize = 14_000;

    fn site() -> Vec<File> {
        (0..FILES)
            .map(|index| File {
                location: Url::parse(&format!("file:///{index}")).unwrap(),
                plain_bytes: FILE_BYTES as u64,
                gzip: (0..FILE_BYTES)
                    .map(|offset| (offset * index) as u8)
                    .collect(),
            })
            .collect()
    }

    #[test]
    fn a_flat_carousel_takes_one_cycle_for_the_site_and_about_half_for_a_file() {
        let link = Link {
            bytes_per_second: 32_000.0,
            loss: 0.0,
        };
        let result = measure(&site(), &candidates(FILES * FILE_BYTES, 0.0)[0], link, 1).unwrap();
        // Ten packets a file, 44 bytes of headers each, and 2% for the table.
        let cycle_bytes = (FILES * (FILE_BYTES + 10 * 44)) as f64 / 0.98;
        let cycle_seconds = cycle_bytes / link.bytes_per_second;
        assert!((result.cycle_bytes as f64 / cycle_bytes - 1.0).abs() < 0.01);
        assert!((result.whole_site.mean() / cycle_seconds - 1.0).abs() < 0.01);
        assert!((0.5..0.55).contains(&(result.mean_wait.mean() / cycle_seconds)));
    }

    #[test]
    fn every_variant_delivers_the_site_under_loss() {
        let link = Link {
            bytes_per_second: 32_000.0,
            loss: 0.1,
        };
        for variant in candidates(FILES * FILE_BYTES, link.loss) {
            let result = measure(&site(), &variant, link, 1).unwrap();
            let floor = (FILES * FILE_BYTES) as f64 / link.bytes_per_second / (1.0 - link.loss);
            assert!(result.whole_site.mean() > floor, "{}", variant.name);
        }
    }
}
