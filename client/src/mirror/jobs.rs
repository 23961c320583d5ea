//! What others ask of the mirror, and how that reaches it.

use std::collections::VecDeque;
use std::sync::mpsc::{self, SyncSender};

use super::{Mirror, MirrorJob};
use crate::shell::{Client, Job, MirrorNews};

/// The way to the mirror.
pub(crate) enum ToMirror {
    /// There is no mirror, and jobs for it are dropped.
    Absent,
    /// The mirror works on the caller's thread.
    Inline(Box<Mirror>),
    /// The mirror has a thread of its own, with this queue.
    Queued(SyncSender<MirrorJob>),
}

impl ToMirror {
    pub(crate) fn inline(mirror: Option<Mirror>) -> ToMirror {
        mirror.map_or(ToMirror::Absent, |mirror| ToMirror::Inline(mirror.into()))
    }

    pub(crate) fn through(queue: Option<SyncSender<MirrorJob>>) -> ToMirror {
        queue.map_or(ToMirror::Absent, ToMirror::Queued)
    }

    pub(crate) fn send(&mut self, job: MirrorJob) {
        match self {
            ToMirror::Absent => {}
            ToMirror::Inline(mirror) => {
                mirror.take(job);
                while mirror.work_off_backlog() {}
            }
            // If the thread has stopped, the process is ending.
            ToMirror::Queued(queue) => drop(queue.send(job)),
        }
    }

    /// Waits for the mirror's answer to a job. `None` if there is no mirror.
    pub(crate) fn ask<T>(&mut self, job: impl FnOnce(SyncSender<T>) -> MirrorJob) -> Option<T> {
        let (sender, answer) = mpsc::sync_channel(1);
        self.send(job(sender));
        answer.recv().ok()
    }

    /// Does the client's `jobs`, and all that follow from them, on this thread. So input that can wait loses nothing.
    pub(crate) fn finish(&mut self, client: &Client, jobs: impl IntoIterator<Item = Job>) {
        let mut jobs: VecDeque<Job> = jobs.into_iter().collect();
        loop {
            jobs.extend(client.take_jobs());
            match jobs.pop_front() {
                None => return,
                Some(Job::Mirror(MirrorNews::Directory)) => {
                    self.send(MirrorJob::Directory);
                    // The next pages are wanted only once the mirror has said which it lacks.
                    self.ask(MirrorJob::CatchUp);
                }
                Some(Job::Mirror(news)) => self.send(news.into()),
                Some(job) => jobs.extend(client.work(job)),
            }
        }
    }
}
