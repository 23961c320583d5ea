//! How many clicks lie between two pages (Kim, Choi and Choi 2002, section 4).
//!
//! The paper spells a page's path from the start page in the digits of its number, which allows
//! nine links a page. The same tree given by each page's parent has the same distances and no limit.

use bdisk_protocol::PageNo;

use crate::Broadcast;

/// The depth of a page to which no links lead: beyond that of any page to which some do.
const UNLINKED: u64 = 1 << 32;

#[derive(Clone, Copy)]
struct Node {
    parent: Option<usize>,
    depth: u64,
    /// In a depth-first walk, the page and those below it take `span` places from `place`.
    place: usize,
    span: usize,
}

/// The shortest click paths from the start page. A reader can follow a link, go back, or go home.
pub struct ClickTree {
    nodes: Vec<Node>,
    home: Option<usize>,
}

/// The distances from one page.
pub struct Viewpoint {
    /// From the top of the tree down to the page.
    ancestors: Vec<Node>,
}

impl ClickTree {
    /// Of the pages without a parent, the start page is the one with the most below it.
    pub fn new(broadcast: &dyn Broadcast) -> ClickTree {
        let count = broadcast.page_count();
        let node = |page: usize| Node {
            parent: broadcast.parent(PageNo(page as u32)).map(PageNo::index),
            depth: 0,
            place: 0,
            span: 1,
        };
        let mut nodes: Vec<Node> = (0..count).map(node).collect();
        let order = parents_first(&mut nodes);
        for &page in order.iter().rev() {
            if let Some(parent) = nodes[page].parent {
                nodes[parent].span += nodes[page].span;
            }
        }
        let home = (0..count)
            .rev()
            .filter(|&page| nodes[page].parent.is_none())
            .max_by_key(|&page| nodes[page].span);
        // The last counter places the pages without a parent.
        let mut next_places = vec![0; count + 1];
        for page in order {
            let parent = nodes[page].parent;
            nodes[page].depth = match parent {
                Some(parent) => nodes[parent].depth + 1,
                None if Some(page) == home => 0,
                None => UNLINKED,
            };
            nodes[page].place = next_places[parent.unwrap_or(count)];
            next_places[parent.unwrap_or(count)] += nodes[page].span;
            next_places[page] = nodes[page].place + 1;
        }
        ClickTree { nodes, home }
    }

    /// The start page, unless there are no pages.
    pub fn home(&self) -> Option<PageNo> {
        self.home.map(|page| PageNo(page as u32))
    }

    /// Prepares for measuring from `page`.
    pub fn viewpoint(&self, page: PageNo) -> Viewpoint {
        let own = self.nodes.get(page.index()).copied();
        let mut ancestors: Vec<Node> =
            std::iter::successors(own, |node| Some(self.nodes[node.parent?])).collect();
        ancestors.reverse();
        Viewpoint { ancestors }
    }

    /// The fewest clicks that lead to `page`.
    pub fn distance(&self, from: &Viewpoint, page: PageNo) -> u64 {
        let Some(target) = self.nodes.get(page.index()) else {
            return u64::MAX;
        };
        let by_home = target.depth + 1;
        let is_above = |node: &Node| (node.place..node.place + node.span).contains(&target.place);
        let shared = &from.ancestors[..from.ancestors.partition_point(is_above)];
        match (shared.last(), from.ancestors.last()) {
            (Some(fork), Some(own)) => by_home.min(own.depth + target.depth - 2 * fork.depth),
            _ => by_home,
        }
    }
}

/// All pages, each after its parent. Parents come from the wire, so a loop of them is cut.
fn parents_first(nodes: &mut [Node]) -> Vec<usize> {
    let mut order = Vec::with_capacity(nodes.len());
    let mut reached_from = vec![None; nodes.len()];
    for start in 0..nodes.len() {
        let known = order.len();
        let mut next = Some(start);
        while let Some(page) = next.filter(|&page| reached_from[page].is_none()) {
            reached_from[page] = Some(start);
            order.push(page);
            nodes[page]
                .parent
                .take_if(|parent| reached_from[*parent] == Some(start));
            next = nodes[page].parent;
        }
        order[known..].reverse();
    }
    order
}
