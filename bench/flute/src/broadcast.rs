//! Runs the crate's sender against a virtual clock, and records what it sends.

use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use flute::core::lct::Cenc;
use flute::core::{Oti, alc};
use flute::sender::{
    CarouselRepeatMode, Config, ObjectDesc, PriorityQueue, Sender, TOIMaxLength, TransferConfig,
};

use crate::coding::{self, Layout};
use crate::link::{IP_UDP_HEADER_BYTES, Link, MTU, SESSION_ID, clock, endpoint};
use crate::site::File;
use crate::variant::{Schedule, Variant};

const TABLE_SHARE: f64 = 0.02;
const TABLE_TOI: u128 = 0;
/// File `i` of the site is object `FIRST_FILE_TOI + i`.
pub const FIRST_FILE_TOI: u128 = 1;
/// Outlasts any run, so that receivers can collect one table over several airings.
const TABLE_LIFETIME: Duration = Duration::from_secs(50 * 365 * 86_400);
/// A sender with nothing due is asked again after the time of this many bytes.
const IDLE_STEP_BYTES: f64 = 100.0;
/// Its multiples, modulo 1, are evenly spread however many are taken.
const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;

pub struct Packet {
    pub start_seconds: f64,
    pub end_seconds: f64,
    pub data: Rc<[u8]>,
}

/// The packets of one variant, made on demand and shared by all its receivers.
pub struct Broadcast {
    sender: Sender,
    link: Link,
    now_seconds: f64,
    packets: Vec<Packet>,
    /// A carousel repeats its packets byte for byte, so each is stored once.
    distinct: HashSet<Rc<[u8]>>,
    longest_interval_seconds: f64,
    table_bytes: usize,
    file_bytes: usize,
    distinct_file_bytes: usize,
}

impl Broadcast {
    pub fn new(files: &[File], variant: &Variant, link: Link) -> Result<Self> {
        let layouts = files
            .iter()
            .map(|file| {
                let layout = variant.coding.layout(file.gzip.len(), link.loss);
                layout.with_context(|| format!("cannot code {}", file.location.path()))
            })
            .collect::<Result<Vec<_>>>()?;
        let intervals = intervals(&layouts, variant.schedule, link);
        let build = |table_oti: &Oti, table_interval: f64| {
            let mut sender = new_sender(table_oti, table_interval);
            for (index, file) in files.iter().enumerate() {
                let config = transfer(index, &layouts[index], intervals[index], variant.schedule);
                add_file(&mut sender, file, config)?;
            }
            sender
                .publish(clock(0.0))
                .map_err(|error| anyhow!(error.0))?;
            anyhow::Ok(sender)
        };

        // The table's repair and interval follow from its size, which only sending it reveals.
        let bare_table = first_table(build(&coding::table_oti(1, 0.0)?, 1.0)?);
        let table_oti = coding::table_oti(bare_table.len(), link.loss)?;
        let table_bytes: usize = first_table(build(&table_oti, 1.0)?).iter().sum();
        let table_interval = table_bytes as f64 / (TABLE_SHARE * link.bytes_per_second);

        Ok(Self {
            sender: build(&table_oti, table_interval)?,
            link,
            now_seconds: 0.0,
            packets: Vec::new(),
            distinct: HashSet::new(),
            longest_interval_seconds: intervals.into_iter().fold(table_interval, f64::max),
            table_bytes: 0,
            file_bytes: 0,
            distinct_file_bytes: 0,
        })
    }

    /// The planned time between airings of the rarest object.
    pub fn longest_interval_seconds(&self) -> f64 {
        self.longest_interval_seconds
    }

    /// The table's part of the bytes sent so far.
    pub fn table_share(&self) -> f64 {
        self.table_bytes as f64 / (self.table_bytes + self.file_bytes) as f64
    }

    /// One airing of every file with its repair and headers, plus the table's share.
    pub fn cycle_bytes(&self) -> u64 {
        (self.distinct_file_bytes as f64 / (1.0 - self.table_share())).round() as u64
    }

    /// The index of the first packet that starts at or after `seconds`.
    pub fn first_packet_from(&mut self, seconds: f64) -> Result<usize> {
        while self.now_seconds < seconds {
            self.send()?;
        }
        Ok(self
            .packets
            .partition_point(|packet| packet.start_seconds < seconds))
    }

    pub fn packet(&mut self, index: usize) -> Result<&Packet> {
        while self.packets.len() <= index {
            self.send()?;
        }
        Ok(&self.packets[index])
    }

