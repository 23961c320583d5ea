//! A request as the gateway holds it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bdisk_daemon::runtime::lock;
use bdisk_protocol::ObjectRef;
use bdisk_protocol::address::Resolved;
use tokio::sync::oneshot;

use super::{Client, Waiter};
use crate::receiver::{Answer, RequestId, WaitEstimate, Wanted};

/// Without `--max-wait`, a request is held this long, or for this many periods if that is longer.
const DEFAULT_MAX_WAIT: Duration = Duration::from_secs(3600);
const DEFAULT_MAX_PERIODS: u32 = 3;

/// How a request ended, and when.
pub(crate) struct Reply {
    pub(crate) answer: Answer,
    pub(crate) resolved: Resolved,
    pub(crate) at: Instant,
}

/// A request whose pages stay on disk until it is dropped.
pub(crate) struct OpenRequest {
    client: Arc<Client>,
    id: RequestId,
    answer: oneshot::Receiver<Reply>,
    pub(crate) is_hit: bool,
}

/// How long to wait for these pages.
pub(crate) fn patience(
    client: &Client,
    max_wait: Option<Duration>,
    pages: &[ObjectRef],
) -> Duration {
    let period = || {
        client.with(|receiver| {
            receiver
                .directories()
                .current
                .as_ref()?
                .longest_period(pages)
        })
    };
    max_wait.unwrap_or_else(|| {
        DEFAULT_MAX_WAIT.max(
            period()
                .unwrap_or_default()
                .saturating_mul(DEFAULT_MAX_PERIODS),
        )
    })
}

impl OpenRequest {
    pub(crate) fn new(client: &Arc<Client>, wanted: Wanted) -> OpenRequest {
        let (sender, answer) = oneshot::channel();
        let since = (!wanted.is_next_piece).then(Instant::now);
        let mut locked = lock(&client.locked);
        let id = locked.receiver.request(wanted);
        locked.waiters.insert(id, Waiter { since, sender });
        client.carry_out(&mut locked);
        OpenRequest {
            client: client.clone(),
            is_hit: !locked.waiters.contains_key(&id),
            id,
            answer,
        }
    }

    /// The answer, once, if it is there.
    pub(crate) fn try_answer(&mut self) -> Option<Reply> {
        self.answer.try_recv().ok()
    }

    /// `None` if the time runs out.
    pub(crate) async fn wait(&mut self, max_wait: Option<Duration>) -> Option<Reply> {
        if let Some(answer) = self.try_answer() {
            return Some(answer);
        }
        let first = max_wait.unwrap_or(DEFAULT_MAX_WAIT);
        if let Ok(answer) = tokio::time::timeout(first, &mut self.answer).await {
            return answer.ok();
        }
        let pages = self
            .client
            .with(|receiver| receiver.requests.pages(self.id).to_vec());
        let rest = patience(&self.client, max_wait, &pages) - first;
        tokio::time::timeout(rest, &mut self.answer)
            .await
            .ok()?
            .ok()
    }

    /// Whether it has been answered, and how the file and perhaps what it embeds stand.
    pub(crate) fn estimate(&self, with_embeds: bool) -> (bool, WaitEstimate) {
        let locked = lock(&self.client.locked);
        (
            !locked.waiters.contains_key(&self.id),
            locked.receiver.estimate(self.id, with_embeds),
        )
    }

    /// Leaves it out of the status, where something else stands for it.
    pub(crate) fn hide(&self) {
        if let Some(waiter) = lock(&self.client.locked).waiters.get_mut(&self.id) {
            waiter.since = None;
        }
    }

    /// Its pages, and those of what it embeds.
    pub(crate) fn pinned(&self) -> Vec<ObjectRef> {
        self.client
            .with(|receiver| receiver.requests.pinned(self.id))
    }

    /// Keeps its pages for a while after it has ended, for the next request.
    pub(crate) fn postpone(&self) {
        self.client
            .with(|receiver| receiver.requests.postpone(self.id));
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        let mut locked = lock(&self.client.locked);
        locked.waiters.remove(&self.id);
        locked.receiver.close_request(self.id);
        self.client.carry_out(&mut locked);
    }
}
