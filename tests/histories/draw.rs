//! From a seed to a history.
//!
//! Each history has only some of the themes. With all of them at once, the faults of one would excuse those of another.

use nix::libc;
use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::link::Weather;
use crate::step::Step::*;
use crate::step::{Extra, Harm, LARGE_CACHE, LARGE_SPOOL, Look, Name, NewLog, Setup, Step};
use crate::world::{DOCUMENT, NAMES, PICTURES};

/// Each scene is a few steps that belong together.
const SCENES: usize = 16;
/// With a large spool, the lengths of files are drawn as for a spool of this size.
const MIN_SPOOL_SIZE: u64 = 16_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Theme {
    Requests,
    Edits,
    Restarts,
    LargeFiles,
    Wishes,
    Countdowns,
    Sticks,
    FullDisks,
    PowerCuts,
    Drives,
    ServerFaults,
    Damage,
    Silence,
}

/// The chance that a history has each theme.
const THEMES: [(Theme, f64); 13] = [
    (Theme::Requests, 1.0),
    (Theme::Edits, 0.8),
    (Theme::Restarts, 0.7),
    (Theme::LargeFiles, 0.3),
    (Theme::Wishes, 0.5),
    (Theme::Countdowns, 0.3),
    (Theme::Sticks, 0.35),
    (Theme::FullDisks, 0.3),
    (Theme::PowerCuts, 0.35),
    (Theme::Drives, 0.3),
    (Theme::ServerFaults, 0.35),
    (Theme::Damage, 0.25),
    (Theme::Silence, 0.4),
];

pub(crate) fn history(seed: u64) -> (Setup, Vec<Step>) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut themes = Vec::new();
    for (theme, chance) in THEMES {
        if rng.random_bool(chance) {
            themes.push(theme);
        }
    }
    let setup = setup(seed, &themes, &mut rng);
    let mut draw = Draw {
        rng,
        spool_size: if setup.spool_size == LARGE_SPOOL {
            MIN_SPOOL_SIZE
        } else {
            setup.spool_size
        } as f64,
        steps: Vec::new(),
    };
    for _ in 0..4 {
        draw.edit();
    }
    if themes.contains(&Theme::LargeFiles) && setup.spool_size == MIN_SPOOL_SIZE {
        // The client tunes in to a site that is larger than its spool, at any point of the cycle.
        let len = draw.share_of_spool(1.0, 2.0);
        draw.steps
            .extend([Outage(u32::MAX), Write("b", len), Update]);
        draw.transmit();
        draw.steps
            .extend([Outage(0), Transmit(40), Transmit(20), Transmit(20)]);
    }
    draw.steps.push(Update);
    if themes.contains(&Theme::Sticks) && draw.rng.random_bool(0.6) {
        draw.steps.extend([Outage(u32::MAX), Export, Import(0)]);
    }
    for _ in 0..SCENES {
        if draw.rng.random_bool(0.3) {
            draw.transmit();
        } else {
            let theme = draw.pick(&themes);
            draw.scene(theme);
        }
    }
    (setup, draw.steps)
}

fn pick<T: Copy>(choices: &[T], rng: &mut ChaCha8Rng) -> T {
    *choices.choose(rng).expect("there are choices")
}

fn setup(seed: u64, themes: &[Theme], rng: &mut ChaCha8Rng) -> Setup {
    let extras = [Extra::MountPoint, Extra::Drive, Extra::Tar, Extra::Zip];
    Setup {
        seed,
        rate: pick(&["64kbps", "64kbps", "1gbps"], rng),
        schedule: pick(&["mad", "flat", "multidisk"], rng),
        has_log: rng.random(),
        has_secret: rng.random_bool(0.2),
        extra: if themes.contains(&Theme::Drives) {
            pick(&extras, rng)
        } else {
            Extra::Folder
        },
        weather: Weather {
            loss: pick(&[0.0, 0.0, 0.05, 0.2, 0.5], rng),
            mean_burst: pick(&[2.0, 10.0], rng),
            mischief: pick(&[0.0, 0.01, 0.05], rng),
        },
        policy: pick(&["gray", "lru", "lix", "forecast", "pt", "cap"], rng),
        cache_size: pick(&[0, 3000, LARGE_CACHE, LARGE_CACHE], rng),
        spool_size: pick(
            &[
                MIN_SPOOL_SIZE,
                32_000,
                64_000,
                64_000,
                LARGE_SPOOL,
                LARGE_SPOOL,
            ],
            rng,
        ),
        has_mirror: rng.random_bool(0.35),
    }
}

struct Draw {
    rng: ChaCha8Rng,
    /// The lengths of large files are shares of it.
    spool_size: f64,
    steps: Vec<Step>,
}

impl Draw {
    fn scene(&mut self, theme: Theme) {
        let name = self.pick(&NAMES);
        let look = self.pick(&[Look::Before, Look::Never]);
        let nth = self.rng.random_range(0..100);
        match theme {
            Theme::Requests => self.one_of(&[Ask(name), Ask(name), Browse]),
            Theme::Edits => {
                if self.rng.random() {
                    self.edit();
                } else {
                    let other = self.pick(&NAMES);
                    let to = self.pick(&[name, name, other]);
                    self.steps.push(Revise { from: name, to });
                }
                self.steps.push(Update);
            }
            Theme::Restarts => {
                self.one_of(&[Restart(look), Restart(look), RestartServer, WipeServer])
            }
            Theme::LargeFiles => self.large_file(),
            Theme::Wishes => self.wish(name),
            Theme::Countdowns => {
                let seconds = self.rng.random_range(1..=5);
                self.steps.push(Countdown(name, seconds));
            }
            Theme::Sticks => self.stick(),
            Theme::FullDisks => self.full_disk(look),
            Theme::PowerCuts => self.steps.push(PowerCut(look)),
            Theme::Drives => self.one_of(&[Unplug, PlugIn]),
            Theme::ServerFaults => self.server_fault(name),
            Theme::Damage => {
                let folder = self.pick(&["client", "client", "server"]);
                let harm = self.pick(&[Harm::FlipBit, Harm::CutShort]);
                let damage = Damage { folder, nth, harm };
                self.one_of(&[damage, damage, DamageMirror(nth)]);
            }
            Theme::Silence => {
                let packets = self.rng.random_range(0..600);
                self.one_of(&[Outage(packets), Replay, Wait(3), Wait(20), Wait(320)]);
            }
        }
    }

