use std::collections::HashMap;

use bdisk_protocol::directory::{Contents, FileRecord, PagePlan, Place, Program, Version, Weight};
use bdisk_protocol::fountain::Shape;
use bdisk_protocol::{AirTime, PageNo, Rate, SecretKey, SitePath};
use bdisk_strategy::policy::PolicyKind;
use proptest::prelude::*;

use bdisk_protocol::ObjectRef;
use bdisk_protocol::packet::{Kind, ObjectKey};

use crate::*;

const PAGES: u32 = 8;
const FILES: [&str; 6] = ["f0", "f1", "f2", "f3", "d/index.html", "large"];

/// Odd pages change with every version.
fn page(number: u32, version: u64) -> ObjectRef {
    let content = [number as u8, (version * u64::from(number % 2)) as u8];
    ObjectRef {
        len: 100 + 50 * number,
        ..ObjectRef::of(&content)
    }
}

fn key(kind: Kind, object: ObjectRef) -> ObjectKey {
    ObjectKey {
        kind,
        tag: object.id.tag(),
        shape: Shape::new(object.len, 1).unwrap(),
    }
}

fn path(name: &str) -> SitePath {
    SitePath::new(name).unwrap()
}

/// Five small files in pages 0 to 4, the first embedding page 1, and a large one in pages 5 to 7.
fn directory(version: u64) -> Vec<(Kind, Vec<u8>)> {
    let record = |(name, number)| FileRecord {
        path: path(name),
        place: match number {
            5 => Place::Pieces {
                size: 25,
                piece_size: 10,
                pages: (5..8).map(PageNo).collect(),
            },
            _ => Place::Whole(PageNo(number)),
        },
        embeds: if number == 0 {
            vec![PageNo(1)]
        } else {
            Vec::new()
        },
    };
    let files: Vec<_> = FILES.into_iter().zip(0..).map(record).collect();
    let program = Program {
        page_rate: Rate::from_bits_per_second(800).unwrap(),
        pages: vec![
            PagePlan {
                air_length: 500,
                weight: Weight::from_share(0.1),
                parent: None
            };
            PAGES as usize
        ],
        prelude: Vec::new(),
        cycle: (0..PAGES).map(PageNo).collect(),
    };
    let pages: Vec<_> = (0..PAGES)
        .map(|number| Some(page(number, version)))
        .collect();
    let contents = Contents {
        listed: &[],
        files: &files,
        site_bytes: 0,
        pages: &pages,
        program: &program,
    };
    let published = contents
        .publish(&SecretKey::from_seed([1; 32]), Version(version))
        .unwrap();
    let shards = published
        .lookup_shards
        .into_iter()
        .chain(published.program_shards);
    std::iter::once((Kind::Root, published.root))
        .chain(shards.map(|shard| (Kind::Shard, shard)))
        .collect()
}

/// A receiver with a model of the disk, which checks every move.
struct Client {
    receiver: Receiver<SymbolBuffers>,
    disk: HashMap<ObjectRef, Location>,
    answers: HashMap<RequestId, Answer>,
    version: u64,
    slot: u32,
}

impl Client {
    fn new(policy: PolicyKind, cache_size: u64) -> Client {
        Client::with_spool(policy, cache_size, 1 << 20)
    }

    fn with_spool(policy: PolicyKind, cache_size: u64, spool_size: u64) -> Client {
        let settings = ReceiverSettings {
            policy,
            cache_size,
            spool_size,
        };
        Client {
            receiver: Receiver::new(settings, &[], SymbolBuffers::default()),
            disk: HashMap::new(),
            answers: HashMap::new(),
            version: 1,
            slot: 0,
        }
    }

    fn tuned(cache_size: u64) -> Client {
        let mut client = Client::new(PolicyKind::named("gray").unwrap(), cache_size);
        client.hear_directory(0..9);
        client
    }

    fn settle(&mut self) {
        while let Some(event) = self.receiver.poll_event() {
            match event {
                Event::Move(PageMove { page, change, .. }) => {
                    let (from, to) = match change {
                        FileChange::Rename { from, to } => (from, Some(to)),
                        FileChange::Remove(from) => (from, None),
                        FileChange::RemoveCopy(_) => panic!("there are no copies"),
                    };
                    assert_eq!(self.disk.remove(&page), Some(from));
                    self.disk.extend(to.map(|to| (page, to)));
                    let cached = self.disk.iter().filter(|&(_, &at)| at == Location::Cache);
                    let cached: u64 = cached.map(|(page, _)| u64::from(page.len)).sum();
                    assert!(cached <= self.receiver.cache_size());
                }
                Event::Answer(id, answer) => {
                    if let Answer::Ready(file) | Answer::Stale(file) = &answer {
                        assert!(file.pages.iter().all(|page| self.disk.contains_key(page)));
                    }
                    assert_eq!(self.answers.insert(id, answer), None);
                }
                _ => {}
            }
        }
    }

