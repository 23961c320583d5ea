//! Acharya's disks, and the ways in which a server can misjudge a client (sections 2.2 and 4.2).

use bdisk_protocol::PageNo;
use bdisk_strategy::schedule::{TooLong, padded_multidisk_cycle};
use rand::{Rng, RngExt};

#[derive(Clone)]
pub(crate) struct Layout {
    /// The pages on each disk, fastest first.
    pub(crate) disks: Vec<u32>,
    /// How much faster each disk is than the next; the last has speed 1.
    pub(crate) delta: u32,
    /// This many of the hottest pages move to the end of the slowest disk.
    pub(crate) offset: u32,
    /// The chance that a page trades places with one on a random disk.
    pub(crate) noise: f64,
    /// Whether pages that the client never reads take that chance too.
    pub(crate) noise_on_all_pages: bool,
}

impl Layout {
    pub(crate) fn new(disks: &[u32], delta: u32) -> Layout {
        Layout {
            disks: disks.to_vec(),
            delta,
            offset: 0,
            noise: 0.0,
            noise_on_all_pages: false,
        }
    }

    /// The places on the disks in the order of their airing, with `None` in empty slots.
    pub(crate) fn program(&self) -> Result<Vec<Option<PageNo>>, TooLong> {
        let speeds = (0..self.disks.len() as u32)
            .rev()
            .map(|slower| slower * self.delta + 1);
        padded_multidisk_cycle(&self.disks.iter().copied().zip(speeds).collect::<Vec<_>>())
    }

    /// The page in each place.
    pub(super) fn place_pages(&self, access_range: u32, rng: &mut impl Rng) -> Vec<PageNo> {
        let count: u32 = self.disks.iter().sum();
        let offset = self.offset % count;
        let mut pages: Vec<_> = (0..count)
            .map(|place| PageNo((place + offset) % count))
            .collect();
        let mut places: Vec<_> = (0..count)
            .map(|page| (page + count - offset) % count)
            .collect();
        let noisy = if self.noise_on_all_pages {
            count
        } else {
            access_range
        };
        for page in 0..noisy as usize {
            if rng.random_bool(self.noise) {
                let disk = rng.random_range(0..self.disks.len());
                let first: u32 = self.disks[..disk].iter().sum();
                let target = (first + rng.random_range(0..self.disks[disk])) as usize;
                let other = pages[target];
                pages.swap(places[page] as usize, target);
                places.swap(page, other.index());
            }
        }
        pages
    }
}
