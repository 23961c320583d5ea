//! Counting the connections that each browser has tied up with awaited files.
//!
//! A browser opens six connections to a port, and queues all further requests itself. Once six files are awaited, it
//! cannot even ask for a page that is here. So the awaited requests then take *turns*: one is redirected to its own
//! address, which frees its connection and puts it at the back of the browser's queue.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bdisk_daemon::runtime::lock;
use hyper::http::request::Parts;
use tokio::sync::Notify;

use super::headers::{BrowserId, fingerprint, is_browser, target};
use super::purpose::Purpose;

const CONNECTIONS_OF_A_BROWSER: usize = 6;
/// Firefox opens up to this many more for documents, and then goes on using them for anything.
const MAX_SPARE_CONNECTIONS: usize = 3;
/// A response that has begun cannot give up its connection, so only this many may begin before their files are whole.
const MAX_STREAMS: usize = 4;
/// Safari follows 16 redirects and other browsers 20. Two are left for the site's own and for a side port.
const MAX_TURNS: u32 = 14;
/// A request keeps this many turns from being hurried, so that they are still there late in its wait.
const RESERVED_TURNS: u32 = 4;
/// How long a browser takes to queue the parts of a document that it has been sent.
const TIME_TO_QUEUE_PARTS: Duration = Duration::from_millis(250);
/// Turns come no closer than this, unless a hit has hurried them.
const MIN_GAP: Duration = Duration::from_millis(500);
/// A browser's turns are remembered this long after its last awaited request, since more may be in its queue.
const MEMORY: Duration = Duration::from_secs(60);
const MAX_BROWSERS: usize = 4096;
/// Further requests of one browser take no turns.
const MAX_TURN_TAKERS: usize = 256;

/// The turns that one request has taken.
struct Turns {
    count: u32,
    first_asked: Instant,
    /// Whether the request has been sent away, and has not come back yet.
    is_away: bool,
}

/// One browser's connections to one port.
struct Pool {
    /// Those on which a request waits for its response to begin.
    waiting: usize,
    /// Those on which a response has begun, and waits for the rest of its file.
    streams: usize,
    /// By the fingerprint of each request's target.
    turns: HashMap<u64, Turns>,
    last_turn: Instant,
    last_used: Instant,
    /// How many turns need not wait for their gap, and from when. A hit shows that more may be queued behind it.
    hurried: usize,
    hurried_from: Instant,
    /// How many more requests must join the last turn. A browser's queue moves only when fewer than six connections
    /// are in use, and the request that was sent away is back within milliseconds.
    joining: usize,
    /// Wakes the waiting requests when some are to join a turn.
    call: Arc<Notify>,
}

impl Pool {
    fn new(now: Instant) -> Pool {
        Pool {
            waiting: 0,
            streams: 0,
            turns: HashMap::new(),
            last_turn: now,
            last_used: now,
            hurried: 0,
            hurried_from: now,
            joining: 0,
            call: Arc::default(),
        }
    }

    fn tied_up(&self) -> usize {
        self.waiting + self.streams
    }

    /// Counts a request that has to wait, and says when it was first made.
    fn on_waiting(&mut self, target: u64, now: Instant) -> Instant {
        self.waiting += 1;
        if self.turns.len() >= MAX_TURN_TAKERS && !self.turns.contains_key(&target) {
            return now;
        }
        let turns = self.turns.entry(target).or_insert(Turns {
            count: 0,
            first_asked: now,
            is_away: false,
        });
        turns.is_away = false;
        turns.first_asked
    }

    fn on_wait_ended(&mut self, target: u64, now: Instant) {
        self.waiting -= 1;
        self.last_used = now;
        if self.turns.get(&target).is_some_and(|turns| !turns.is_away) {
            self.turns.remove(&target);
        }
    }

    fn on_hit(&mut self, target: u64, purpose: Purpose, now: Instant) {
        // The file may have come while its request was away.
        self.turns.remove(&target);
        if self.tied_up() + 1 < CONNECTIONS_OF_A_BROWSER {
            self.hurried = 0;
        } else if purpose == Purpose::Navigation {
            // The document's parts will queue behind every request that has been sent away.
            let away = self.turns.values().filter(|turns| turns.is_away);
            self.hurried = away.count() + 1;
            self.hurried_from = now + TIME_TO_QUEUE_PARTS;
        } else {
            self.hurried = self.hurried.max(1);
        }
    }

