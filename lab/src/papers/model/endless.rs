//! MAD as the papers run it: without end, where a server airs a cycle of it.

use std::cell::RefCell;

use bdisk_protocol::{AirTime, PageNo};
use bdisk_strategy::Broadcast;
use bdisk_strategy::schedule::{Item, Mad};

/// A broadcast that is worked out only as far as it is asked about.
pub(crate) struct EndlessMad {
    lengths: Vec<u64>,
    probabilities: Vec<f64>,
    /// The air in which a page of unit probability and length comes round once.
    unit_period: f64,
    past: RefCell<Past>,
}

struct Past {
    mad: Mad,
    end: AirTime,
    starts: Vec<Vec<AirTime>>,
}

impl EndlessMad {
    /// Item `i` becomes page `i`, as large as it is long.
    pub(crate) fn new(items: &[Item]) -> EndlessMad {
        assert!(
            items.iter().all(|item| item.probability > 0.0),
            "MAD would never send a page without a probability"
        );
        let root = |item: &Item| (item.probability * item.air_length() as f64).sqrt();
        EndlessMad {
            lengths: items.iter().map(Item::air_length).collect(),
            probabilities: items.iter().map(|item| item.probability).collect(),
            unit_period: items.iter().map(root).sum(),
            past: RefCell::new(Past {
                mad: Mad::new(items),
                end: AirTime(0),
                starts: vec![Vec::new(); items.len()],
            }),
        }
    }
}

impl Broadcast for EndlessMad {
    fn page_count(&self) -> usize {
        self.lengths.len()
    }

    fn size(&self, page: PageNo) -> u64 {
        self.lengths[page.index()]
    }

    fn air_length(&self, page: PageNo) -> u64 {
        self.lengths[page.index()]
    }

    fn next_start(&self, page: PageNo, now: AirTime) -> AirTime {
        let past = &mut *self.past.borrow_mut();
        while (past.starts[page.index()].last()).is_none_or(|&last| last < now) {
            let sent = past.mad.next().expect("MAD has no end");
            past.starts[sent].push(past.end);
            past.end = past.end + self.lengths[sent];
        }
        let starts = &past.starts[page.index()];
        starts[starts.partition_point(|&start| start < now)]
    }

    fn frequency(&self, page: PageNo) -> f64 {
        (self.probability(page) / self.air_length(page) as f64).sqrt() / self.unit_period
    }

    fn probability(&self, page: PageNo) -> f64 {
        self.probabilities[page.index()]
    }

    fn parent(&self, _: PageNo) -> Option<PageNo> {
        None
    }
}
