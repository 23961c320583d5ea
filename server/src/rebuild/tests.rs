//! Rebuilds and deletions on a real folder, in virtual time.

use std::fs;
use std::os::unix::fs::symlink;
use std::time::{Duration, Instant, SystemTime};

use super::Moment;
use crate::source::Unwatched;
use crate::testing::Station;

const PAGES: usize = 20;
const FLAGS: &str = "--pages ~/site --mount /notices=~/notices";

/// A site of pages and one script, with a second mount. It is looked at once in each virtual second.
struct Bench {
    station: Station,
    steady: Instant,
    /// Since the first.
    editions: usize,
}

impl Bench {
    fn new() -> Bench {
        let mut bench = Bench {
            station: Station::new(),
            steady: Instant::now(),
            editions: 0,
        };
        (0..PAGES).for_each(|page| bench.write_page(page, "old.js"));
        bench.station.write("site/index.html", "front");
        bench.station.write("site/old.js", "old");
        bench.station.write("notices/today.txt", "first");
        bench.station.open(FLAGS);
        bench.pass(1);
        bench.editions = 0;
        bench
    }

    fn write_page(&self, page: usize, script: &str) {
        let html = format!("<script src=../{script}></script>Page {page}");
        self.station.write(&format!("site/{page}/index.html"), html);
    }

    fn remove_pages(&self, pages: std::ops::Range<usize>) {
        for page in pages {
            fs::remove_dir_all(self.station.path(&format!("site/{page}"))).unwrap();
        }
    }

    fn empty(&self) {
        for entry in fs::read_dir(self.station.path("site")).unwrap() {
            let path = entry.unwrap().path();
            (fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path))).unwrap();
        }
    }

    fn pass(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.steady += Duration::from_secs(1);
            let now = Moment {
                steady: self.steady,
                wall: SystemTime::now(),
            };
            if self.station.publisher().look_for_rebuilds(now) {
                self.editions += usize::from(self.station.update());
            }
        }
    }

    fn has(&self, name: &str) -> bool {
        self.station.aired(name).is_some()
    }

    fn seconds_until_gone(&mut self, name: &str, mut each_second: impl FnMut(&Bench, u64)) -> u64 {
        for second in 0..100 {
            each_second(self, second);
            self.pass(1);
            if !self.has(name) {
                return second;
            }
        }
        panic!("{name} stays on air");
    }

    /// Writes a file in each `gap` seconds, the new script last, and checks that the old site stays whole meanwhile.
    fn refill(&mut self, pages: std::ops::Range<usize>, gap: u64) {
        for page in pages {
            self.write_page(page, "new.js");
            self.pass(gap);
            self.assert_old_site();
        }
    }

    fn assert_old_site(&self) {
        assert!(self.has("old.js") && self.has("index.html"));
        for page in 0..PAGES {
            let aired = self.station.aired(&format!("{page}/index.html"));
            assert!(aired.unwrap().text.contains("old.js"));
        }
    }

    fn finish(&mut self) {
        self.station.write("site/index.html", "front");
        self.station.write("site/new.js", "new");
        self.pass(21);
        assert!(self.has("new.js") && !self.has("old.js"));
        assert!(
            self.station
                .aired("0/index.html")
                .unwrap()
                .text
                .contains("new.js")
        );
    }
}

#[test]
fn a_slow_rebuild_goes_on_air_as_one_edition() {
    for (pause, gap) in [(0, 1), (45, 2), (5, 8)] {
        let mut bench = Bench::new();
        bench.empty();
        bench.pass(pause);
        bench.refill(0..PAGES, gap);
        bench.finish();
        assert_eq!(bench.editions, 1);
    }
}

#[test]
fn a_rebuild_that_changes_nothing_airs_nothing() {
    let mut bench = Bench::new();
    bench.empty();
    for page in 0..PAGES {
        bench.pass(1);
        bench.write_page(page, "old.js");
    }
    bench.station.write("site/index.html", "front");
    bench.station.write("site/old.js", "old");
    bench.pass(3);
    assert!(bench.editions == 0 && !bench.station.publisher().awaits_rebuild());
}

