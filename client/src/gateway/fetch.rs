//! One HTTP request's wait for its file.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::client::{Client, OpenRequest, Reply};
use crate::receiver::{WaitEstimate, Wanted};

pub(super) struct Fetch {
    client: Arc<Client>,
    whole: OpenRequest,
    /// Unless the whole is at hand: the piece that the response begins with.
    first_piece: Option<OpenRequest>,
    /// When the whole had come.
    completed: Option<Instant>,
    pub(super) started: Instant,
    pub(super) is_hit: bool,
    pub(super) is_counted: bool,
}

impl Fetch {
    pub(super) fn new(client: &Arc<Client>, wanted: Wanted) -> Fetch {
        let (started, whole) = (Instant::now(), OpenRequest::new(client, wanted.clone()));
        Fetch {
            client: client.clone(),
            first_piece: (!whole.is_hit).then(|| OpenRequest::new(client, wanted.next_piece())),
            is_hit: whole.is_hit,
            completed: None,
            is_counted: false,
            started,
            whole,
        }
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
        whole.inspect(|reply| self.completed = Some(reply.at))
    }

    /// Whether a response could begin, and how it stands with that and perhaps what the text needs.
    pub(super) fn estimate(&self, with_embeds: bool) -> (bool, WaitEstimate) {
        match (self.whole.estimate(with_embeds), &self.first_piece) {
            ((false, _), Some(first_piece)) => first_piece.estimate(with_embeds),
            (whole, _) => whole,
        }
    }

    /// Leaves it out of the status.
    pub(super) fn hide(&self) {
        self.whole.hide();
    }

    /// Keeps the file's pages for a while after this has ended, for the next request.
    pub(super) fn postpone(&self) {
        self.whole.postpone();
    }

    /// Counts the wait, once: when the whole file has come, or now if no more of it `is_wanted`.
    pub(super) fn count(&mut self, is_wanted: bool) {
        self.completed = self.completed.or_else(|| Some(self.whole.try_answer()?.at));
        let end = self.completed.or((!is_wanted).then(Instant::now));
        if let Some(end) = end.filter(|_| !self.is_counted) {
            self.is_counted = true;
            self.client
                .metrics
                .on_served(self.is_hit, end - self.started);
        }
    }
}