    fn hear_directory(&mut self, objects: std::ops::Range<usize>) {
        for (kind, object) in directory(self.version)
            .into_iter()
            .take(objects.end)
            .skip(objects.start)
        {
            self.receiver.handle_decoded(
                key(kind, ObjectRef::of(&object)),
                Decoded::Directory(object),
            );
            self.settle();
        }
    }

    fn hear_pages(&mut self, count: u32) {
        for _ in 0..count {
            let page = page(self.slot % PAGES, self.version);
            self.slot += 1;
            self.receiver.stock.on_position(
                Version(self.version).edition(),
                AirTime(500 * u64::from(self.slot)),
            );
            self.settle();
            if self.receiver.handle_page(key(Kind::Page, page), page) {
                assert_eq!(self.disk.insert(page, Location::Spool), None);
                self.receiver.handle_stored(page, true);
                self.settle();
            }
        }
    }

    fn ask(&mut self, name: &str) -> RequestId {
        let id = self.receiver.handle_request(path(name));
        self.settle();
        id
    }

    fn close(&mut self, id: RequestId) {
        self.receiver.close_request(id);
        self.settle();
    }

    fn is_ready(&self, id: RequestId) -> bool {
        matches!(
            self.answers.get(&id),
            Some(Answer::Ready(_) | Answer::Stale(_))
        )
    }
}

#[test]
fn a_page_heard_before_the_directory_answers_as_soon_as_the_lookup_shards_come() {
    let mut client = Client::new(PolicyKind::named("lru").unwrap(), 0);
    let [file, folder, absent] = ["f2", "d", "nothing"].map(|name| client.ask(name));
    client.hear_pages(3);
    assert!(client.answers.is_empty());
    client.hear_directory(0..3);
    assert!(client.is_ready(file) && client.receiver.directories().complete().is_none());
    assert_eq!(
        (&client.answers[&folder], &client.answers[&absent]),
        (&Answer::Folder, &Answer::NotFound)
    );
}

#[test]
fn a_site_that_fits_is_all_hits_after_one_cycle() {
    let mut client = Client::tuned(1 << 20);
    client.hear_pages(PAGES);
    assert!(
        FILES
            .map(|name| client.ask(name))
            .iter()
            .all(|&id| client.is_ready(id))
    );
}

#[test]
fn embedded_files_are_caught_for_the_browser_even_without_a_cache() {
    let mut client = Client::tuned(0);
    client.hear_pages(1);
    let document = client.ask("f0");
    client.hear_pages(PAGES);
    assert!(client.is_ready(document));
    client.close(document);
    let picture = client.ask("f1");
    assert!(client.is_ready(picture));
    client.close(picture);
    client.hear_pages(3);
    assert!(client.disk.is_empty());
}

#[test]
fn a_file_larger_than_the_cache_passes_through_the_spool_and_evicts_nothing() {
    let mut client = Client::tuned(500);
    let small = client.ask("f3");
    client.hear_pages(6);
    client.close(small);
    let large = client.ask("large");
    client.hear_pages(PAGES);
    assert!(client.is_ready(large));
    client.close(large);
    assert_eq!(client.disk.get(&page(3, 1)), Some(&Location::Cache));
}

#[test]
fn a_waiting_request_gets_every_piece_from_the_new_version() {
    let mut client = Client::tuned(0);
    let large = client.ask("large");
    client.hear_pages(6);
    (client.version, client.slot) = (2, 0);
    client.hear_directory(0..9);
    client.hear_pages(PAGES);
    let Answer::Ready(located) = &client.answers[&large] else {
        panic!("no file")
    };
    assert_eq!(located.pages, [5, 6, 7].map(|number| page(number, 2)));
    client.version = 1;
    client.hear_directory(0..9);
    assert_eq!(
        client
            .receiver
            .directories()
            .complete()
            .unwrap()
            .root()
            .version(),
        Version(2)
    );
}

#[test]
fn a_changed_file_is_served_as_it_was_until_all_of_the_new_one_has_come() {
    let mut client = Client::tuned(1 << 20);
    client.hear_pages(PAGES);
    for version in [2, 3] {
        (client.version, client.slot) = (version, 0);
        client.hear_directory(0..9);
    }
    client.hear_pages(6);
    let mut answer = |name, pages| {
        client.hear_pages(pages);
        let id = client.ask(name);
        client.close(id);
        client.answers.remove(&id).unwrap()
    };
    assert!(
        matches!(answer("large", 0), Answer::Stale(old) if old.pages == [5, 6, 7].map(|number| page(number, 1)))
    );
    assert!(matches!(answer("f1", 0), Answer::Ready(new) if new.pages == [page(1, 3)]));
    assert!(matches!(answer("large", 2), Answer::Ready(new) if new.pages[2] == page(7, 3)));
    assert_eq!(
        (client.disk.len(), client.receiver.stale.directories().len()),
        (8, 0)
    );
}

