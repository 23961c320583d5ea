//! Finding pages that have been damaged on disk before a request does.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use crate::shell::Client;

const INTERVAL: Duration = Duration::from_secs(24 * 3600);
const BYTES_PER_SECOND: f64 = 50e6;

/// Reads every page at the start, once a day, and whenever `asked`.
pub(crate) fn run(client: &Client, asked: &Receiver<()>) {
    loop {
        for page in client.with(|receiver| receiver.pages_on_disk()) {
            client.verify_and_speed_up(page);
            std::thread::sleep(Duration::from_secs_f64(
                f64::from(page.len) / BYTES_PER_SECOND,
            ));
        }
        if asked.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Disconnected) {
            return;
        }
    }
}
