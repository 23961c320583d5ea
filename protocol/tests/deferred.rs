//! The pages that a document fetches later, and golden samples that no release may stop reading.

use std::collections::BTreeSet;

use bdisk_protocol::directory::{
    Additions, Contents, DeferredPages, Directory, FileRecord, PagePlan, Place, Program, Published,
    Root, Version, Weight,
};
use bdisk_protocol::limits::{MAX_DEFERRED_PAGES, MAX_DEFERRED_RUNS};
use bdisk_protocol::{ObjectRef, PageNo, Rate, SecretKey, SitePath};

fn path(index: usize) -> SitePath {
    SitePath::new(format!("{index}.html")).unwrap()
}

fn numbers(pages: impl IntoIterator<Item = u32>) -> Vec<PageNo> {
    pages.into_iter().map(PageNo).collect()
}

/// One document for each list of deferred pages. The first document is in a hot shard too.
fn publish(deferred: &[Vec<PageNo>]) -> Published {
    let record = |index| FileRecord {
        path: path(index),
        place: Place::Whole(PageNo(0)),
        embeds: Vec::new(),
    };
    let files: Vec<_> = (0..deferred.len()).map(record).collect();
    let mut additions = Additions::default();
    additions.hot_files = vec![vec![0]];
    for (index, pages) in (0..).zip(deferred) {
        let pages = DeferredPages::new(pages.clone());
        additions.deferred.insert(index, pages);
    }
    let program = Program {
        page_rate: Rate::MIN,
        pages: vec![PagePlan {
            air_length: 500,
            weight: Weight::from_share(1.0),
            parent: None,
        }],
        prelude: Vec::new(),
        cycle: vec![PageNo(0)],
    };
    let contents = Contents {
        files: &files,
        site_bytes: 1,
        pages: &[Some(ObjectRef::of(b"0"))],
        program: &program,
        listed: &[],
    };
    let key = SecretKey::from_seed([7; 32]);
    contents.publish_with(&additions, &key, Version(1)).unwrap()
}

fn receive(root: &[u8], shards: &[Vec<u8>]) -> Directory {
    let mut directory = Directory::new(Root::verify(root.to_vec()).unwrap());
    for shard in shards {
        assert_eq!(directory.add_shard(shard), Ok(true));
    }
    directory
}

fn golden(name: &str) -> Vec<u8> {
    let mut lines = include_str!("golden-v1-deferred.txt").lines();
    let line = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    hex::decode(line.unwrap()).unwrap()
}

#[test]
fn the_golden_deferred_pages_are_still_read_from_a_file_shard_and_from_a_hot_one() {
    let directory = receive(&golden("root"), &[golden("file-shard")]);
    assert_eq!(
        [0, 1, 2, 3].map(|index| directory.deferred_embeds(&path(index))),
        [numbers([7, 8, 9, 20]), vec![], numbers([300]), vec![]]
    );
    let directory = receive(&golden("root"), &[golden("hot-shard")]);
    assert_eq!(directory.deferred_embeds(&path(0)), numbers([7, 8, 9, 20]));
}

#[test]
fn pages_beyond_the_limits_are_left_out_and_the_site_still_airs() {
    let scattered = numbers((1..2 * MAX_DEFERRED_RUNS as u32).map(|page| 255 * page));
    let mut deferred = vec![numbers(1..2 * MAX_DEFERRED_PAGES as u32)];
    deferred.extend(vec![scattered; 100]);
    deferred.push(numbers([5]));
    let published = publish(&deferred);
    let directory = receive(&published.root, &published.lookup_shards);
    let count = |index| directory.deferred_embeds(&path(index)).len();
    assert_eq!([0, 101].map(count), [MAX_DEFERRED_PAGES, 1]);
    let counts: BTreeSet<usize> = (1..=100).map(count).collect();
    assert_eq!(counts, [0, MAX_DEFERRED_RUNS].into());
}
