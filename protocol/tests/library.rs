//! The wire format's additions for libraries, by golden samples that no release may stop reading.

use bdisk_protocol::address::{self, Address, Resolved, Unknown};
use bdisk_protocol::catalogue::{self, Kind, News, Row};
use bdisk_protocol::directory::{Directory, Lookup, Root};
use bdisk_protocol::{ObjectRef, PageNo, SitePath};

fn golden(name: &str) -> Vec<u8> {
    let mut lines = include_str!("golden-v1-library.txt").lines();
    hex::decode(
        lines
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
            .unwrap(),
    )
    .unwrap()
}

#[test]
fn a_hot_shard_alone_answers_for_its_files_and_for_no_other() {
    let mut directory = Directory::new(Root::verify(golden("root")).unwrap());
    assert_eq!(directory.add_shard(&golden("hot-shard")), Ok(true));
    let resolve =
        |target: &str| address::resolve(&directory, &Address::parse(target.as_bytes()).unwrap());
    let file = |name| Ok(Resolved::File(SitePath::new(name).unwrap()));
    assert_eq!(
        ["/", "/a//b", "/cold"].map(resolve),
        [file("index.html"), file("a/%/b"), Err(Unknown)]
    );
    let Lookup::Found(front) = directory.lookup(&SitePath::start_page()) else {
        panic!("its page is unknown")
    };
    assert_eq!(
        (front.pages, directory.page(front.embeds[0])),
        (vec![ObjectRef::of(b"0")], Some(ObjectRef::of(b"1")))
    );
    assert!(directory.page(PageNo(2)).is_none() && !directory.is_complete());
}

#[test]
fn the_golden_catalogue_is_still_read() {
    let part = golden("catalogue");
    assert_eq!(
        Root::verify(golden("root")).unwrap().catalogue(),
        [ObjectRef::of(&part)]
    );
    let row = |name: &str, title: &str, kind, news| Row {
        name: name.into(),
        title: title.into(),
        kind,
        size: 9,
        modified: 86_400,
        news,
    };
    let news = Some(News {
        time: 99,
        is_added: true,
    });
    assert_eq!(
        catalogue::unpack(part, |_| true).unwrap(),
        [
            row("a//b", "Slashes", Kind::Document, news),
            row("a_c", "a c", Kind::Redirect, None)
        ]
    );
}
