//! From datagrams to whole objects.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use bdisk_daemon::log::Throttle;
use bdisk_daemon::units::show_size;
use bdisk_protocol::directory::{Edition, Root, Version};
use bdisk_protocol::packet::{Kind, ObjectKey, Symbol};
use bdisk_protocol::{AirTime, ObjectId, Secret};
use tracing::{info, warn};

use super::intake::Job;
use crate::assemble::{Assembler, Interest, SymbolPile};
use crate::desk::Desk;
use crate::library::Library;
use crate::metrics::{REJECTION_REASONS, reason_of};
use crate::tune::{Rejected, Tuner};

/// Symbols of one object that follow one another. The desk is asked once for all of them.
struct Run {
    object: ObjectKey,
    is_wanted: bool,
    new: u32,
    lacking: u32,
}

pub(crate) struct Sorter {
    library: Arc<Library>,
    secret: Option<Secret>,
    tuner: Tuner,
    assembler: Assembler,
    pile: SymbolPile,
    run: Option<Run>,
    /// Heard, and not yet told to the desk.
    position: Option<(Edition, AirTime)>,
    /// Pages that the intake has not finished with.
    handed_over: VecDeque<(ObjectKey, Weak<()>)>,
    throttles: [Throttle; REJECTION_REASONS.len()],
}

impl Sorter {
    pub(crate) fn new(
        library: Arc<Library>,
        secret: Option<Secret>,
        tuner: Tuner,
        spool_size: u64,
    ) -> Sorter {
        Sorter {
            assembler: Assembler::new(spool_size),
            pile: SymbolPile::new(library.store.spool().into()),
            run: None,
            position: None,
            handed_over: VecDeque::new(),
            throttles: Default::default(),
            library,
            secret,
            tuner,
        }
    }