#[test]
fn the_folder_itself_may_go_and_a_rebuild_may_start_over() {
    let mut bench = Bench::new();
    fs::remove_dir_all(bench.station.path("site")).unwrap();
    bench.pass(3);
    fs::create_dir(bench.station.path("site")).unwrap();
    bench.pass(3);
    bench.refill(0..15, 1);
    bench.empty();
    bench.refill(0..PAGES, 3);
    bench.finish();
    assert_eq!(bench.editions, 1);
}

#[test]
fn one_section_may_be_rebuilt_alone() {
    let mut bench = Bench::new();
    bench.remove_pages(0..6);
    bench.pass(6);
    bench.refill(0..6, 2);
}

#[test]
fn a_restart_in_a_rebuild_airs_the_old_site() {
    let mut bench = Bench::new();
    bench.empty();
    bench.station.open(FLAGS);
    bench.pass(1);
    bench.refill(0..5, 1);
    bench.station.open(FLAGS);
    bench.pass(1);
    bench.refill(5..PAGES, 2);
    bench.finish();
}

#[test]
fn files_deleted_while_the_server_was_off_never_come_back() {
    let mut bench = Bench::new();
    bench.remove_pages(0..15);
    bench.station.open(FLAGS);
    while bench.editions == 0 {
        bench.pass(1);
    }
    assert!(!bench.has("0/index.html"));
    // The dates show that this was long ago, so nothing is waited for.
    bench.remove_pages(15..PAGES);
    bench.station.open(FLAGS);
    let publisher = bench.station.publisher();
    publisher.look_for_rebuilds(Moment {
        steady: bench.steady,
        wall: SystemTime::now() + Duration::from_secs(3600),
    });
    assert!(!publisher.awaits_rebuild());
}

#[test]
fn another_mount_is_updated_during_a_rebuild() {
    let mut bench = Bench::new();
    bench.empty();
    bench.refill(0..3, 1);
    bench.station.write("notices/today.txt", "second");
    bench.pass(1);
    assert_eq!(
        bench.station.aired("notices/today.txt").unwrap().text,
        "second"
    );
    bench.refill(3..PAGES, 1);
    bench.finish();
}

#[test]
fn the_more_is_deleted_the_longer_it_stays_and_an_edit_never_waits() {
    for (count, seconds) in [(1, 0), (3, 0), (6, 8), (15, 20)] {
        let mut bench = Bench::new();
        bench.write_page(19, "edited.js");
        bench.station.write("site/added", "x");
        bench.pass(1);
        assert!(bench.editions == 1 && bench.has("added"));
        bench.remove_pages(0..count);
        assert_eq!(bench.seconds_until_gone("0/index.html", |_, _| {}), seconds);
    }
}

#[test]
fn removals_air_though_a_file_always_changes_or_new_ones_always_come() {
    let rewrite = |bench: &Bench, second: u64| {
        bench
            .station
            .write("site/index.html", "x".repeat(second as usize));
    };
    let add = |bench: &Bench, second: u64| bench.station.write(&format!("site/cam/{second}"), "x");
    for (count, with_rewrites, with_additions) in [(1, 0, 10), (6, 8, 30), (15, 20, 60)] {
        let mut bench = Bench::new();
        bench.remove_pages(0..count);
        assert_eq!(
            bench.seconds_until_gone("0/index.html", rewrite),
            with_rewrites
        );
        let mut bench = Bench::new();
        bench.remove_pages(0..count);
        assert_eq!(
            bench.seconds_until_gone("0/index.html", add),
            with_additions
        );
    }
}

#[test]
fn a_swapped_link_airs_at_once() {
    let mut bench = Bench::new();
    let link = bench.station.path("current");
    symlink("site", &link).unwrap();
    bench.station.open("--pages ~/current");
    bench.pass(1);
    fs::remove_file(&link).unwrap();
    symlink("notices", &link).unwrap();
    bench.pass(1);
    assert!(bench.has("today.txt") && !bench.has("old.js"));
}

#[test]
fn a_rebuild_that_begins_between_the_look_and_the_update_fails_the_update() {
    let mut bench = Bench::new();
    assert!(bench.station.publisher().look_for_rebuilds(Moment::now()));
    bench.remove_pages(0..15);
    let publisher = bench.station.publisher();
    assert!(
        publisher
            .update(&Unwatched, SystemTime::now(), SystemTime::now)
            .is_err()
    );
    bench.assert_old_site();
}