    fn edit(&mut self) {
        let name = self.pick(&NAMES);
        let max_len = self.pick(&[1, 100, 400, 1200, 4000]);
        let len = self.rng.random_range(0..max_len);
        let write = Write(name, len);
        let write_end = WriteEnd(name, len);
        self.one_of(&[write, write, write_end, write_end, Remove(name)]);
    }

    /// A request waits for a file that takes much of the spool, which may change meanwhile.
    fn large_file(&mut self) {
        let name = self.pick(&["a", "m/film"]);
        let len = self.share_of_spool(0.2, 0.6);
        self.steps.extend([Write(name, len), Update, CatchUp]);
        self.one_of(&[Ask(name), Ask(name), Countdown(name, 2)]);
        if self.rng.random() {
            // The outage keeps the request waiting for as long as the old edition must stay on air.
            self.steps.extend([
                Outage(u32::MAX),
                Write(name, len),
                Update,
                Outage(0),
                CatchUp,
            ]);
        }
        self.transmit();
        // A site that stayed large would make the rest of the history slow.
        self.steps.push(Write(name, 2000));
    }

    fn wish(&mut self, name: Name) {
        match self.rng.random_range(0..8) {
            0 | 1 => self.steps.push(Wish(name)),
            2 => self.steps.push(Forget(name)),
            3 => self.steps.push(Browse),
            4 => self.steps.push(OpenWishes),
            5 => {
                for picture in PICTURES {
                    let len = self.share_of_spool(0.02, 0.2);
                    self.steps.push(Write(picture, len));
                }
                self.steps
                    .extend([Write(DOCUMENT, 200), Update, Wish(DOCUMENT)]);
            }
            _ => {
                // A wish of nearly the largest size arrives, and then its file is replaced.
                let name = self.pick(&["a", "b"]);
                let len = self.share_of_spool(0.1, 0.18);
                let new_len = self.share_of_spool(0.12, 0.3);
                self.steps.extend([
                    Write(name, len),
                    Update,
                    CatchUp,
                    Wish(name),
                    Transmit(100),
                    Browse,
                ]);
                self.steps.extend([Write(name, new_len), Update, CatchUp]);
                for _ in 0..3 {
                    let packets = self.rng.random_range(0..25);
                    self.steps.extend([Transmit(packets), OpenWishes]);
                }
            }
        }
    }

    fn stick(&mut self) {
        let name = self.pick(&["a", "a", "m/film"]);
        let revise = Revise {
            from: name,
            to: name,
        };
        match self.rng.random_range(0..6) {
            0 => self.one_of(&[Export, ExportChanges]),
            1 => self.one_of(&[Import(0), Import(1), Import(2), Import(3)]),
            2 => self.steps.extend([Export, Import(0)]),
            3 => self.steps.extend([revise, ExportChanges, Import(0)]),
            _ => {
                // Each patched copy of this file is the base for the next.
                let len = self.share_of_spool(0.11, 0.18);
                self.steps
                    .extend([Write(name, len), ExportChanges, Import(0)]);
                for _ in 0..2 {
                    self.steps.extend([revise, ExportChanges, Import(0)]);
                }
            }
        }
    }

    fn full_disk(&mut self, look: Look) {
        let room = self.pick(&[0, 0, 700, 3000]);
        if self.rng.random() {
            return self.one_of(&[FillDisk(room), FreeDisk, FreeDisk]);
        }
        self.steps.push(FillDisk(room));
        for _ in 0..2 {
            let name = self.pick(&NAMES);
            self.steps
                .extend([Write(name, 1500), Update, CatchUp, Ask(name)]);
        }
        self.transmit();
        self.steps.extend([FreeDisk, Wait(11)]);
        self.one_of(&[Restart(look), Browse]);
    }

    fn server_fault(&mut self, name: Name) {
        if self.rng.random_bool(0.3) {
            return self.one_of(&[NewLog::Missing, NewLog::Empty, NewLog::OneLine].map(RotateLog));
        }
        self.edit();
        if self.rng.random() {
            self.steps.push(LosePages);
        }
        let good_reads = self.rng.random_range(0..2);
        let code = self.pick(&[libc::EIO, libc::ESTALE, libc::ENOTCONN]);
        self.steps.push(FailReads {
            name,
            good_reads,
            code,
        });
    }

    fn transmit(&mut self) {
        self.steps.push(Transmit(self.rng.random_range(0..150)));
    }

    fn share_of_spool(&mut self, min: f64, max: f64) -> usize {
        (self.spool_size * self.rng.random_range(min..max)) as usize
    }

    fn one_of(&mut self, steps: &[Step]) {
        self.steps.push(pick(steps, &mut self.rng));
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        pick(choices, &mut self.rng)
    }
}
