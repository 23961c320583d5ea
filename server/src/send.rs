//! The thread that sends: the clock between the broadcast and its link.

use std::time::{Duration, Instant};

use bdisk_daemon::log::Throttle;
use bdisk_protocol::Rate;

use crate::broadcast::Broadcast;
use crate::link::Link;
use crate::sender::{Batch, Pacer, PacketWriter};
use crate::source::Changes;

/// Even at the slowest rate, the link is looked at this often, and a new edition taken up.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
/// A batch that is due within this time goes at once, since a sleep costs more than sending it.
const SHORTEST_SLEEP: Duration = Duration::from_micros(400);

pub(crate) fn run(
    broadcast: &Broadcast,
    mut writer: PacketWriter,
    mut link: Box<dyn Link>,
    rate: Rate,
    changes: &Changes,
) -> anyhow::Result<()> {
    while broadcast.sender().is_none() {
        link.check();
        std::thread::sleep(LONGEST_SLEEP / 10);
    }
    let (mut pacer, started) = (Pacer::new(rate), Instant::now());
    let (mut batch, mut page_faults) = (Batch::default(), Throttle::default());
    loop {
        let due_in = || pacer.ready_at().saturating_sub(started.elapsed());
        link.check();
        if due_in() > 2 * LONGEST_SLEEP {
            std::thread::sleep(LONGEST_SLEEP);
            continue;
        }
        if let Err(error) = broadcast.fill(&mut batch, &mut writer) {
            changes.note();
            if page_faults.allows() {
                tracing::warn!("{error:#}; packing that page again");
            }
        }
        if due_in() > SHORTEST_SLEEP {
            std::thread::sleep(due_in());
        }
        let air = link.send(&batch)?;
        pacer.on_sent(started.elapsed(), air);
    }
}
