//! One HTTP request's wait for its file.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::connections::Streaming;
use crate::shell::{Client, OpenRequest, Reply};
use bdisk_receiver::{WaitEstimate, Wanted};

/// What the metrics and the headers say of a request's wait.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    /// When the reader began to wait.
    pub(super) started: Instant,
    /// Whether the receiver has answered at once, each time that it was asked.
    pub(super) is_hit: bool,
}

/// What a navigation waits for before it is shown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Awaited {
    FileOnly,
    /// The file, and those that it embeds.
    WithEmbeds,
}

/// How far a wait has come.
pub(super) struct Progress {
    /// Whether the receiver has answered, so that a response could begin.
    pub(super) is_answered: bool,
    pub(super) estimate: WaitEstimate,
}

impl Progress {
    /// Whether all that is awaited is here, or the address has turned out to need no wait.
    pub(super) fn is_ready(&self) -> bool {
        self.is_answered && self.estimate.missing == 0
    }
}

/// The requests that the receiver holds open for one HTTP request. The file's pages stay on disk
/// until this is dropped.
pub(super) struct Fetch {
    client: Arc<Client>,
    /// The request for all that the response needs.
    whole: OpenRequest,
    /// A request for only the piece that the response begins with, unless `whole` was a hit.
    first_piece: Option<OpenRequest>,
    /// When `whole` was answered.
    completed: Option<Instant>,
    /// Counts the browser's connection as tied up while the response waits for later pieces.
    streaming: Option<Streaming>,
    timing: Timing,
    /// Whether the metrics have heard of this wait, or are not to.
    is_counted: bool,
}

impl Fetch {
    pub(super) fn new(client: &Arc<Client>, wanted: Wanted) -> Fetch {
        let started = Instant::now();
        let whole = OpenRequest::new(client, wanted.clone());
        let is_hit = whole.is_hit;
        let first_piece = if is_hit {
            None
        } else {
            Some(OpenRequest::new(client, wanted.next_piece()))
        };
        Fetch {
            client: client.clone(),
            whole,
            first_piece,
            completed: None,
            streaming: None,
            timing: Timing { started, is_hit },
            is_counted: false,
        }
    }

    pub(super) fn timing(&self) -> Timing {
        self.timing
    }

    /// Makes this wait the continuation of an `earlier` one for the same reader.
    pub(super) fn continue_from(&mut self, earlier: Timing) {
        self.timing = Timing {
            started: earlier.started,
            is_hit: earlier.is_hit && self.timing.is_hit,
        };
    }

    /// Makes this wait the continuation of one that began at `started`, in an earlier HTTP request.
    pub(super) fn continue_wait_since(&mut self, started: Instant) {
        self.continue_from(Timing {
            started: started.min(self.timing.started),
            is_hit: false,
        });
    }

    /// Whether the receiver has answered for all that the response needs.
    pub(super) fn is_complete(&self) -> bool {
        self.timing.is_hit || self.whole.is_answered()
    }

    /// Whether the address has been found to lead to a file, for which there is room.
    pub(super) fn is_for_a_file(&self) -> bool {
        self.progress(Awaited::FileOnly).estimate.pages > 0
    }

    /// Waits for the whole file, and not only for its first piece.
    pub(super) fn forgo_streaming(&mut self) {
        self.first_piece = None;
    }

    pub(super) fn hold_until_complete(&mut self, streaming: Streaming) {
        self.streaming = Some(streaming);
    }

    /// Returns as soon as a response can begin, or with `None` if the time runs out.
    pub(super) async fn wait(&mut self, max_wait: Option<Duration>) -> Option<Reply> {
        let whole = match &mut self.first_piece {
            None => self.whole.wait(max_wait).await,
            Some(first_piece) => tokio::select! {
                biased;
                whole = self.whole.wait(max_wait) => whole,
                first = first_piece.wait(max_wait) => return first,
            },
        };
        if let Some(reply) = &whole {
            self.completed = Some(reply.at);
        }
        whole
    }

    /// Whether a response could begin, and how long what is `awaited` will take.
    pub(super) fn progress(&self, awaited: Awaited) -> Progress {
        let progress_of = |request: &OpenRequest| {
            let (is_answered, estimate) = request.estimate(awaited == Awaited::WithEmbeds);
            Progress {
                is_answered,
                estimate,
            }
        };
        let whole = progress_of(&self.whole);
        match &self.first_piece {
            Some(first_piece) if !whole.is_answered => progress_of(first_piece),
            _ => whole,
        }
    }

    /// Leaves this request out of the status, where a countdown stands for it.
    pub(super) fn hide(&self) {
        self.whole.hide();
    }

    /// Keeps the file's pages for a while after this has ended, for the next request.
    pub(super) fn postpone(&self) {
        self.whole.postpone();
    }

    /// Keeps this wait out of the metrics.
    pub(super) fn leave_uncounted(&mut self) {
        self.is_counted = true;
    }

    /// Reports the wait to the metrics, if all that was asked for has come.
    pub(super) fn count_if_complete(&mut self) {
        if let Some(end) = self.completed() {
            self.count_once(end);
        }
    }

    /// Reports the wait to the metrics, since the response needs no more of the file.
    pub(super) fn count_now(&mut self) {
        let end = self.completed().unwrap_or_else(Instant::now);
        self.count_once(end);
    }

    /// When all that was asked for had come, if it has.
    fn completed(&mut self) -> Option<Instant> {
        if self.completed.is_none() {
            self.completed = self.whole.try_answer().map(|reply| reply.at);
        }
        if self.completed.is_some() {
            self.streaming = None;
        }
        self.completed
    }

    fn count_once(&mut self, end: Instant) {
        if !self.is_counted {
            self.is_counted = true;
            let waited = end - self.timing.started;
            self.client.metrics.on_served(self.timing.is_hit, waited);
        }
    }
}
