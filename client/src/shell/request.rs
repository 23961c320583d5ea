//! A request as the gateway holds it: open in the receiver until it is dropped.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bdisk_daemon::runtime::lock;
use bdisk_protocol::address::Resolved;
use bdisk_protocol::{ObjectRef, SitePath};
use bdisk_receiver::{Answer, RequestId, WaitEstimate, Wanted};
use tokio::sync::oneshot;

use super::Client;

/// Without `--max-wait`, a request is held this long, or for `DEFAULT_MAX_PERIODS` of its rarest page if that is longer.
const DEFAULT_MAX_WAIT: Duration = Duration::from_secs(3600);
const DEFAULT_MAX_PERIODS: u32 = 3;

/// How a request ended, and when.
pub(crate) struct Reply {
    pub(crate) answer: Answer,
    pub(crate) resolved: Resolved,
    pub(crate) at: Instant,
}

/// The receiver's side of a request that has not been answered.
pub(super) struct Waiter {
    /// When the request was made. `None` if something else stands for it in the status.
    shown_since: Option<Instant>,
    sender: oneshot::Sender<Reply>,
}

impl Waiter {
    pub(super) fn reply(self, reply: Reply) {
        // The asker may have just left.
        let _ = self.sender.send(reply);
    }
}

/// A line of the status.
pub(crate) struct WaitingRequest {
    pub(crate) path: SitePath,
    pub(crate) since: Instant,
    pub(crate) remaining: Option<Duration>,
}

pub(crate) struct WaitingRequests {
    pub(crate) count: usize,
    /// The oldest first.
    pub(crate) oldest: Vec<WaitingRequest>,
}

impl Client {
    /// How many requests wait, and up to `max_listed` of them.
    pub(crate) fn waiting_requests(&self, max_listed: usize) -> WaitingRequests {
        let locked = lock(&self.locked);
        let shown = locked
            .waiters
            .iter()
            .filter_map(|(&id, waiter)| Some((id, waiter.shown_since?)));
        let describe = |(id, since)| {
            Some(WaitingRequest {
                path: locked.receiver.request_path(id)?.clone(),
                since,
                remaining: locked.receiver.estimate(id, false).remaining,
            })
        };
        WaitingRequests {
            count: shown.clone().count(),
            oldest: shown.take(max_listed).filter_map(describe).collect(),
        }
    }

    /// How long to wait for `pages`, given the value of `--max-wait`.
    pub(crate) fn patience(&self, max_wait: Option<Duration>, pages: &[ObjectRef]) -> Duration {
        max_wait.unwrap_or_else(|| {
            let period =
                self.with(|receiver| receiver.directories().current()?.longest_period(pages));
            DEFAULT_MAX_WAIT.max(
                period
                    .unwrap_or_default()
                    .saturating_mul(DEFAULT_MAX_PERIODS),
            )
        })
    }
}

/// A request whose pages stay on disk until it is dropped.
pub(crate) struct OpenRequest {
    client: Arc<Client>,
    id: RequestId,
    reply: oneshot::Receiver<Reply>,
    /// Whether the receiver has answered at once.
    pub(crate) is_hit: bool,
}

impl OpenRequest {
    pub(crate) fn new(client: &Arc<Client>, wanted: Wanted) -> OpenRequest {
        let (sender, reply) = oneshot::channel();
        let shown_since = if wanted.is_next_piece() {
            None
        } else {
            Some(Instant::now())
        };
        let id = client.with_locked(|locked| {
            let id = locked.receiver.request(wanted);
            locked.waiters.insert(
                id,
                Waiter {
                    shown_since,
                    sender,
                },
            );
            id
        });
        OpenRequest {
            client: client.clone(),
            id,
            is_hit: !reply.is_empty(),
            reply,
        }
    }

    /// Gives the reply, once, if it is there.
    pub(crate) fn try_answer(&mut self) -> Option<Reply> {
        self.reply.try_recv().ok()
    }

    /// Waits for the reply. `None` if the time runs out.
    pub(crate) async fn wait(&mut self, max_wait: Option<Duration>) -> Option<Reply> {
        if let Some(reply) = self.try_answer() {
            return Some(reply);
        }
        // The periods of the pages may not be known yet, so they are looked at only after the shortest limit has passed.
        let first = max_wait.unwrap_or(DEFAULT_MAX_WAIT);
        if let Ok(reply) = tokio::time::timeout(first, &mut self.reply).await {
            return reply.ok();
        }
        let pages = self
            .client
            .with(|receiver| receiver.request_pages(self.id).to_vec());
        let rest = self.client.patience(max_wait, &pages) - first;
        tokio::time::timeout(rest, &mut self.reply).await.ok()?.ok()
    }

    pub(crate) fn is_answered(&self) -> bool {
        !lock(&self.client.locked).waiters.contains_key(&self.id)
    }

    /// Whether the request has been answered, and how its file and perhaps what that embeds stand.
    pub(crate) fn estimate(&self, with_embeds: bool) -> (bool, WaitEstimate) {
        let locked = lock(&self.client.locked);
        let is_answered = !locked.waiters.contains_key(&self.id);
        (is_answered, locked.receiver.estimate(self.id, with_embeds))
    }

    /// Leaves the request out of the status, where something else stands for it.
    pub(crate) fn hide(&self) {
        if let Some(waiter) = lock(&self.client.locked).waiters.get_mut(&self.id) {
            waiter.shown_since = None;
        }
    }

    /// Says that the request will be made again soon after it is dropped, so that the receiver takes both for one.
    pub(crate) fn postpone(&self) {
        self.client
            .with(|receiver| receiver.postpone_request(self.id));
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        self.client.with_locked(|locked| {
            locked.waiters.remove(&self.id);
            locked.receiver.close_request(self.id);
        });
    }
}
