//! From the counts in a log to the shares of the requests to come.
//!
//! Most of the wait falls on files that a log saw rarely or never, whose counts are mostly chance.
//! Good and Turing (1953) correct them: the files seen `r` times will together draw as many requests
//! as those seen `r + 1` times did.

use std::collections::HashMap;

/// Counts from here up stand as they are.
const TRUSTED_COUNT: usize = 3;
/// A figure for a class of files leans on the wider one as if that had this many files to show.
const LEANING: f64 = 20.0;
/// No correction exceeds the count by more than this.
const MAX_ADDED: f64 = 2.0;

/// How many files were seen 0, 1, 2, ... times.
#[derive(Clone, Copy, Default)]
struct Census([f64; TRUSTED_COUNT + 1]);

impl Census {
    fn add(&mut self, count: f64) {
        if let Some(files) = self.0.get_mut(count as usize) {
            *files += 1.0;
        }
    }

    fn corrected(&self, count: usize, wider: f64) -> f64 {
        let requests = (count + 1) as f64 * self.0[count + 1];
        ((requests + LEANING * wider) / (self.0[count] + LEANING)).min(count as f64 + MAX_ADDED)
    }
}

/// The correction is made within classes of size, since downloads and icons fare differently.
/// The `prior` divides what the unseen files get.
pub(super) fn shares(counts: &[f64], sizes: &[u64], prior: &[f64]) -> Vec<f64> {
    let class = |file: usize| (sizes[file] + 1).ilog(4);
    let (mut all, mut classes) = (Census::default(), HashMap::<u32, Census>::new());
    for (file, &count) in counts.iter().enumerate() {
        all.add(count);
        classes.entry(class(file)).or_default().add(count);
    }
    let corrected = |file: usize| match counts[file] as usize {
        count @ ..TRUSTED_COUNT => {
            let plain = if count == 0 {
                all.0[0].recip()
            } else {
                counts[file]
            };
            classes[&class(file)].corrected(count, all.corrected(count, plain))
        }
        _ => counts[file],
    };
    let unseen = || (0..counts.len()).filter(|&file| counts[file] == 0.0);
    let unseen_requests: f64 = unseen().map(corrected).sum();
    let unseen_scale = unseen_requests
        / unseen()
            .map(|file| corrected(file) * prior[file])
            .sum::<f64>();
    // In a short log, a file that the prior favours loses nothing by having been seen once.
    let estimate = |file: usize| {
        if counts[file] == 0.0 {
            corrected(file) * prior[file] * unseen_scale
        } else {
            corrected(file).max(prior[file] * all.0[1])
        }
    };
    let total: f64 = (0..counts.len()).map(estimate).sum();
    (0..counts.len())
        .map(|file| estimate(file) / total)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unseen_files_get_what_those_seen_once_drew() {
        // 2,000 files unseen, 1,000 seen once, 250 twice, 100 three times, and one 8,200 times.
        let counts: Vec<f64> = [
            (0.0, 2000),
            (1.0, 1000),
            (2.0, 250),
            (3.0, 100),
            (8200.0, 1),
        ]
        .iter()
        .flat_map(|&(count, files)| vec![count; files])
        .collect();
        let prior = vec![1.0 / counts.len() as f64; counts.len()];
        let shares = shares(&counts, &vec![100; counts.len()], &prior);
        for (file, expected) in [(0, 0.5), (2000, 0.5), (3000, 1.2), (3250, 3.0)] {
            assert!(
                (shares[file] / shares[3350] * 8200.0 / expected - 1.0).abs() < 0.03,
                "{file}"
            );
        }
    }

    #[test]
    fn every_file_keeps_a_share_whatever_the_log() {
        for counts in [[1.0, 0.0, 0.0], [1.0, 1.0, 1.0], [1e9, 0.0, 2.0]] {
            let shares = shares(&counts, &[0, 5, u64::MAX / 2], &[0.5, 0.3, 0.2]);
            assert!(
                shares.iter().all(|&share| share > 0.0)
                    && (shares.iter().sum::<f64>() - 1.0).abs() < 1e-9
            );
        }
    }
}
