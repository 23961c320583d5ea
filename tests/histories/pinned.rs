//! Histories that once failed. They are written out, so that no change to the draws can alter them.

mod histories_that_once_failed {
    use crate::step::Step::*;
    use crate::step::{Harm, Look, Setup, Step};

    const SMALL_SPOOL: Setup = Setup {
        spool_size: 64_000,
        ..Setup::PLAIN
    };
    const SMALL_SPOOL_AND_NO_CACHE: Setup = Setup {
        cache_size: 0,
        ..SMALL_SPOOL
    };

    fn check(setup: Setup, steps: &[Step]) {
        let breaches = crate::run(setup, steps).breaches;
        assert!(breaches.is_empty(), "{breaches:#?}");
    }

    #[test]
    fn a_page_replaces_its_truncated_copy_that_is_kept_as_a_base() {
        for nth in 0..4 {
            let damage = Damage {
                folder: "client/cache",
                nth,
                harm: Harm::CutShort,
            };
            let revise = Revise { from: "a", to: "a" };
            check(
                Setup::PLAIN,
                &[
                    Write("a", 3000),
                    Update,
                    CatchUp,
                    Transmit(100),
                    damage,
                    revise,
                    Update,
                ],
            );
        }
    }

    #[test]
    fn a_wish_that_has_arrived_opens_while_its_file_is_replaced() {
        let mut steps = vec![
            Write("a", 11_500),
            Update,
            CatchUp,
            Wish("a"),
            Transmit(100),
            Browse,
        ];
        steps.extend([Write("a", 18_000), Update, CatchUp]);
        for _ in 0..10 {
            steps.extend([Transmit(5), Wait(1), OpenWishes]);
        }
        check(SMALL_SPOOL_AND_NO_CACHE, &steps);
    }

    #[test]
    fn a_wish_that_waits_for_a_new_version_counts_once() {
        let mut steps = vec![
            Write("a", 8000),
            Update,
            Transmit(100),
            Wish("a"),
            Write("a", 8000),
            Update,
        ];
        for _ in 0..5 {
            steps.extend([Transmit(5), Wait(10)]);
        }
        check(Setup::PLAIN, &steps);
    }

    #[test]
    fn a_countdown_counts_once() {
        check(
            Setup::PLAIN,
            &[
                Write("a", 20_000),
                Update,
                CatchUp,
                Countdown("a", 2),
                Wait(60),
            ],
        );
    }

    #[test]
    fn an_update_leaves_a_waiting_request_its_room() {
        let write = Write("a", 32_000);
        check(
            SMALL_SPOOL_AND_NO_CACHE,
            &[
                write,
                Update,
                CatchUp,
                Ask("a"),
                Outage(u32::MAX),
                write,
                Update,
                Outage(0),
                CatchUp,
            ],
        );
    }

    #[test]
    fn a_wish_has_room_for_large_pictures() {
        check(
            SMALL_SPOOL_AND_NO_CACHE,
            &[
                Write("one.png", 9000),
                Write("two.png", 9000),
                Write("page.html", 200),
                Update,
                CatchUp,
                Wish("page.html"),
                Transmit(200),
                Browse,
            ],
        );
    }

    #[test]
    fn a_wish_that_grows_leaves_newer_wishes_their_room() {
        check(
            SMALL_SPOOL_AND_NO_CACHE,
            &[
                Write("a", 2000),
                Write("b", 5000),
                Update,
                CatchUp,
                Wish("a"),
                Wish("b"),
                Write("a", 11_000),
                Update,
                Transmit(200),
                Browse,
            ],
        );
    }

    #[test]
    fn pages_held_in_memory_are_written_when_the_disk_has_room_again() {
        for look in [Look::Never, Look::Before] {
            check(
                Setup::PLAIN,
                &[
                    CatchUp,
                    FillDisk(0),
                    Write("a", 3000),
                    Update,
                    Ask("a"),
                    Transmit(100),
                    Ask("a"),
                    Transmit(100),
                    FreeDisk,
                    Wait(11),
                    Restart(look),
                ],
            );
        }
    }

    #[test]
    fn old_patched_copies_make_way_for_the_next_import() {
        let mut steps = vec![Outage(u32::MAX), Write("a", 10_000), Export, Import(0)];
        for _ in 0..4 {
            steps.extend([Revise { from: "a", to: "a" }, ExportChanges, Import(0)]);
        }
        steps.push(PowerCut(Look::Never));
        check(SMALL_SPOOL, &steps);
    }

    #[test]
    fn an_imported_page_outlasts_a_power_cut_after_the_air_has_replaced_its_patched_copy() {
        let mut steps = vec![Write("a", 5000), Export, Import(0)];
        steps.extend([Revise { from: "a", to: "a" }, ExportChanges, Import(0)]);
        steps.extend([Transmit(100), PowerCut(Look::Never)]);
        check(Setup::PLAIN, &steps);
    }

    #[test]
    fn a_wish_for_a_folder_gets_the_file_that_takes_its_place() {
        let mut steps = vec![Write("d/x", 50), Update, CatchUp, Wish("d"), Transmit(100)];
        steps.extend([Browse, Write("d", 50), Update]);
        check(Setup::PLAIN, &steps);
    }

    #[test]
    fn a_restart_with_a_full_spool_keeps_what_was_here() {
        let setup = Setup {
            seed: 9375,
            rate: "1gbps",
            schedule: "mad",
            has_log: true,
            policy: "pt",
            cache_size: 0,
            spool_size: 16_000,
            has_mirror: true,
            ..Setup::PLAIN
        };
        let mut steps = vec![
            Write("one.png", 3585),
            Write("page.html", 3202),
            Outage(u32::MAX),
            Write("b", 25_182),
            Update,
        ];
        steps.extend([
            Transmit(4),
            Outage(0),
            Update,
            Write("index.html", 1500),
            Browse,
            Update,
            FillDisk(0),
        ]);
        steps.extend([
            Write("b", 2678),
            Update,
            CatchUp,
            Wish("b"),
            Write("b", 3937),
            Update,
            CatchUp,
        ]);
        steps.extend([Transmit(2), CatchUp, FreeDisk, Restart(Look::Before)]);
        check(setup, &steps);
    }

    #[test]
    fn requests_are_saved_with_no_packet() {
        check(
            Setup::PLAIN,
            &[CatchUp, Ask("index.html"), Wait(320), Restart(Look::Never)],
        );
    }
}
