//! What an update lists as news.

use std::fs;
use std::path::Path;
use std::time::UNIX_EPOCH;

use super::{Station, noise};

const NOTICES: usize = 8;
const TEXT: &str = "<table><tr><td>on Monday at 5<td>maths<tr><td>on Tuesday at 5<td>art</table><p>The fair is on 3 May.";

/// Notices, beside a larger mount that never changes.
fn school() -> Station {
    let mut station = Station::new();
    for number in 0..40 {
        station.write(
            &format!("wiki/{number}.html"),
            format!("<p>Article {number}"),
        );
    }
    (0..NOTICES).for_each(|number| write_notice(&station, number, TEXT, ""));
    station.start("--mount /wiki=~/wiki --mount /n=~/notices");
    // This parts later news from those of the first start.
    station.clock += std::time::Duration::from_secs(60);
    station
}

fn write_notice(station: &Station, number: usize, text: &str, footer: &str) {
    let html = format!(
        "<img src=logo.png><h1>Notice {number}</h1>{text}<p>The office {number}</p>{footer}"
    );
    station.write(&format!("notices/{number}.html"), html);
}

/// Updates, and gives the names that are news for that.
fn news(station: &mut Station) -> Vec<String> {
    station.update();
    let now = station.clock.duration_since(UNIX_EPOCH).unwrap().as_secs();
    let rows = station.catalogue().into_iter();
    let rows = rows.filter(|row| row.news.is_some_and(|news| news.time == now));
    rows.map(|row| String::from_utf8(row.name).unwrap())
        .collect()
}

fn swapped() -> String {
    (TEXT.replace("Monday", "?").replace("Tuesday", "Monday")).replace('?', "Tuesday")
}

#[test]
fn two_days_swapped_and_a_date_moved_in_three_notices_are_news() {
    let mut station = school();
    write_notice(&station, 7, &swapped(), "");
    assert_eq!(news(&mut station), ["n/7.html"]);
    (0..3).for_each(|number| write_notice(&station, number, &TEXT.replace("3 May", "10 May"), ""));
    assert_eq!(news(&mut station), ["n/0.html", "n/1.html", "n/2.html"]);
}

#[test]
fn footers_that_get_a_time_are_no_news_and_hide_none() {
    let days = ["Mon", "Tue", "Wed"];
    for (open, close) in [
        ("<footer><p>", "<p>Goodbye</footer>"),
        ("<p>", ""),
        ("<div class=x>", "</div>"),
    ] {
        for has_own_time in [false, true] {
            let mut station = school();
            let build = |station: &Station, build: usize, text_of: &dyn Fn(usize) -> String| {
                for number in 0..NOTICES {
                    let time = build + number * usize::from(has_own_time);
                    let footer =
                        format!("{open}Built on {} at 10:{time:02}{close}", days[time % 3]);
                    write_notice(station, number, &text_of(number), &footer);
                }
            };
            for time in [1, 2] {
                build(&station, time, &|_| TEXT.into());
                assert_eq!(news(&mut station), [""; 0], "{open}");
            }
            build(&station, 3, &|number| match number {
                0 => swapped(),
                1 => TEXT.replace("3 May", "4 May"),
                _ => TEXT.into(),
            });
            assert_eq!(news(&mut station), ["n/0.html", "n/1.html"], "{open}");
        }
    }
}

#[test]
fn a_scanned_notice_is_news_and_a_new_logo_is_not() {
    let mut station = school();
    let mut seed = 0;
    let mut scan = |station: &Station, name: &str| {
        seed += 1;
        station.write(&format!("notices/{name}"), noise(seed, 100));
    };
    for _ in ["added", "replaced"] {
        for name in [
            "fees.pdf",
            "trip.jpg",
            "logo.png",
            "favicon.ico",
            "assets/sprite.png",
        ] {
            scan(&station, name);
        }
        assert_eq!(news(&mut station), ["n/fees.pdf", "n/trip.jpg"]);
    }
    write_notice(&station, 0, "<img loading=lazy src=a.jpg>", "");
    write_notice(&station, 1, "<object data=b.pdf></object>", "");
    write_notice(&station, 2, "<img src=c.jpg><a href=d.jpg></a>", "");
    for name in ["a.jpg", "b.pdf", "c.jpg", "d.jpg"] {
        scan(&station, name);
    }
    news(&mut station);
    scan(&station, "a.jpg");
    scan(&station, "b.pdf");
    write_notice(&station, 2, "<img src=d.jpg>", "");
    assert_eq!(news(&mut station), ["n/0.html", "n/1.html", "n/2.html"]);
}

/// `tests/golden/contents-1` and `contents-2` each hold the record of the site in `contents-2/site`. They never change.
#[test]
fn after_either_format_of_the_record_only_edits_are_news() {
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/golden");
    for sample in ["contents-1", "contents-2"] {
        let mut station = Station::new();
        for entry in fs::read_dir(golden.join("contents-2/site"))
            .unwrap()
            .flatten()
        {
            let name = format!("site/{}", entry.file_name().display());
            station.write(&name, fs::read(entry.path()).unwrap());
        }
        station.write(
            "state/contents",
            fs::read(golden.join(sample).join("contents")).unwrap(),
        );
        station.write("site/edited.html", "<p>Other words");
        station.clock += std::time::Duration::from_secs(60);
        station.open("--pages ~/site");
        assert_eq!(news(&mut station), ["edited.html"], "{sample}");
        station.write("site/days.html", "<p>Tuesday then Monday");
        assert_eq!(news(&mut station), ["days.html"], "{sample}");
    }
}
