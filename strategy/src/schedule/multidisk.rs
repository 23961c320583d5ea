//! The multi-disk schedule (Acharya, Alonso, Franklin and Zdonik 1995, section 2.2).
//!
//! Pages lie on disks that spin at whole-numbered speeds. Each disk is cut into chunks, the slower
//! the more, and a minor cycle sends one chunk of every disk. With uneven pages, a chunk is a stretch
//! of the disk's air and holds the pages that start in it.

use std::str::FromStr;

use bdisk_protocol::PageNo;

use super::{Item, MAX_SLOTS, Piece, TooLong, first_near_best};

const MAX_DISKS: usize = 32;
const MAX_MINOR_CYCLES: u64 = 1 << 20;
/// Without given disks, the divisors of each of these are tried as the set of speeds.
const MINOR_CYCLES_TRIED: [u64; 11] = [1, 2, 3, 4, 6, 8, 12, 24, 48, 96, 192];

/// Disks as a user gives them: `10%:4,30%:2,60%:1` puts the hottest tenth of the bytes on a disk
/// four times as fast as the last.
#[derive(Clone, Debug, PartialEq)]
pub struct Disks(Vec<(f64, u64)>);

/// Why a description of disks cannot be used.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum BadDisks {
    /// Not of the form `SHARE%:SPEED`.
    #[error("{0:?} is not a share and a speed; write disks as 10%:4,30%:2,60%:1")]
    Syntax(String),
    /// The shares do not cover the site.
    #[error("the shares add up to {0}%, not 100%")]
    Total(f64),
    /// The cycle would be unreasonably long.
    #[error(
        "use at most {MAX_DISKS} disks, whose speeds have a common multiple under {MAX_MINOR_CYCLES}"
    )]
    TooFine,
}

impl FromStr for Disks {
    type Err = BadDisks;

