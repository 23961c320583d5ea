//! Everything that this crate has exported, used as a program written against it would.
#![allow(deprecated)]

use std::collections::BTreeSet;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use bdisk_client::{
    Answer, Assembler, DEFAULT_SPOOL_SIZE, Decoded, Desk, DeskSettings, Event, Fetch, Fetched,
    InlineClient, Interest, Node, PageMove, Pile, Rebuild, Receiver, ReceiverSettings, Rejected,
    RequestId, SymbolStore, Ticket,
};
use bdisk_protocol::directory::{
    Contents, Directory, FileRecord, Located, PagePlan, Place, Program, Version, Weight,
};
use bdisk_protocol::fountain::{Shape, SymbolId};
use bdisk_protocol::packet::{self, BadPacket, Header, Kind, ObjectKey, Symbol};
use bdisk_protocol::page::{Entry, Page};
use bdisk_protocol::{
    AirTime, BadObject, Compression, ObjectRef, PageNo, PublicKey, Rate, Secret, SecretKey,
    SitePath,
};
use bdisk_strategy::policy::PolicyKind;

const VERSION: Version = Version(7);
const CONTENT: &[u8] = b"the only file";
const SETTINGS: DeskSettings = ReceiverSettings {
    policy: PolicyKind::ALL[0],
    cache_size: 1 << 20,
    spool_size: 1 << 20,
};

fn path(name: &str) -> SitePath {
    SitePath::new(name).unwrap()
}

/// Each object is one symbol long.
fn key_of(kind: Kind, bytes: &[u8]) -> ObjectKey {
    let object = ObjectRef::of(bytes);
    ObjectKey {
        kind,
        tag: object.id.tag(),
        shape: Shape::new(object.len, object.len as u16).unwrap(),
    }
}

/// A site with one file, `docs/index.html`.
struct Broadcast {
    key: SecretKey,
    /// The root, and then the shards.
    directory: Vec<(Kind, Vec<u8>)>,
    page: Vec<u8>,
}

impl Broadcast {
    fn new() -> Broadcast {
        let entry = Entry {
            path: path("docs/index.html"),
            offset: 0,
            len: CONTENT.len() as u32,
            modified: 0,
            media_type: "text/html".into(),
        };
        let page = Page::pack(&[entry], CONTENT, Compression::None).unwrap();
        let program = Program {
            page_rate: Rate::from_bits_per_second(8000).unwrap(),
            pages: vec![PagePlan {
                air_length: 500,
                weight: Weight::from_share(1.0),
                parent: None,
            }],
            prelude: Vec::new(),
            cycle: vec![PageNo(0)],
        };
        let contents = Contents {
            listed: &[],
            files: &[FileRecord {
                path: path("docs/index.html"),
                place: Place::Whole(PageNo(0)),
                embeds: Vec::new(),
            }],
            site_bytes: CONTENT.len() as u64,
            pages: &[Some(ObjectRef::of(&page))],
            program: &program,
        };
        let key = SecretKey::from_seed([1; 32]);
        let published = contents.publish(&key, VERSION).unwrap();
        let shards = published
            .lookup_shards
            .into_iter()
            .chain(published.program_shards);
        let mut directory = vec![(Kind::Root, published.root)];
        directory.extend(shards.map(|shard| (Kind::Shard, shard)));
        Broadcast {
            key,
            directory,
            page,
        }
    }

    fn objects(&self) -> Vec<(Kind, Vec<u8>)> {
        let mut objects = self.directory.clone();
        objects.push((Kind::Page, self.page.clone()));
        objects
    }

    fn header(&self, sequence: u32) -> Header {
        Header {
            channel: self.key.public().channel(),
            sequence,
            edition: VERSION.edition(),
            position: AirTime(0),
        }
    }
}

#[test]
fn a_desk_answers_requests_from_whole_objects() {
    let broadcast = Broadcast::new();
    let page = key_of(Kind::Page, &broadcast.page);
    let mut desk = Desk::new(SETTINGS);
    let file: Ticket = desk.request(path("docs/index.html"));
    let folder = desk.request(path("docs"));
    let absent = desk.request(path("absent"));
    assert_eq!(desk.take_answers(), []);

    for (kind, object) in broadcast.directory {
        desk.on_directory_object(kind, object);
    }
    desk.on_position(VERSION.edition(), AirTime(0));
    assert_eq!(
        desk.take_answers(),
        [(folder, Answer::Folder), (absent, Answer::NotFound)]
    );
    assert!(desk.listens_to(page));
    assert_eq!(desk.interest(page), Interest::Demand);

    desk.on_page(ObjectRef::of(&broadcast.page));
    let answers: Vec<(RequestId, Answer)> = desk.take_answers();
    let [(ticket, Answer::Ready(located))] = &answers[..] else {
        panic!("{answers:?}");
    };
    assert_eq!(*ticket, file);
    assert_eq!(located.pages, [ObjectRef::of(&broadcast.page)]);
    desk.close(file);
    assert!(!desk.listens_to(page));
}

