//! The daemons' sender and receiver, joined in virtual time. Only the symbols' bytes are left out.

use std::collections::HashMap;
use std::time::Duration;

use bdisk_protocol::PublicKey;
use bdisk_protocol::packet::{Kind, ObjectKey};
use bdisk_receiver::{Answer, Decoded, Event, Receiver, ReceiverSettings, RequestId, SymbolStore};
use bdisk_server::{Burst, Run};

use super::link::Link;
use super::server::Server;

/// The receiver is told the time once in so many steps.
const STEPS_PER_TICK: u64 = 256;

/// Stands for the symbols: on a link that sends objects' own bytes, whether those have all come.
pub(super) struct SymbolCounts(Option<HashMap<ObjectKey, u32>>);

impl SymbolStore for SymbolCounts {
    /// Its place in the airing.
    type Symbol<'a> = u32;

    fn add<'a>(
        &mut self,
        object: ObjectKey,
        mut symbols: impl ExactSizeIterator<Item = Self::Symbol<'a>>,
    ) -> u32 {
        let count = symbols.len() as u32;
        if let Some(in_order) = &mut self.0 {
            let in_order = in_order.entry(object).or_default();
            *in_order += count * u32::from(symbols.next() == Some(*in_order));
        }
        count
    }

    fn spill(&mut self, _: ObjectKey) -> bool {
        true
    }

    fn trim(&mut self, _: ObjectKey, _: u32) -> bool {
        true
    }

    fn discard(&mut self, object: ObjectKey) {
        self.0.as_mut().map(|in_order| in_order.remove(&object));
    }
}

pub(super) struct Simulation<'a, 'b, 'c> {
    pub(super) server: &'a mut Server<'b, 'c>,
    key: PublicKey,
    link: Link,
    pub(super) receiver: Receiver<SymbolCounts>,
    /// What is left of the sender's last run.
    rest: Option<Run>,
    joined_at: u64,
    bytes_per_second: f64,
    steps: u64,
}

impl<'a, 'b, 'c> Simulation<'a, 'b, 'c> {
    /// A cold client that joins when `phase`, from 0 to 1, of the first cycle has gone by.
    pub(super) fn new(
        server: &'a mut Server<'b, 'c>,
        settings: ReceiverSettings,
        link: Link,
        phase: f64,
    ) -> Self {
        server.restart(phase);
        let (rate, key) = (server.sender.edition().rate(), server.key.public());
        let symbols = SymbolCounts(rate.is_too_fast_to_decode().then(HashMap::new));
        Simulation {
            joined_at: server.sent(),
            receiver: Receiver::new(settings, &[key], symbols),
            rest: None,
            bytes_per_second: rate.bytes_per_second(),
            steps: 0,
            server,
            key,
            link,
        }
    }

    /// Since the client joined.
    pub(super) fn now(&self) -> Duration {
        let unsent = self.rest.map_or(0, |rest| rest.count * rest.packet_len);
        let bytes = self.server.sent() - u64::from(unsent) - self.joined_at;
        Duration::from_secs_f64(bytes as f64 / self.bytes_per_second)
    }

    /// Lets time pass up to the next packet that could complete an object, or less. The packets
    /// that it gives have not reached the client yet.
    pub(super) fn advance(&mut self) -> anyhow::Result<Run> {
        if self.rest.is_none() {
            self.server.update(self.now())?;
        }
        loop {
            match self.rest.take().map_or_else(
                || self.server.sender.next_burst(u64::MAX, u32::MAX),
                Burst::Symbols,
            ) {
                Burst::Beacon if self.link.pass(1) == 0 => {}
                Burst::Beacon => self.receiver.handle_beacon(
                    self.server.sender.header(),
                    self.key,
                    self.server.sender.edition().version(),
                ),
                Burst::Symbols(mut run) => {
                    let lacking = (run.count > 1)
                        .then(|| self.receiver.lacking(run.key))
                        .flatten();
                    self.rest = lacking
                        .filter(|&lacking| lacking < run.count)
                        .map(|lacking| run.split_off(lacking));
                    return Ok(run);
                }
            }
        }
    }

    /// Those that the link loses are taken to be the first.
    pub(super) fn hear(&mut self, run: Run) {
        let (arrived, end) = (self.link.pass(run.count), run.first + run.count);
        self.receiver
            .handle_symbols(run.header(run.count), run.key, end - arrived..end);
        self.steps += 1;
        if self.steps.is_multiple_of(STEPS_PER_TICK) {
            self.receiver.handle_time(self.now());
        }
    }

    /// Does what the receiver asks, up to its next answer. `run` is the last that it has heard.
    pub(super) fn next_answer(&mut self, run: Run) -> Option<(RequestId, Answer)> {
        loop {
            match self.receiver.poll_event()? {
                Event::Answer(id, answer) => return Some((id, answer)),
                Event::Decode(object) => self.decode(object, run),
                Event::Rebuild(rebuild) => {
                    let is_kept = self.receiver.keeps_rebuilt(&rebuild);
                    self.receiver.handle_rebuilt(&rebuild, is_kept);
                }
                _ => {}
            }
        }
    }

    fn decode(&mut self, object: ObjectKey, run: Run) {
        let in_order = self
            .receiver
            .symbols
            .0
            .as_ref()
            .and_then(|counts| counts.get(&object));
        if in_order.is_none_or(|&count| count < object.shape.source_symbols())
            && !self.link.decodes()
        {
            self.receiver.handle_decoded(object, Decoded::TooFew);
        } else if object.kind != Kind::Page {
            let decoded = self
                .server
                .load(run.object)
                .map_or(Decoded::Skipped, Decoded::Directory);
            self.receiver.handle_decoded(object, decoded);
        } else {
            self.receiver.handle_decoded(object, Decoded::Page);
            if self.receiver.handle_page(object, run.object) {
                self.receiver.handle_stored(run.object, true);
            }
        }
    }
}
