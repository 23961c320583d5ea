//! Where the packets go: a link takes batches of datagrams, and knows nothing of what they hold.

mod output;
mod stream;
mod throughput;
mod udp;

use std::sync::Arc;

use crate::options::Options;
use crate::sender::Batch;
use crate::status::Status;
pub(crate) use stream::Framing;

pub(crate) trait Link: Send {
    /// Looks at the link if that is due. Call it often, even while there is nothing to send.
    fn check(&mut self);

    /// Gives the air that the batch has taken. Fails only if the link is gone for good.
    fn send(&mut self, batch: &Batch) -> anyhow::Result<u64>;
}

pub(crate) fn open(options: &Options, status: Arc<Status>) -> anyhow::Result<Box<dyn Link>> {
    Ok(match &options.output {
        Some(path) => Box::new(stream::StreamLink::open(path, options, status)?),
        None => Box::new(udp::UdpLink::open(options, status)?),
    })
}