/// Notes what the assembler tells it to do.
#[derive(Default)]
struct NotingPile {
    spilled: Vec<ObjectKey>,
    discarded: Vec<ObjectKey>,
}

impl Pile for NotingPile {
    fn spill(&mut self, object: ObjectKey) -> bool {
        self.spilled.push(object);
        true
    }

    fn discard(&mut self, object: ObjectKey) {
        self.discarded.push(object);
    }
}

/// A page of a thousand symbols, of a thousand bytes each.
fn large_page(number: u8) -> ObjectKey {
    ObjectKey {
        shape: Shape::new(1_000_000, 1000).unwrap(),
        ..key_of(Kind::Page, &[number])
    }
}

#[test]
fn an_assembler_says_when_an_object_has_enough_symbols() {
    let mut assembler = Assembler::new(1 << 30);
    let mut pile = NotingPile::default();
    let page = large_page(0);
    assert!(!assembler.add(page, 999, &mut pile, |_| Interest::Demand));
    assert_eq!(assembler.lacking(page), 1);
    assert!(assembler.add(page, 1, &mut pile, |_| Interest::Demand));
    // If decoding fails, each further symbol is worth another try.
    assert!(assembler.add(page, 1, &mut pile, |_| Interest::Demand));
    assembler.forget(page, &mut pile);
    assert_eq!(pile.discarded, [page]);
    assert_eq!(assembler.lacking(page), 1000);
}

#[test]
fn an_assembler_spills_wanted_pages_to_its_pile_and_sweeps_them_when_they_are_not() {
    let mut assembler = Assembler::new(1 << 30);
    let mut pile = NotingPile::default();
    for number in 0..40 {
        assembler.add(large_page(number), 900, &mut pile, |_| Interest::Demand);
    }
    assert!(!pile.spilled.is_empty() && pile.discarded.is_empty());
    assembler.sweep(&mut pile, |_| Interest::None);
    assert!(
        pile.spilled
            .iter()
            .all(|page| pile.discarded.contains(page))
    );
}

#[test]
fn a_node_serves_a_file_from_datagrams() {
    let broadcast = Broadcast::new();
    let folder = tempfile::tempdir().unwrap();
    let state = folder.path().to_str().unwrap();
    let key = broadcast.key.public().to_string();
    let arguments = [
        "bdclient",
        "--state-dir",
        state,
        "--trust",
        &key,
        "--spool-size",
        DEFAULT_SPOOL_SIZE,
    ];
    let mut node: InlineClient = Node::open(arguments, None::<Secret>).unwrap();
    let mut fetch: Fetch = node.ask(path("docs/index.html"));
    assert_eq!(node.poll(&mut fetch).unwrap(), None);

    for (sequence, (kind, bytes)) in (0..).zip(broadcast.objects()) {
        let symbol = Symbol {
            object: key_of(kind, &bytes),
            id: SymbolId::new(0),
            payload: &bytes,
        };
        let mut datagram = Vec::new();
        packet::write_symbol(&mut datagram, broadcast.header(sequence), symbol);
        node.hear(&mut datagram);
    }
    assert!(!node.check_mirror());

    // These take a shared reference.
    let node: &Node = &node;
    node.set_time(Duration::from_secs(1));
    assert_eq!(node.version(), Some(VERSION));
    assert_eq!(
        node.poll(&mut fetch).unwrap(),
        Some(Fetched::Current(CONTENT.into()))
    );
    assert_eq!(
        node.poll(&mut node.ask(path("absent"))).unwrap(),
        Some(Fetched::Absent)
    );
    assert!(node.metrics().contains("bdclient_directory_version 7"));
}

/// Keeps only the ids of symbols. It leaves out `trim`, which has a default.
#[derive(Default)]
struct Ids(BTreeSet<(u64, u32)>);

impl SymbolStore for Ids {
    type Symbol<'a> = u32;

    fn add<'a>(
        &mut self,
        object: ObjectKey,
        ids: impl ExactSizeIterator<Item = Self::Symbol<'a>>,
    ) -> u32 {
        ids.filter(|&id| self.0.insert((object.tag.0, id))).count() as u32
    }

    fn spill(&mut self, _: ObjectKey) -> bool {
        false
    }

    fn discard(&mut self, object: ObjectKey) {
        self.0.retain(|&(tag, _)| tag != object.tag.0);
    }
}

