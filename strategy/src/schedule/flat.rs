//! The flat schedule: every page once a cycle, as a plain carousel does.

use bdisk_protocol::PageNo;

use super::Item;

pub(super) fn cycle(items: &[Item]) -> Vec<PageNo> {
    items.iter().flat_map(Item::pages).collect()
}