    /// Says whether a request, whose file will come after `remaining`, is to give up its connection now.
    fn take_turn(&mut self, target: u64, remaining: Option<Duration>, now: Instant) -> bool {
        let Some(spare) = self.tied_up().checked_sub(CONNECTIONS_OF_A_BROWSER) else {
            return false;
        };
        let all = self.turns.values();
        let turns_left: u32 = all.map(|turns| MAX_TURNS - turns.count).sum();
        let Some(turns) = self.turns.get_mut(&target) else {
            return false;
        };
        if turns.count >= MAX_TURNS {
            return false;
        }
        // The turns must last until the file comes. With no signal, the wait so far is the best guess.
        let remaining = remaining.unwrap_or(now - turns.first_asked);
        let gap = MIN_GAP.max(remaining / turns_left);
        let is_hurried = self.hurried > 0
            && now >= self.hurried_from
            && turns.count + RESERVED_TURNS < MAX_TURNS;
        if self.joining > 0 {
            self.joining -= 1;
        } else if is_hurried || now - self.last_turn >= gap {
            self.last_turn = now;
            if is_hurried {
                self.hurried -= 1;
            }
            self.joining = spare.min(MAX_SPARE_CONNECTIONS);
            self.call.notify_waiters();
        } else {
            return false;
        }
        turns.count += 1;
        turns.is_away = true;
        true
    }
}

/// The connections of all browsers. Programs are not counted, since they open as many as they need.
#[derive(Clone, Default)]
pub(super) struct Connections(Arc<Mutex<HashMap<BrowserId, Pool>>>);

impl Connections {
    /// Counts a request as waiting until the result is dropped.
    pub(super) fn begin_wait(&self, request: &Parts) -> Option<Waiting> {
        if !is_browser(request) {
            return None;
        }
        let now = Instant::now();
        let browser = BrowserId::of(request);
        let target = fingerprint(target(request));
        let mut pools = lock(&self.0);
        if !pools.contains_key(&browser) {
            pools.retain(|_, pool| pool.tied_up() > 0 || now - pool.last_used < MEMORY);
            if pools.len() >= MAX_BROWSERS {
                return None;
            }
        }
        let pool = pools.entry(browser).or_insert_with(|| Pool::new(now));
        Some(Waiting {
            first_asked: pool.on_waiting(target, now),
            call: pool.call.clone(),
            connections: self.clone(),
            browser,
            target,
        })
    }

    /// Notes a request that is answered at once.
    pub(super) fn on_hit(&self, request: &Parts, purpose: Purpose) {
        if is_browser(request) {
            self.with_pool(BrowserId::of(request), |pool| {
                pool.on_hit(fingerprint(target(request)), purpose, Instant::now())
            });
        }
    }

    /// Whether a request is one that was redirected to itself.
    pub(super) fn is_back_from_turn(&self, request: &Parts) -> bool {
        let target = fingerprint(target(request));
        let is_away = |pool: &mut Pool| pool.turns.get(&target).is_some_and(|turns| turns.is_away);
        self.with_pool(BrowserId::of(request), is_away) == Some(true)
    }

    /// Whether the response to a request could begin before its file is whole.
    pub(super) fn may_stream(&self, request: &Parts) -> bool {
        let streams = self.with_pool(BrowserId::of(request), |pool| pool.streams);
        streams.unwrap_or(0) < MAX_STREAMS
    }

    fn with_pool<T>(&self, browser: BrowserId, act: impl FnOnce(&mut Pool) -> T) -> Option<T> {
        lock(&self.0).get_mut(&browser).map(act)
    }
}

/// A connection on which a browser's request waits.
pub(super) struct Waiting {
    connections: Connections,
    browser: BrowserId,
    target: u64,
    call: Arc<Notify>,
    /// When the request was made, before any turns.
    pub(super) first_asked: Instant,
}

impl Waiting {
    /// Whether awaited files have tied up more than half of the browser's connections.
    pub(super) fn is_crowded(&self) -> bool {
        self.tied_up() > CONNECTIONS_OF_A_BROWSER / 2
    }

    /// Whether awaited files have tied up all of the browser's connections.
    pub(super) fn is_full(&self) -> bool {
        self.tied_up() >= CONNECTIONS_OF_A_BROWSER
    }

    /// Returns when another request has taken a turn that this one may have to join.
    pub(super) async fn called(&self) {
        self.call.notified().await;
    }

