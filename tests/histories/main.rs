//! Random histories of a server, a link and a client, in virtual time and with real folders.

mod disk;
mod link;
mod world;

use rand::RngExt;

use world::{NAMES, World};

/// `scripts/check-histories` runs more of them.
const HISTORIES: u64 = 800;

/// Plain threads: a rayon worker would start further histories while it waited for the packer's pool.
fn for_seeds<T: Send>(count: u64, history: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        let history = &history;
        let start = |first| {
            scope.spawn(move || {
                (first..count)
                    .step_by(threads)
                    .map(history)
                    .collect::<Vec<_>>()
            })
        };
        let running: Vec<_> = (0..threads as u64).map(start).collect();
        running
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .collect()
    })
}

fn random_history(seed: u64) -> [u64; 4] {
    let mut world = World::new(seed);
    for _ in 0..30 {
        match world.rng.random_range(0..29) {
            0..7 => world.transmit_some(),
            7..12 => world.ask_any(),
            12..15 => world.edit_and_update(),
            15 => world.restart_server(),
            16 => world.restart_client(),
            17 => world.damage_state(),
            18 => world.damage_mirror(),
            19 => world.rotate_log(),
            20 | 21 => world.fail_reads(),
            22 => world.link.outage = world.rng.random_range(0..600),
            23 => world.replay(),
            _ => world.revise_and_update(),
        }
    }
    world.settle();
    world.restart_client();
    world.answers
}

#[test]
fn histories_that_once_failed() {
    // A page that was cut short on disk was kept as a base, and then came in use.
    let [current, ..] = random_history(10_536);
    assert!(current > 0);
}

#[test]
fn no_history_gives_a_wrong_byte_or_leaves_a_request_unanswered() {
    let count = std::env::var("BDISK_HISTORIES").map_or(HISTORIES, |count| count.parse().unwrap());
    let answers = for_seeds(count, random_history);
    let [current, stale, absent, patched] =
        [0, 1, 2, 3].map(|kind| answers.iter().map(|counts| counts[kind]).sum::<u64>());
    println!(
        "{count} histories: {current} current, {stale} stale and {absent} absent answers, all right; {patched} pages patched"
    );
    assert!(
        current > count && stale > count / 100 && absent > count && patched > count / 4,
        "{current} {stale} {absent} {patched}"
    );
}

#[test]
fn updates_as_fast_as_the_server_allows_starve_no_client_that_loses_half() {
    for_seeds(40, |seed| {
        let mut world = World::new(seed);
        world.link.lose_only(0.5);
        NAMES.iter().for_each(|name| world.write(name, 3000));
        world.restart_server();
        NAMES.iter().for_each(|name| world.ask(name));
        for update in 0.. {
            assert!(update < 200, "seed {seed} starved");
            world.write(NAMES[0], 900);
            world.update();
            if world.is_idle() {
                break;
            }
        }
    });
}

#[test]
fn the_state_folders_do_not_grow_with_updates() {
    let mut world = World::new(1);
    world.link.lose_only(0.1);
    let mut sizes = Vec::new();
    for update in 0..600 {
        world.write(NAMES[update % 3], 1500);
        world.update();
        if update % 100 == 99 {
            world.settle();
            sizes.push(world.state_bytes());
        }
    }
    // The mirror's ledger is written anew after about 100 records.
    assert!(
        sizes.iter().all(|&size| size < sizes[0] + 12_000),
        "{sizes:?}"
    );
}
