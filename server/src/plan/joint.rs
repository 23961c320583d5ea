//! Planning for clients that have a cache: pages that they hold need little air.
//!
//! With steady demand the best split is sharp: a cache holds the pages with most requests per byte,
//! and the others follow the square-root law. The edge is softened because estimates err, and the
//! held pages keep the air that a client needs to get them in the first place.

use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::Item;

/// A client is taken to start cold once in this many flat cycles.
const CLIENT_LIFE: f64 = 8.0;

/// The cache that the server assumes its clients to have.
#[derive(Clone, Copy)]
pub struct ClientCache {
    /// In bytes.
    pub size: u64,
    /// What decides its contents.
    pub policy: PolicyKind,
}

impl ClientCache {
    /// The share of the cache that goes to the densest pages, and how sharp their edge is. Policies
    /// that do not heed the server's estimates spend most of it on whatever was asked for last.
    fn fill_and_sharpness(self) -> (f64, i32) {
        if self.policy.keeps_densest() {
            (1.0, 6)
        } else {
            (0.3, 2)
        }
    }
}

/// `items` with the probability that a request is for each and misses a warm cache.
pub(super) fn misses(items: &[Item], sizes: &[u64], cache: ClientCache) -> Vec<Item> {
    let (fill, sharpness) = cache.fill_and_sharpness();
    let fits_whole = sizes.iter().sum::<u64>() <= cache.size;
    let chances = |ln_scale: f64| {
        items
            .iter()
            .zip(sizes)
            .map(move |(item, &size)| match size {
                _ if fits_whole => 0.0,
                size if size > cache.size => 1.0,
                size => {
                    1.0 / (1.0 + (ln_scale.exp() * item.probability / size as f64).powi(sharpness))
                }
            })
    };
    let (mut low, mut high) = (-20.0, 80.0);
    for _ in 0..30 {
        let middle = (low + high) / 2.0;
        let held: f64 = chances(middle)
            .zip(sizes)
            .map(|(miss, &size)| (1.0 - miss) * size as f64)
            .sum();
        *(if held > fill * cache.size as f64 {
            &mut high
        } else {
            &mut low
        }) = middle;
    }
    items
        .iter()
        .zip(chances(low))
        .map(|(item, miss)| Item {
            probability: item.probability * miss,
            ..item.clone()
        })
        .collect()
}

/// The weights to schedule by: the `misses`, and the requests that come before a page is first heard.
///
/// Those cost `p T^2 / 6` in a client's life `H`, which the square-root law matches if a share
/// `2 T / 3 H` of the hits counts as misses. The periods `T` follow from the weights, so it iterates.
pub(super) fn weights(items: &[Item], misses: &[Item]) -> Vec<Item> {
    let length = |item: &Item| item.air_length() as f64;
    let life = CLIENT_LIFE * items.iter().map(length).sum::<f64>();
    let mut weighted = items.to_vec();
    for _ in 0..12 {
        let roots: f64 = weighted
            .iter()
            .map(|item| (item.probability * length(item)).sqrt())
            .sum();
        for ((weighted, item), missed) in weighted.iter_mut().zip(items).zip(misses) {
            let period = roots * (length(item) / weighted.probability).sqrt();
            let hits = item.probability - missed.probability;
            weighted.probability =
                missed.probability + hits * (2.0 * period / (3.0 * life)).min(1.0);
        }
    }
    weighted
}

#[cfg(test)]
mod tests {
    use bdisk_protocol::PageNo;

    use super::*;

    /// The weights of 100 pages of 1,000 bytes with Zipf's probabilities, as shares of those.
    fn kept_shares(size: u64) -> Vec<f64> {
        let items: Vec<_> = (0..100)
            .map(|page| Item::single(PageNo(page), 0.2 / f64::from(page + 1), 1000))
            .collect();
        let cache = ClientCache {
            size,
            policy: PolicyKind::named("forecast").unwrap(),
        };
        let weighted = weights(&items, &misses(&items, &[1000; 100], cache));
        weighted
            .iter()
            .zip(&items)
            .map(|(weighted, item)| weighted.probability / item.probability)
            .collect()
    }

    #[test]
    fn pages_that_a_cache_holds_lose_most_of_their_weight_but_not_all() {
        assert_eq!(kept_shares(0), [1.0; 100]);
        let shares = kept_shares(20_000);
        assert!(
            shares[..8].iter().all(|share| (0.01..0.15).contains(share)),
            "{shares:?}"
        );
        assert!(shares[50..].iter().all(|&share| share > 0.95));
        assert!(
            kept_shares(100_000)
                .iter()
                .all(|share| (0.01..0.2).contains(share))
        );
    }
}