    /// Says whether the request is to be redirected to itself now. `remaining` gives the time until its file comes.
    pub(super) fn take_turn(&self, remaining: impl FnOnce() -> Option<Duration>) -> bool {
        if !self.is_full() {
            return false;
        }
        let remaining = remaining();
        let take = |pool: &mut Pool| pool.take_turn(self.target, remaining, Instant::now());
        self.connections.with_pool(self.browser, take) == Some(true)
    }

    /// Lets the response begin before its file is whole, unless too many of the browser's have.
    pub(super) fn begin_stream(&self) -> Option<Streaming> {
        self.connections.with_pool(self.browser, |pool| {
            if pool.streams >= MAX_STREAMS {
                return None;
            }
            pool.streams += 1;
            Some(Streaming {
                connections: self.connections.clone(),
                browser: self.browser,
            })
        })?
    }

    fn tied_up(&self) -> usize {
        let tied_up = self
            .connections
            .with_pool(self.browser, |pool| pool.tied_up());
        tied_up.unwrap_or(0)
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        let end = |pool: &mut Pool| pool.on_wait_ended(self.target, Instant::now());
        self.connections.with_pool(self.browser, end);
    }
}

/// A connection on which a response waits for the rest of its file.
pub(super) struct Streaming {
    connections: Connections,
    browser: BrowserId,
}

impl Drop for Streaming {
    fn drop(&mut self) {
        self.connections
            .with_pool(self.browser, |pool| pool.streams -= 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(100);

    /// Lets `count` requests wait for this long. Gives the longest time between two turns, and the most turns of one.
    fn wait(count: u64, time: Duration) -> (Duration, u32) {
        let start = Instant::now();
        let mut pool = Pool::new(start);
        for target in 0..count {
            pool.on_waiting(target, start);
        }
        let mut now = start;
        let mut longest_gap = Duration::ZERO;
        while now < start + time {
            longest_gap = longest_gap.max(now - pool.last_turn);
            for target in 0..count {
                if pool.take_turn(target, Some(start + time - now), now) {
                    pool.on_wait_ended(target, now);
                    assert_eq!(pool.on_waiting(target, now), start);
                }
            }
            now += TICK;
        }
        let counts = pool.turns.values().map(|turns| turns.count);
        (longest_gap, counts.max().unwrap())
    }

    #[test]
    fn turns_are_taken_only_when_all_connections_are_tied_up_and_last_until_the_files_come() {
        assert_eq!(wait(5, Duration::from_secs(60)).1, 0);
        for seconds in [20, 60, 450] {
            let time = Duration::from_secs(seconds);
            let (longest_gap, most_turns) = wait(6, time);
            assert!(most_turns <= MAX_TURNS);
            assert!(
                longest_gap <= MIN_GAP + time / 50,
                "{longest_gap:?} in {seconds} s"
            );
        }
    }

    #[test]
    fn spare_connections_are_given_up_in_the_same_turn() {
        let now = Instant::now();
        let mut pool = Pool::new(now);
        for target in 0..8 {
            pool.on_waiting(target, now);
        }
        let takers = (0..8).filter(|&target| pool.take_turn(target, None, now + MIN_GAP));
        assert_eq!(takers.count(), 3);
    }

    #[test]
    fn a_document_has_the_whole_queue_go_round_once() {
        let start = Instant::now();
        let mut pool = Pool::new(start);
        let remaining = Some(Duration::from_secs(60));
        let go_round = |pool: &mut Pool, target, now| {
            pool.on_waiting(target, now);
            let has_left = pool.take_turn(target, remaining, now);
            pool.on_wait_ended(target, now);
            has_left
        };
        for target in 0..5 {
            pool.on_waiting(target, start);
        }
        let mut now = start;
        for target in 5..25 {
            now += Duration::from_secs(1);
            assert!(go_round(&mut pool, target, now));
        }
        pool.on_hit(99, Purpose::Navigation, now);
        now += TIME_TO_QUEUE_PARTS;
        assert!((5..26).all(|target| go_round(&mut pool, target, now)));
        assert!(!go_round(&mut pool, 5, now));
    }

    #[test]
    fn a_hit_brings_the_next_turn_forward() {
        let now = Instant::now();
        let mut pool = Pool::new(now);
        for target in 0..6 {
            pool.on_waiting(target, now);
        }
        assert!(!pool.take_turn(0, None, now + TICK));
        pool.on_hit(99, Purpose::Part, now);
        assert!(pool.take_turn(0, None, now + TICK));
        assert!(!pool.take_turn(1, None, now + TICK));
    }
}
