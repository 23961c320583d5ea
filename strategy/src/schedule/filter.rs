//! Planning for clients with caches (Liberatore 2001, section 6.2.3): only misses need air.

use bdisk_protocol::{AirTime, PageNo, Timetable};

use crate::policy::PolicyKind;
use crate::{Air, Arrival, Cache, FreeRoom, Listing, PageFacts};

/// How often each page is missed when `requests` pass through an LRU cache that starts empty.
///
/// `sizes` is indexed by page number. The paper gives a schedule one plus these counts as weights.
pub fn lru_misses(
    sizes: &[u64],
    capacity: u64,
    requests: impl IntoIterator<Item = PageNo>,
) -> Vec<u64> {
    let facts = |&size: &u64| PageFacts {
        size,
        ..PageFacts::default()
    };
    // LRU looks only at sizes, so any program will do.
    let broadcast = &Listing {
        timetable: Timetable::new(&[], &[PageNo(0)], vec![1]).expect("one page makes a program"),
        pages: sizes.iter().map(facts).collect(),
    };
    let air = Air {
        broadcast,
        now: AirTime(0),
    };
    let policy = PolicyKind::named("lru").expect("lru is in the list");
    let policy = policy.build(capacity, broadcast);
    let mut cache = Cache::new(policy, capacity, FreeRoom::LeaveEmpty, broadcast);
    let mut misses = vec![0; sizes.len()];
    for page in requests {
        if page.index() < sizes.len() && !cache.request(page, air) {
            misses[page.index()] += 1;
            cache.offer(page, Arrival::Demand, air);
        }
    }
    misses
}
