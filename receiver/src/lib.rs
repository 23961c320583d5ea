//! The logic of a bdisk receiver, as one state machine with no socket, file, thread or clock.
//!
//! A server repeats a site as *pages*, each with several small files or one piece of a large one. A signed *directory*
//! says which file is in which page, and when each page airs. The [`Receiver`] takes packets, requests and the time. Its
//! [`Event`]s say what to decode, which pages to keep where, and how to answer. The bytes of pages stay with the caller.
//!
//! Pages lie in one of two places, each of a fixed size. The *cache* has those that a policy chooses. The *spool* has
//! those that are held for another reason: a request, a reader's wish, or an update that is under way.
//!
//! # Receiving a site into memory
//!
//! ```
//! use std::collections::HashMap;
//!
//! use bdisk_protocol::packet::Kind;
//! use bdisk_protocol::{ObjectRef, SitePath, page::Page};
//! use bdisk_receiver::{Answer, Decoded, Event, FileChange, Receiver, ReceiverSettings, SymbolBuffers, parse};
//! use bdisk_strategy::policy::PolicyKind;
//!
//! # let folder = tempfile::tempdir()?;
//! # std::fs::write(folder.path().join("index.html"), "Hello")?;
//! # let (site, state) = (folder.path().as_os_str(), folder.path().join(".state"));
//! # let call = ["bdserve".as_ref(), "--pages".as_ref(), site, "--state-dir".as_ref(), state.as_os_str()];
//! # let mut server = bdisk_server::InlineServer::open(call, None)?;
//! # server.update(std::time::SystemTime::now(), &mut rand::rng())?;
//! # let datagrams = (0..200).flat_map(|_| Vec::from_iter(server.send().map(Vec::from)));
//! let settings = ReceiverSettings { policy: PolicyKind::ALL[0], cache_size: 1 << 20, spool_size: 1 << 20 };
//! let mut receiver = Receiver::new(settings, &[], SymbolBuffers::default());
//! let mut pages: HashMap<ObjectRef, Vec<u8>> = HashMap::new();
//! let path = SitePath::new("index.html")?;
//! let mut front_page = None;
//! receiver.handle_request(path.clone());
//!
//! for mut datagram in datagrams {
//!     receiver.handle_packets(&[parse(&mut datagram, None)]);
//!     while let Some(event) = receiver.poll_event() {
//!         match event {
//!             Event::Decode(object) => match receiver.symbols.encoded(object).and_then(|all| all.decode(&[])) {
//!                 None => receiver.handle_decoded(object, Decoded::TooFew),
//!                 Some(bytes) if object.kind == Kind::Page => {
//!                     let page = ObjectRef::of(&bytes);
//!                     receiver.handle_decoded(object, Decoded::Page);
//!                     if receiver.handle_page(object, page) {
//!                         pages.insert(page, bytes);
//!                         receiver.handle_stored(page, true);
//!                     }
//!                 }
//!                 Some(bytes) => receiver.handle_decoded(object, Decoded::Directory(bytes)),
//!             },
//!             Event::Move(removal) if matches!(removal.change, FileChange::Remove(_)) => {
//!                 pages.remove(&removal.page);
//!             }
//!             // This caller applies no patches, so changed pages come whole.
//!             Event::Rebuild(rebuild) => receiver.handle_rebuilt(&rebuild, false),
//!             Event::Answer(request, Answer::Ready(file)) => {
//!                 let page = Page::unpack(pages[&file.pages[0]].clone())?;
//!                 front_page = page.get(&path).map(|(_, bytes)| bytes);
//!                 receiver.close_request(request);
//!             }
//!             _ => {}
//!         }
//!     }
//! }
//! assert_eq!(front_page.as_deref(), Some(&b"Hello"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # The modules
//!
//! Each uses only those in the rows below it.
//!
//! | module | job |
//! | --- | --- |
//! | `receiver`, `event` | the calls and the events |
//! | `requests` | requests and wishes |
//! | `update` | old versions and patches |
//! | `stock` | keeps the directories, the cache and the ledger in step, and says which objects are wanted |
//! | `cache`, `air` | the policy; whose packets count |
//! | `holds`, `directory`, `assemble` | the ledger of the spool; the directories; from symbols to objects |

#![forbid(unsafe_code)]

mod air;
mod assemble;
mod cache;
#[doc(hidden)]
pub mod compat;
mod directory;
mod event;
mod holds;
mod receiver;
mod rejected;
mod requests;
mod settings;
mod stock;
mod update;

pub use air::{LossCounter, Parsed, Signal, parse};
pub use assemble::{Encoded, Interest, SpillChange, SymbolBuffers, SymbolStore};
pub use cache::RequestHistory;
pub use directory::{CurrentDirectory, Directories};
pub use event::Event;
pub use holds::{FileChange, LocalCopy, Location, PageFiles, PageMove, RequestId};
pub use receiver::{Decoded, Receiver, Saved, Survived, SyncTicket};
pub use rejected::Rejected;
pub use requests::{
    Answer, ArrivedWish, Availability, ByteRange, Extent, GrantedWish, Standing, WaitEstimate,
    Wanted, WishRefusal, WishState,
};
pub use settings::ReceiverSettings;
pub use update::{MAX_SUPERSEDED, Rebuild};