#[test]
fn a_receiver_takes_a_page_from_symbols_to_an_answer() {
    let broadcast = Broadcast::new();
    let key = broadcast.key.public();
    let mut receiver = Receiver::new(SETTINGS, &[key], Ids::default());
    let request: RequestId = receiver.handle_request(path("docs/index.html"));
    receiver.handle_beacon(broadcast.header(0), key, VERSION);
    let mut answers = Vec::new();
    for (sequence, (kind, bytes)) in (1..).zip(broadcast.objects()) {
        let object = key_of(kind, &bytes);
        assert_eq!(receiver.lacking(object), Some(1));
        receiver.handle_symbols(broadcast.header(sequence), object, [0].into_iter());
        assert!(receiver.symbols.0.contains(&(object.tag.0, 0)));
        while let Some(event) = receiver.poll_event() {
            match event {
                Event::Decode(object) if kind == Kind::Page => {
                    receiver.handle_decoded(object, Decoded::Page);
                    assert!(receiver.handle_page(object, ObjectRef::of(&bytes)));
                    receiver.handle_stored(ObjectRef::of(&bytes), true);
                }
                Event::Decode(object) => {
                    receiver.handle_decoded(object, Decoded::Directory(bytes.clone()))
                }
                Event::Answer(id, answer) => answers.push((id, answer)),
                _ => {}
            }
        }
    }
    assert!(
        matches!(answers[..], [(id, Answer::Ready(_))] if id == request),
        "{answers:?}"
    );
    receiver.close_request(request);
    receiver.handle_time(Duration::from_secs(1));
}

/// It is enough that this compiles. The matches with no last arm would break if their enums gained a variant.
#[test]
fn the_other_items_keep_their_types() {
    let _: fn() -> ExitCode = bdisk_client::main;
    let _: fn() -> clap::Command = bdisk_client::command;
    let _: fn(&mut Receiver<Ids>, &Rebuild) -> bool = Receiver::keeps_rebuilt;
    let _: fn(&mut Receiver<Ids>, &Rebuild, bool) = Receiver::handle_rebuilt;
    let _: fn(&mut Ids, ObjectKey, u32) -> bool = SymbolStore::trim;

    let _: fn(Rebuild) -> Event = Event::Rebuild;
    let _: fn(PageMove) -> Event = Event::Move;
    let _: fn(PublicKey) -> Event = Event::KeyTrusted;
    let _: fn(Arc<Directory>) -> Event = Event::DirectoryChanged;
    let _: fn(ObjectRef, Vec<u8>) -> Event = Event::CataloguePart;
    let _: fn(Rejected) -> Event = Event::Rejected;
    let _: fn(Duration) -> Event = Event::SignalBack;
    let _: Event = Event::SignalLost;

    let _: fn(BadPacket) -> Rejected = Rejected::Packet;
    let _: fn(BadObject) -> Rejected = Rejected::Directory;
    let _: fn(BadPacket) -> Rejected = Rejected::from;
    let _: fn(BadObject) -> Rejected = Rejected::from;
    let _: fn(PublicKey) -> Rejected = Rejected::Key;
    let _: fn(Version) -> Rejected = Rejected::Stale;
    let _ = [Rejected::Channel, Rejected::Signature, Rejected::Hash];

    let _ = |answer: Answer| -> Option<Located> {
        match answer {
            Answer::Ready(located) | Answer::Stale(located) => Some(located),
            Answer::Folder | Answer::NotFound | Answer::NoRoom => None,
        }
    };
    let _ = |fetched: Fetched| -> Option<Vec<u8>> {
        match fetched {
            Fetched::Current(bytes) | Fetched::Stale(bytes) => Some(bytes),
            Fetched::Absent => None,
        }
    };
    let _ = |decoded: Decoded| match decoded {
        Decoded::TooFew | Decoded::Skipped | Decoded::Directory(_) | Decoded::Page => {}
    };
    let _ = |interest: Interest| match interest {
        Interest::Demand | Interest::Prefetch | Interest::Unlisted | Interest::None => {}
    };

    fn is_plain_value<T: Copy + Eq + std::fmt::Debug>() {}
    fn is_key<T: Ord + std::hash::Hash>() {}
    fn is_error<T: Clone + Eq + std::error::Error>() {}
    is_plain_value::<PageMove>();
    is_plain_value::<Interest>();
    is_plain_value::<RequestId>();
    is_key::<RequestId>();
    is_error::<Rejected>();
}
