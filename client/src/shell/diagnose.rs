//! What a running client can say of its own reception.

use std::time::Duration;

use bdisk_daemon::runtime::lock;

use super::Client;
use crate::diagnosis::{Circumstances, Finding};

/// A client that has just started blames neither silence nor a foreign broadcast until its own server has had this long to be heard.
const GRACE: Duration = Duration::from_secs(5);

/// How reception stands.
pub(crate) struct Diagnosis {
    pub(crate) findings: Vec<Finding>,
    /// The share of the server's packets that were lost in the last few seconds.
    pub(crate) recent_loss: Option<f64>,
}

impl Client {
    /// Judges what has been counted. The packet path only counts, so this work is done only for someone who asks.
    pub(crate) fn diagnose(&self) -> Diagnosis {
        let link = lock(&self.link_report).clone();
        let locked = lock(&self.locked);
        let hearing = &locked.hearing;
        let has_signal = locked.receiver.signal().is_heard();
        let server = hearing.server();
        // On a slow link the receiver may be more patient with a silent server than the hearing is.
        if server.is_none() && (has_signal || hearing.time() < GRACE) {
            return Diagnosis {
                findings: Vec::new(),
                recent_loss: None,
            };
        }
        let announced = locked.receiver.announced_version().unwrap_or_default();
        let circumstances = Circumstances {
            floor: self.saved_floor.max(announced),
            buffer: link.buffer,
        };
        let findings = hearing.findings(&circumstances);
        Diagnosis {
            findings: findings.unwrap_or_else(|| link.silence.into_iter().collect()),
            recent_loss: server.map(|server| server.loss().share()),
        }
    }
}