    fn from_str(text: &str) -> Result<Disks, BadDisks> {
        let parse = |disk: &str| {
            let (share, speed) = disk.split_once(':')?;
            let percent: f64 = share.trim().strip_suffix('%')?.trim().parse().ok()?;
            let speed: u32 = speed.trim().parse().ok()?;
            (percent > 0.0 && speed > 0).then_some((percent, u64::from(speed)))
        };
        let disks = text
            .split(',')
            .map(|disk| parse(disk).ok_or_else(|| BadDisks::Syntax(disk.into())));
        let mut disks = disks.collect::<Result<Vec<_>, _>>()?;
        let total: f64 = disks.iter().map(|disk| disk.0).sum();
        // Thirds may be written as 33%.
        if (total - 100.0).abs() > 1.0 {
            return Err(BadDisks::Total(total));
        }
        if disks.len() > MAX_DISKS || common_multiple(disks.iter().map(|disk| disk.1)).is_none() {
            return Err(BadDisks::TooFine);
        }
        disks.sort_by_key(|disk| std::cmp::Reverse(disk.1));
        Ok(Disks(
            disks
                .into_iter()
                .map(|(percent, speed)| (percent / total, speed))
                .collect(),
        ))
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// The least common multiple, if it is at most [`MAX_MINOR_CYCLES`].
pub(super) fn common_multiple(speeds: impl IntoIterator<Item = u64>) -> Option<u64> {
    speeds.into_iter().try_fold(1, |multiple, speed| {
        (multiple / gcd(multiple, speed))
            .checked_mul(speed)
            .filter(|next| (1..=MAX_MINOR_CYCLES).contains(next))
    })
}

struct Disk {
    speed: u64,
    pieces: Vec<Piece>,
}

/// Calls `send` with every chunk of one cycle, and the air that the chunk has to itself.
fn each_chunk(disks: &[Disk], mut send: impl FnMut(&[Piece], u64)) -> Result<(), TooLong> {
    let minor_cycles = common_multiple(disks.iter().map(|disk| disk.speed)).ok_or(TooLong)?;
    if disks
        .iter()
        .map(|disk| disk.speed * disk.pieces.len() as u64)
        .sum::<u64>()
        > MAX_SLOTS as u64
    {
        return Err(TooLong);
    }
    let cut = |disk: &Disk| {
        let mut chunks = vec![Vec::new(); (minor_cycles / disk.speed) as usize];
        let length: u64 = disk
            .pieces
            .iter()
            .map(|piece| u64::from(piece.air_length))
            .sum();
        let room = length.div_ceil(chunks.len() as u64);
        let mut offset = 0;
        for &piece in &disk.pieces {
            chunks[(offset / room) as usize].push(piece);
            offset += u64::from(piece.air_length);
        }
        (chunks, room)
    };
    let chunked: Vec<_> = disks.iter().map(cut).collect();
    for minor_cycle in 0..minor_cycles as usize {
        for (chunks, room) in &chunked {
            send(&chunks[minor_cycle % chunks.len()], *room);
        }
    }
    Ok(())
}

/// The paper's cycle for equal pages, with `None` in the slots that stay empty.
///
/// `disks` gives each disk's page count and speed, fastest first; pages are numbered across them.
pub fn padded_multidisk_cycle(disks: &[(u32, u32)]) -> Result<Vec<Option<PageNo>>, TooLong> {
    let mut pages = (0..).map(|page| Piece {
        page: PageNo(page),
        air_length: 1,
    });
    let fill = |&(count, speed): &(u32, u32)| Disk {
        speed: speed.into(),
        pieces: pages
            .by_ref()
            .take((count as usize).min(MAX_SLOTS + 1))
            .collect(),
    };
    let mut slots = Vec::new();
    each_chunk(
        &disks.iter().map(fill).collect::<Vec<_>>(),
        |chunk, room| {
            slots.extend((0..room as usize).map(|slot| chunk.get(slot).map(|piece| piece.page)));
        },
    )?;
    Ok(slots)
}

/// The live cycle, which leaves no air unused.
pub(super) fn cycle(items: &[Item], disks: Option<&Disks>) -> Result<Vec<PageNo>, TooLong> {
    let density = |item: &Item| item.probability / item.air_length() as f64;
    let mut hottest_first: Vec<&Item> = items.iter().collect();
    hottest_first.sort_by(|a, b| density(b).total_cmp(&density(a)));
    if let Some(disks) = disks {
        return spin(&hottest_first, &speeds_by_share(&hottest_first, disks));
    }
    let cycles = MINOR_CYCLES_TRIED
        .iter()
        .map(|&minor_cycles| spin(&hottest_first, &best_speeds(&hottest_first, minor_cycles)));
    Ok(first_near_best(items, cycles.flatten()))
}

/// The cycle in which each item has the given speed. Speeds must not rise.
fn spin(items: &[&Item], speeds: &[u64]) -> Result<Vec<PageNo>, TooLong> {
    let common = speeds.iter().copied().fold(0, gcd);
    let mut disks: Vec<Disk> = Vec::new();
    for (item, speed) in items.iter().zip(speeds.iter().map(|speed| speed / common)) {
        match disks.last_mut() {
            Some(disk) if disk.speed == speed => disk.pieces.extend(&item.pieces),
            _ => disks.push(Disk {
                speed,
                pieces: item.pieces.clone(),
            }),
        }
    }
    let mut slots = Vec::new();
    each_chunk(&disks, |chunk, _| {
        slots.extend(chunk.iter().map(|piece| piece.page))
    })?;
    Ok(slots)
}

/// An item goes on the disk in whose share its middle falls.
fn speeds_by_share(hottest_first: &[&Item], Disks(disks): &Disks) -> Vec<u64> {
    let total: f64 = hottest_first
        .iter()
        .map(|item| item.air_length() as f64)
        .sum();
    let (mut filled, mut disk, mut disk_end) = (0.0, 0, disks[0].0);
    let speed = |item: &&Item| {
        let share = item.air_length() as f64 / total;
        while filled + share / 2.0 > disk_end && disk + 1 < disks.len() {
            disk += 1;
            disk_end += disks[disk].0;
        }
        filled += share;
        disks[disk].1
    };
    hottest_first.iter().map(speed).collect()
}

/// Rounds the square-root law's speeds to divisors of `minor_cycles`, at the scale that waits least.
fn best_speeds(hottest_first: &[&Item], minor_cycles: u64) -> Vec<u64> {
    let allowed: Vec<u64> = (1..=minor_cycles)
        .filter(|&speed| minor_cycles.is_multiple_of(speed))
        .collect();
    let lengths: Vec<f64> = hottest_first
        .iter()
        .map(|item| item.air_length() as f64)
        .collect();
    let densities: Vec<f64> = hottest_first
        .iter()
        .zip(&lengths)
        .map(|(item, length)| item.probability / length)
        .collect();
    let at_scale = |top_speed: f64| -> Vec<u64> {
        let round = |density: &f64| {
            let ideal_squared = top_speed * top_speed * density / densities[0];
            allowed[allowed
                .windows(2)
                .take_while(|pair| ((pair[0] * pair[1]) as f64) < ideal_squared)
                .count()]
        };
        densities.iter().map(round).collect()
    };
    let wait = |speeds: &[u64]| {
        let cycle: f64 = speeds
            .iter()
            .zip(&lengths)
            .map(|(&speed, length)| speed as f64 * length)
            .sum();
        cycle
            * speeds
                .iter()
                .zip(hottest_first)
                .map(|(&speed, item)| item.probability / speed as f64)
                .sum::<f64>()
    };
    let candidates = (0..48)
        .map(|step| at_scale(1.2f64.powi(step)))
        .map(|speeds| (wait(&speeds), speeds));
    candidates
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, speeds)| speeds)
        .unwrap_or_default()
}
