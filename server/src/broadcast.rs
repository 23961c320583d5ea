//! What is on air, shared by the threads that send it, replace it and show it.

use std::sync::{Arc, Mutex};

use bdisk_daemon::runtime::lock;

use crate::report::Report;
use crate::sender::{Batch, PacketWriter, Sender};
use crate::store::Store;

pub(crate) struct Broadcast {
    pub(crate) on_air: Mutex<Option<(Sender, Arc<Report>)>>,
    pub(crate) store: Store,
}

impl Broadcast {
    /// A copy of the sender as it stands.
    pub(crate) fn sender(&self) -> Option<Sender> {
        Some(lock(&self.on_air).as_ref()?.0.clone())
    }

    /// Where packets leave, whatever link takes them. If their page cannot be read, its air stays empty.
    pub(crate) fn fill(&self, batch: &mut Batch, writer: &mut PacketWriter) -> anyhow::Result<()> {
        let next = lock(&self.on_air)
            .as_mut()
            .map(|(sender, _)| (sender.next_batch(), sender.clone()));
        let Some((burst, sender)) = next else {
            return Ok(());
        };
        match writer.write(batch, burst, &sender, |page| self.store.load(page)) {
            // An update has just removed the page.
            Err(_)
                if self
                    .sender()
                    .is_some_and(|now| now.edition.version != sender.edition.version) =>
            {
                Ok(())
            }
            written => written,
        }
    }
}