#[test]
fn the_estimate_covers_what_a_page_embeds_and_an_airing_joined_halfway() {
    let mut client = Client::tuned(0);
    let document = client.ask("f0");
    assert_eq!(client.receiver.estimate(document, true).remaining, None);
    // At 100 bytes a second, page 0 airs for 5 s in every 40 s, and page 1 after it.
    client
        .receiver
        .stock
        .on_position(Version(1).edition(), AirTime(200));
    let seconds = |with_embeds| {
        client
            .receiver
            .estimate(document, with_embeds)
            .remaining
            .unwrap()
            .as_secs()
    };
    assert_eq!(
        (
            seconds(false),
            client.receiver.estimate(document, true).missing
        ),
        (40, 2)
    );
    let picture = client.ask("f1");
    assert_eq!(
        client
            .receiver
            .estimate(picture, true)
            .remaining
            .unwrap()
            .as_secs(),
        8
    );
}

#[test]
fn the_estimate_grows_with_the_airings_that_a_page_has_missed() {
    let mut client = Client::tuned(0);
    let edition = Version(1).edition();
    client.receiver.stock.on_position(edition, AirTime(0));
    let request = client.ask("f1");
    // Page 1 airs from 5 s to 10 s of every 40 s, and none of it arrives.
    let mut at_start_of_cycle = |cycle: u64| {
        client
            .receiver
            .stock
            .on_position(edition, AirTime(4000 * cycle));
        let estimate = client.receiver.estimate(request, false);
        (
            estimate.missed_airings,
            estimate.remaining.unwrap().as_secs(),
        )
    };
    assert_eq!(at_start_of_cycle(0), (0, 10));
    assert_eq!(at_start_of_cycle(1), (1, 10));
    assert_eq!(at_start_of_cycle(2), (2, 50));
    assert_eq!(at_start_of_cycle(5), (5, 170));
}

#[test]
fn a_cached_page_that_was_cut_short_does_not_keep_out_the_whole_one() {
    let mut client = Client::new(PolicyKind::named("lru").unwrap(), 1000);
    let cut_short = ObjectRef {
        len: 7,
        ..page(2, 1)
    };
    client.disk.insert(cut_short, Location::Cache);
    client
        .receiver
        .restore_page(cut_short, Location::Cache, Survived::Synced);
    let file = client.ask("f2");
    client.hear_directory(0..9);
    assert!(!client.is_ready(file));
    client.hear_pages(PAGES);
    assert!(client.is_ready(file));
}

#[test]
fn stray_symbols_of_a_superseded_page_are_obsolete_once_the_new_directory_is_in_use() {
    let mut client = Client::tuned(0);
    client.version = 2;
    client.hear_pages(1);
    let obsolete = |client: &Client| {
        [1, 2].map(|version| {
            client
                .receiver
                .stock
                .is_obsolete(key(Kind::Page, page(1, version)))
        })
    };
    assert_eq!(obsolete(&client), [false, false]);
    client.hear_directory(0..9);
    assert_eq!(obsolete(&client), [true, false]);
}

#[test]
fn a_file_too_large_for_the_spool_is_refused_at_once() {
    let mut client = Client::with_spool(PolicyKind::ALL[0], 0, 1000);
    client.hear_directory(0..9);
    let large = client.ask("large");
    assert_eq!(client.answers[&large], Answer::NoRoom);
}

#[test]
fn a_listed_page_cut_into_more_symbols_than_it_airs_in_is_not_vouched_for() {
    let client = Client::tuned(0);
    let current = client.receiver.directories().current().unwrap();
    let cut = |size| ObjectKey {
        shape: Shape::new(100, size).unwrap(),
        ..key(Kind::Page, page(0, 1))
    };
    assert_eq!(
        [50, 1].map(|size| current.could_air(cut(size))),
        [true, false]
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn in_any_history_the_cache_fits_requests_are_answered_and_the_spool_empties(
        policy in 0..PolicyKind::ALL.len(),
        cache_size in 0u64..2500,
        steps in prop::collection::vec((0..9, 0usize..6), 0..60),
    ) {
        let mut client = Client::new(PolicyKind::ALL[policy], cache_size);
        let mut open = Vec::new();
        for (step, choice) in steps {
            match step {
                0..3 => open.push(client.ask(FILES[choice])),
                3 if choice < open.len() => client.close(open.remove(choice)),
                4 => client.hear_directory(choice % 2..choice),
                5 if choice == 0 => (client.version, client.slot) = (client.version + 1, 0),
                6 => {
                    client.receiver.stock.lose(page(choice as u32 + 2, client.version));
                    client.settle();
                }
                _ => client.hear_pages(choice as u32),
            }
        }
        client.hear_directory(0..9);
        client.hear_pages(2 * PAGES);
        for id in open {
            prop_assert!(client.is_ready(id));
            client.close(id);
        }
        client.hear_pages(2 * PAGES);
        prop_assert_eq!(client.receiver.spool_bytes(), 0);
        let spooled = client.disk.values().filter(|&&room| room == Location::Spool).count();
        prop_assert_eq!(spooled, 0);
    }
}