    /// Gives the edition of the last packet that came from the trusted server.
    pub(crate) fn sort<'a>(
        &mut self,
        datagrams: impl Iterator<Item = &'a mut [u8]>,
        hand_over: &mut impl FnMut(Job),
    ) -> Option<Edition> {
        let (mut received, mut lost, mut edition) = (0, 0, None);
        for datagram in datagrams {
            received += 1;
            let packet = match &self.secret {
                Some(secret) => secret.open(datagram),
                None => Ok(&*datagram),
            };
            match packet
                .map_err(Rejected::from)
                .and_then(|packet| self.tuner.hear(packet))
            {
                Ok(heard) => {
                    if self.run.as_ref().map(|run| run.object)
                        != heard.symbol.map(|symbol| symbol.object)
                    {
                        self.end_run(hand_over);
                    }
                    (lost, edition) = (lost + heard.lost, Some(heard.edition));
                    self.position = heard
                        .position
                        .map(|at| (heard.edition, at))
                        .or(self.position);
                    heard
                        .symbol
                        .into_iter()
                        .for_each(|symbol| self.add(symbol, hand_over));
                }
                Err(rejected) => self.reject(&rejected),
            }
        }
        self.end_run(hand_over);
        self.library.metrics.packets_received.inc_by(received);
        self.library.metrics.packets_lost.inc_by(lost);
        self.tuner
            .announced()
            .into_iter()
            .for_each(|version| self.announce(version));
        if let Some(key) = self.tuner.take_newly_trusted() {
            info!("trusting the first key heard, {key}");
            hand_over(Job::Key(key));
        }
        edition
    }

    /// Notes that packets were passed over on purpose.
    pub(super) fn on_gap(&mut self) {
        self.library
            .metrics
            .packets_lost
            .inc_by(self.tuner.on_gap());
    }

    /// Call it now and then.
    pub(crate) fn sweep(&mut self) {
        self.forget_obsolete();
        self.assembler.sweep(&mut self.pile, |object| {
            self.library.with_desk(|desk| desk.interest(object))
        });
    }

    fn add(&mut self, symbol: Symbol, hand_over: &mut impl FnMut(Job)) {
        let mut run = self
            .run
            .take()
            .unwrap_or_else(|| self.begin_run(symbol.object));
        run.new += u32::from(run.is_wanted && self.pile.push(symbol));
        let may_be_whole = run.new >= run.lacking;
        self.run = Some(run);
        if may_be_whole {
            self.end_run(hand_over);
        }
    }

    fn begin_run(&mut self, object: ObjectKey) -> Run {
        self.handed_over.retain(|(_, job)| job.strong_count() > 0);
        let is_handed_over = self.handed_over.iter().any(|(page, _)| *page == object);
        // On a fast link an airing is over too soon for a request to come in the middle of it.
        let wants = |desk: &mut Desk| match desk.size_and_rate() {
            Some((_, rate)) if rate.is_too_fast_to_decode() => {
                desk.interest(object) != Interest::None
            }
            _ => desk.listens_to(object),
        };
        Run {
            object,
            is_wanted: !is_handed_over && self.with_desk(wants),
            new: 0,
            lacking: self.assembler.lacking(object).max(1),
        }
    }

    fn end_run(&mut self, hand_over: &mut impl FnMut(Job)) {
        if self.position.is_some() {
            self.with_desk(|_| ());
        }
        let Some(Run {
            object,
            new: count @ 1..,
            ..
        }) = self.run.take()
        else {
            return;
        };
        let interest = |object| self.library.with_desk(|desk| desk.interest(object));
        if self.assembler.add(object, count, &mut self.pile, interest)
            && let Some(bytes) = self.pile.decode(object)
        {
            self.assembler.forget(object, &mut self.pile);
            match self.finish(object, bytes) {
                Ok(job) => job.into_iter().for_each(hand_over),
                Err(rejected) => self.reject(&rejected),
            }
        }
    }

    fn finish(&mut self, object: ObjectKey, bytes: Vec<u8>) -> Result<Option<Job>, Rejected> {
        if object.kind == Kind::Page {
            let token = Arc::new(());
            self.handed_over.push_back((object, Arc::downgrade(&token)));
            return Ok(Some(Job::Page {
                tag: object.tag,
                bytes,
                token,
            }));
        }
        if ObjectId::of(&bytes).tag() != object.tag {
            return Err(Rejected::Hash);
        }
        let before = self.with_desk(|desk| desk.version());
        if object.kind == Kind::Root {
            let root = Root::verify(bytes)?;
            let version = root.version();
            self.tuner.admit(root.key())?;
            self.with_desk(|desk| desk.on_root(root))?;
            self.announce(version);
        } else {
            self.with_desk(|desk| desk.on_shard(bytes))?;
        }
        let (current, former) = self.with_desk(|desk| {
            (
                desk.complete_directory().cloned(),
                desk.former_directories(),
            )
        });
        let Some(current) = current.filter(|current| Some(current.root().version()) != before)
        else {
            return Ok(None);
        };
        self.forget_obsolete();
        let root = current.root();
        self.library
            .metrics
            .directory_version
            .set(root.version().0 as i64);
        info!(
            "directory {} is complete: {} files, {}",
            root.version(),
            root.file_count(),
            show_size(root.site_bytes())
        );
        Ok(Some(Job::Directory { current, former }))
    }

    /// Every update leaves stray symbols behind, which would otherwise stay until memory runs short.
    fn forget_obsolete(&mut self) {
        self.library.with_desk(|desk| {
            self.assembler
                .forget_all(&mut self.pile, |object| desk.is_obsolete(object))
        });
    }

    fn announce(&self, version: Version) {
        let announced = &self.library.metrics.announced_version;
        announced.set(announced.get().max(version.0 as i64));
    }

    fn with_desk<T>(&mut self, act: impl FnOnce(&mut Desk) -> T) -> T {
        let position = self.position.take();
        self.library.with_desk(|desk| {
            position
                .into_iter()
                .for_each(|(edition, position)| desk.on_position(edition, position));
            act(desk)
        })
    }

    fn reject(&mut self, rejected: &Rejected) {
        self.library.metrics.packets_rejected[reason_of(rejected)].inc();
        // A foreign server's beacons say more than its other packets.
        if *rejected != Rejected::Channel && self.throttles[reason_of(rejected)].allows() {
            warn!("{rejected}");
        }
    }
}
