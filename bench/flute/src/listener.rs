//! One cold receiver of the crate, from joining until it holds the whole site.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use flute::core::UDPEndpoint;
use flute::receiver::writer::{
    ObjectMetadata, ObjectWriter, ObjectWriterBuilder, ObjectWriterBuilderResult,
};
use flute::receiver::{Config, Receiver};
use rand::RngExt;
use rand::rngs::StdRng;

use crate::broadcast::{Broadcast, FIRST_FILE_TOI};
use crate::link::{SESSION_ID, clock, endpoint};
use crate::site::File;

/// A receiver that is incomplete after this many airings of the rarest file is stuck.
const MAX_AIRINGS: f64 = 100.0;

/// The seconds from `join_seconds` until each file was delivered, in order of delivery.
pub fn listen(
    broadcast: &mut Broadcast,
    files: &[File],
    join_seconds: f64,
    loss: f64,
    random: &mut StdRng,
) -> Result<Vec<f64>> {
    let inbox = Inbox::default();
    let config = Config {
        object_timeout: None,
        object_max_cache_size: Some(usize::MAX),
        ..Config::default()
    };
    let mut receiver = Receiver::new(
        &endpoint(),
        SESSION_ID,
        Rc::new(inbox.clone()),
        Some(config),
    );
    let patience = MAX_AIRINGS * broadcast.longest_interval_seconds();
    let mut missing: Vec<Option<&File>> = files.iter().map(Some).collect();
    let mut waits = Vec::with_capacity(files.len());
    let mut next = broadcast.first_packet_from(join_seconds)?;
    while waits.len() < files.len() {
        let packet = broadcast.packet(next)?;
        next += 1;
        let wait = packet.end_seconds - join_seconds;
        ensure!(
            wait < patience,
            "a receiver was still incomplete after {wait:.0} s"
        );
        if random.random_bool(loss) {
            continue;
        }
        receiver
            .push_data(&packet.data, clock(packet.end_seconds))
            .map_err(|error| anyhow!("the receiver refused a packet: {}", error.0))?;
        for delivery in inbox.0.borrow_mut().drain(..) {
            let file = missing
                .get_mut((delivery.toi - FIRST_FILE_TOI) as usize)
                .and_then(Option::take)
                .with_context(|| format!("{} was not expected", delivery.location))?;
            ensure!(
                delivery.location == file.location.as_str() && delivery.data == file.gzip,
                "{} arrived damaged",
                file.location.path()
            );
            waits.push(wait);
        }
    }
    Ok(waits)
}

#[derive(Default)]
struct Delivery {
    toi: u128,
    location: String,
    data: Vec<u8>,
}

/// The objects that the receiver has completed since the last look.
#[derive(Clone, Default)]
struct Inbox(Rc<RefCell<Vec<Delivery>>>);

impl ObjectWriterBuilder for Inbox {
    fn new_object_writer(
        &self,
        _: &UDPEndpoint,
        _: &u64,
        toi: &u128,
        metadata: &ObjectMetadata,
        _: SystemTime,
    ) -> ObjectWriterBuilderResult {
        let location = metadata.content_location.clone();
        ObjectWriterBuilderResult::StoreObject(Box::new(Download {
            delivery: Cell::new(Delivery {
                toi: *toi,
                location,
                data: Vec::new(),
            }),
            inbox: self.clone(),
        }))
    }

    fn update_cache_control(
        &self,
        _: &UDPEndpoint,
        _: &u64,
        _: &u128,
        _: &ObjectMetadata,
        _: SystemTime,
    ) {
    }

    fn fdt_received(
        &self,
        _: &UDPEndpoint,
        _: &u64,
        _: &str,
        _: SystemTime,
        _: &ObjectMetadata,
        _: Duration,
        _: SystemTime,
        _: Option<SystemTime>,
    ) {
    }
}

struct Download {
    delivery: Cell<Delivery>,
    inbox: Inbox,
}

impl ObjectWriter for Download {
    fn open(&self, _: SystemTime) -> flute::error::Result<()> {
        Ok(())
    }

    fn write(&self, _: u32, data: &[u8], _: SystemTime) -> flute::error::Result<()> {
        let mut delivery = self.delivery.take();
        delivery.data.extend_from_slice(data);
        self.delivery.set(delivery);
        Ok(())
    }

    fn complete(&self, _: SystemTime) {
        self.inbox.0.borrow_mut().push(self.delivery.take());
    }

    fn error(&self, _: SystemTime) {}

    fn interrupted(&self, _: SystemTime) {}

    fn enable_md5_check(&self) -> bool {
        false
    }
}
