//! The program as it goes on air: the order of the pages, and the server's guesses about them.

use serde::{Deserialize, Serialize};

use crate::limits::{MAX_PAGES, MAX_SLOTS};
use crate::object::{decode_front, decode_list};
use crate::{BadObject, PageNo, Rate, Timetable};

/// A share of requests in one byte: weight `w` stands for `2^(-w/8)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Weight(u8);

impl Weight {
    /// The nearest weight.
    pub fn from_share(share: f64) -> Weight {
        Weight((-8.0 * share.log2()).round() as u8)
    }

    /// The share, between 2.5e-10 and 1.
    pub fn share(self) -> f64 {
        (f64::from(self.0) / -8.0).exp2()
    }
}

/// What the program says of one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PagePlan {
    /// The bytes of one airing, all headers included; 0 for a number not in use.
    pub air_length: u32,
    /// The estimated share of requests that need it. A large file's pages divide its share.
    pub weight: Weight,
    /// The page before it on a shortest click path from the start page.
    pub parent: Option<PageNo>,
}

/// The order in which pages air.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Program {
    /// How fast the position advances: the link's rate less directory and beacons.
    pub page_rate: Rate,
    /// By page number.
    pub pages: Vec<PagePlan>,
    /// Airs once, from position 0.
    pub prelude: Vec<PageNo>,
    /// Repeats from then on.
    pub cycle: Vec<PageNo>,
}

impl Program {
    /// Checks each list's length before reading it. Also gives the bytes that follow.
    pub(super) fn decode(bytes: &[u8]) -> Result<(Program, &[u8]), BadObject> {
        let (page_rate, rest) = decode_front(bytes)?;
        let (pages, rest) = decode_list(rest, MAX_PAGES, "pages")?;
        let (prelude, rest) = decode_list(rest, MAX_SLOTS, "slots")?;
        let (cycle, rest) = decode_list(rest, MAX_SLOTS, "slots")?;
        Ok((
            Program {
                page_rate,
                pages,
                prelude,
                cycle,
            },
            rest,
        ))
    }

    /// Checks the program and lays it out in air time.
    pub fn timetable(&self) -> Result<Timetable, BadObject> {
        if self.pages.len() > MAX_PAGES {
            return Err(BadObject::OverLimit("pages"));
        }
        if self.prelude.len().max(self.cycle.len()) > MAX_SLOTS {
            return Err(BadObject::OverLimit("slots"));
        }
        if self
            .pages
            .iter()
            .filter_map(|page| page.parent)
            .any(|parent| parent.index() >= self.pages.len())
        {
            return Err(BadObject::Malformed("a page's parent does not exist"));
        }
        let air_lengths = self.pages.iter().map(|page| page.air_length).collect();
        Ok(Timetable::new(&self.prelude, &self.cycle, air_lengths)?)
    }
}