    fn send(&mut self) -> Result<()> {
        let Some(data) = self.sender.read(clock(self.now_seconds)) else {
            self.now_seconds += IDLE_STEP_BYTES / self.link.bytes_per_second;
            return Ok(());
        };
        let wire_bytes = data.len() + IP_UDP_HEADER_BYTES;
        ensure!(
            wire_bytes <= MTU,
            "a packet of {wire_bytes} bytes exceeds the MTU"
        );
        let known = self.distinct.get(&data[..]).cloned();
        if is_table(&data) {
            self.table_bytes += wire_bytes;
        } else {
            self.file_bytes += wire_bytes;
            self.distinct_file_bytes += if known.is_none() { wire_bytes } else { 0 };
        }
        let data = known.unwrap_or_else(|| {
            let data = Rc::<[u8]>::from(data);
            self.distinct.insert(data.clone());
            data
        });
        let start_seconds = self.now_seconds;
        self.now_seconds += wire_bytes as f64 / self.link.bytes_per_second;
        self.packets.push(Packet {
            start_seconds,
            end_seconds: self.now_seconds,
            data,
        });
        Ok(())
    }
}

/// The planned seconds between the airings of each file.
fn intervals(layouts: &[Layout], schedule: Schedule, link: Link) -> Vec<f64> {
    let file_rate = (1.0 - TABLE_SHARE) * link.bytes_per_second;
    let airtimes = layouts
        .iter()
        .map(|layout| layout.wire_bytes as f64 / file_rate);
    match schedule {
        Schedule::Flat => vec![airtimes.sum(); layouts.len()],
        Schedule::SquareRoot { load } => {
            let scale = airtimes.clone().map(f64::sqrt).sum::<f64>() / load;
            airtimes.map(|airtime| scale * airtime.sqrt()).collect()
        }
    }
}

fn new_sender(table_oti: &Oti, table_interval: f64) -> Sender {
    let config = Config {
        fdt_duration: TABLE_LIFETIME,
        fdt_carousel_mode: every(table_interval),
        fdt_cenc: Cenc::Gzip,
        fdt_inband_sct: false,
        // One file at a time: interleaving only makes each of them end later.
        priority_queues: BTreeMap::from([(PriorityQueue::HIGHEST, PriorityQueue::new(1))]),
        toi_max_length: TOIMaxLength::ToiMax32,
        toi_initial_value: Some(FIRST_FILE_TOI),
        ..Config::default()
    };
    Sender::new(endpoint(), SESSION_ID, table_oti, &config)
}

fn every(seconds: f64) -> CarouselRepeatMode {
    CarouselRepeatMode::IntervalBetweenStartTimes(Duration::from_secs_f64(seconds))
}

fn transfer(index: usize, layout: &Layout, interval: f64, schedule: Schedule) -> TransferConfig {
    let (repeat, first_airing) = match schedule {
        // Files that are always due take turns, and keep the link full.
        Schedule::Flat => (every(0.0), 0.0),
        // Staggered, so that files do not fall due in bursts.
        Schedule::SquareRoot { .. } => (
            every(interval),
            interval * (index as f64 * GOLDEN_RATIO).fract(),
        ),
    };
    TransferConfig {
        carousel_mode: Some(repeat),
        transfer_start_time: Some(clock(first_airing)),
        oti: Some(layout.oti.clone()),
        ..TransferConfig::default()
    }
}

fn add_file(sender: &mut Sender, file: &File, config: TransferConfig) -> Result<()> {
    let content_type = "application/gzip";
    ObjectDesc::create_from_buffer(
        file.gzip.clone(),
        content_type,
        &file.location,
        false,
        config,
    )
    .and_then(|mut object| {
        // The table is then as long as if the crate had compressed the file itself.
        object.content_length = file.plain_bytes;
        sender.add_object(PriorityQueue::HIGHEST, object)
    })
    .map(drop)
    .map_err(|error| anyhow!("cannot send {}: {}", file.location.path(), error.0))
}

/// The wire size of each packet of the table, which a new sender airs before any file.
fn first_table(mut sender: Sender) -> Vec<usize> {
    std::iter::from_fn(|| sender.read(clock(0.0)))
        .take_while(|data| is_table(data))
        .map(|data| data.len() + IP_UDP_HEADER_BYTES)
        .collect()
}

fn is_table(data: &[u8]) -> bool {
    alc::parse_alc_pkt(data).is_ok_and(|packet| packet.lct.toi == TABLE_TOI)
}
