//! Kim, Choi and Choi 2002: a schedule and a policy that go by a site's links.

use std::collections::VecDeque;

use anyhow::Result;
use bdisk_protocol::{AirTime, PageNo};
use bdisk_strategy::schedule::{Item, Reach, Settings};
use bdisk_strategy::{Broadcast, ClickTree};
use rand::RngExt;
use rand::distr::Distribution;

use super::Paper;
use super::claim::Within::Plus;
use super::claim::{Claim, is_rising, least, list, ratios};
use super::runner::{Curve, Findings, Repeats, Runner};
use crate::papers::model::{BYTES_PER_SECOND, Browsing, EndlessMad, Outcome, Run, reading_time};
use crate::papers::sample::Sample;
use crate::papers::seed::Seed;
use crate::papers::{policy, schedule};
use crate::report::Plot;

pub(super) const PAPER: Paper = Paper {
    name: "kim",
    authors: "Kim, Choi and Choi 2002",
    subject: "The schedule BGA against the square-root rule (SRR, which is MAD for uneven lengths), and the \
        policy CAP against PT decided at every airing (osla). Readers follow links through random trees \
        of 86.5 kB pages at 2 Mbit/s. They choose a link by Zipf's law with skew θc; the server assumes θs.",
    experiments: &[identifiers, reading_times, schedules, caches],
};

const TREES: Repeats = Repeats {
    full: 20,
    quick: 10,
};
const READERS: usize = 20;
/// Readers tune in at any time within this.
const START_SECONDS: f64 = 36_000.0;

/// Whether the distances that CAP uses are the fewest clicks between all pairs of pages.
fn distances_are_shortest(seed: Seed) -> Result<bool> {
    let browsing = Browsing {
        height: 3,
        ..Browsing::default()
    };
    let site = browsing.site(seed);
    let listing = browsing.listing(&site)?;
    let tree = ClickTree::new(&listing);
    let pages = || (0..listing.page_count() as u32).map(PageNo);
    Ok(pages().all(|from| {
        let mut clicks = vec![None; listing.page_count()];
        let mut queue = VecDeque::from([(from, 0)]);
        while let Some((page, count)) = queue.pop_front() {
            if clicks[page.index()].is_none() {
                clicks[page.index()] = Some(count);
                queue.extend(site.links(page).into_iter().map(|link| (link, count + 1)));
            }
        }
        let viewpoint = tree.viewpoint(from);
        pages()
            .map(|to| Some(tree.distance(&viewpoint, to)))
            .eq(clicks)
    }))
}

fn identifiers(runner: &Runner, found: &mut Findings) -> Result<()> {
    let items = [(0, 0), (1, 1), (2, 1), (11, 2), (12, 2), (21, 2)].map(|(order, clicks)| Item {
        reach: Some(Reach { clicks, order }),
        ..Item::single(PageNo(order), 1.0, 1)
    });
    let cycle = schedule("bga").cycle(&items, &Settings::default())?;
    let order = cycle
        .iter()
        .map(PageNo::to_string)
        .collect::<Vec<_>>()
        .join(" ");
    let expected = "0 1 11 0 2 12 0 1 21 0 2 11 0 1 12 0 2 21";
    found.claim(
        Claim::new("K1", "Pages 0, 1, 2, 11, 12, 21; random trees", "BGA is a round robin on two levels (§3), and distances need only each page's path from the start (§4)").exact()
            .check(order.clone(), expected, order == expected)
            .always("trees in which every distance is the fewest clicks", runner.cases("Kim, distances", TREES.full, distances_are_shortest)?),
    );
    Ok(())
}

fn reading_times(runner: &Runner, found: &mut Findings) -> Result<()> {
    let times = reading_time().sample_iter(runner.seed.rng("reading"));
    let times: Sample = times.take(1_000_000).collect();
    found.claim(
        Claim::new(
            "K2",
            "A million reading times",
            "Mean 30 s, median 7 s, deviation 80 s (§5). This checks the model's input, and is no finding",
        ).exact()
        .near(
            "mean, deviation, median",
            &[times.mean(), times.deviation(), times.median()],
            &[30.0, 80.0, 7.0],
            &[Plus(0.25), Plus(1.6), Plus(0.06)],
        ),
    );
    Ok(())
}

/// The response times of readers without a cache, in seconds.
struct Response {
    mean: f64,
    deviation: f64,
}

/// Under BGA, and under SRR.
fn responses(server_theta: f64, client_theta: f64, seed: Seed) -> Result<[Response; 2]> {
    let browsing = Browsing {
        height: 3,
        client_theta,
        clicks: 100,
        cache_bytes: 0,
        ..Browsing::default()
    };
    let site = browsing.site(seed);
    let response = |broadcast: &dyn Broadcast| {
        let read = |seed: Seed| {
            let start = seed.rng("start").random_range(0.0..START_SECONDS) * BYTES_PER_SECOND;
            browsing
                .read(&site, broadcast, AirTime(start as u64), seed)
                .0
        };
        let waits = Run((0..READERS)
            .flat_map(|reader| read(seed.nth(reader)))
            .collect())
        .waits();
        Response {
            mean: waits.mean() / BYTES_PER_SECOND,
            deviation: waits.deviation() / BYTES_PER_SECOND,
        }
    };
    Ok([
        response(&browsing.listing(&site)?),
        response(&EndlessMad::new(&site.items(server_theta))),
    ])
}

fn schedules(runner: &Runner, found: &mut Findings) -> Result<()> {
    let label = "Kim, BGA against SRR";
    let job = |theta: i32, seed| responses(3.0, theta.into(), seed);
    let curve = runner.curve(label, &[-3, -2, -1, 0, 1, 2, 3], TREES, job)?;
    let [bga, srr] = [0, 1].map(|index| curve.of(|run| run[index].mean));
    let [bga_deviation, srr_deviation] = [0, 1].map(|index| curve.of(|run| run[index].deviation));
    let wrong = [-3, -1, 0];
    found.claim(
        Claim::new(
            "K3",
            "No cache; θs 3, and θc -3, -1, 0",
            "BGA wins when the server guesses wrong (Fig. 5a)",
        )
        .below(
            "mean response, BGA / SRR",
            &ratios(&bga.at(&wrong), &srr.at(&wrong)),
            &[0.15, 0.25, 0.5],
        ),
    );
    let quarters: Vec<f64> = srr_deviation
        .at(&wrong)
        .iter()
        .map(|seconds| seconds / 4.0)
        .collect();
    found.claim(
        Claim::new("K4", "As K3", "BGA's response is steadier (Fig. 5b)").below(
            "deviation in seconds, against a quarter of SRR's",
            &bga_deviation.at(&wrong),
            &quarters,
        ),
    );
    let job = |theta: i32, seed| responses(theta.into(), theta.into(), seed);
    let matched = runner.curve(label, &[0, 1, 3], TREES, job)?;
    let [matched_bga, matched_srr] = [0, 1].map(|index| matched.of(|run| run[index].mean).means());
    found.remark(
        "BGA is competitive even when the server guesses right (§5.1)",
        format!("BGA / SRR at θs = θc = 0, 1, 3: {}", list(&ratios(&matched_bga, &matched_srr))),
        "With the true probabilities SRR is near the least possible wait, and BGA does not use them.",
    );
    found.remark(
        "BGA is steadier at every client skew (Fig. 5b)",
        format!(
            "Deviation at θs = θc = 3: BGA {} s, SRR {} s",
            list(&bga_deviation.at(&[3])),
            list(&srr_deviation.at(&[3]))
        ),
        "The paper does not say how it ranks a page's links, and the result depends on that.",
    );
    let plot = |title, y_label, bga: &Curve<f64>, srr: &Curve<f64>| {
        Plot::new(title, "client skew θc", y_label).with([bga.series("BGA"), srr.series("SRR")])
    };
    found.plot(
        "response",
        plot("No cache, θs 3 (Fig. 5a)", "mean response (s)", &bga, &srr),
    );
    found.plot(
        "deviation",
        plot(
            "No cache, θs 3 (Fig. 5b)",
            "deviation of response (s)",
            &bga_deviation,
            &srr_deviation,
        ),
    );
    Ok(())
}

/// Of CAP, and of PT.
fn cached_outcomes(client_theta: f64, kilobytes: u32, seed: Seed) -> Result<[Outcome; 2]> {
    let cache_bytes = 1000 * u64::from(kilobytes);
    let run = |name| {
        Browsing {
            client_theta,
            cache_bytes,
            policy: policy(name),
            ..Browsing::default()
        }
        .run(seed)
    };
    Ok([run("cap")?.outcome(), run("osla")?.outcome()])
}

fn caches(runner: &Runner, found: &mut Findings) -> Result<()> {
    let label = "Kim, CAP against PT";
    let curve = runner.curve(label, &[512, 1024, 2048], TREES, |size, seed| {
        cached_outcomes(1.0, size, seed)
    })?;
    let [cap_hits, pt_hits] = [0, 1].map(|index| curve.of(|run| run[index].hit_rate));
    let lead = curve.of(|[cap, pt]| cap.hit_rate - pt.hit_rate).means();
    found.claim(
        Claim::new(
            "K5",
            "BGA, θc 1; caches of 512, 1024 and 2048 kB",
            "CAP hits 98.4% of the time with 512 kB, and far more often than PT (§5.2, Fig. 7)",
        )
        .about("with 512 kB", &cap_hits.at(&[512]), &[0.984])
        .widened(runner.widening(TREES))
        .near(
            "CAP's hit ratio",
            &cap_hits.means(),
            &[0.60, 0.73, 0.80],
            &[Plus(0.07)],
        )
        .always(
            "steps up in size that raise it",
            cap_hits.means().windows(2).map(is_rising),
        )
        .that(
            "lead over PT",
            &lead,
            "0.3 or more",
            least(lead.clone()) >= 0.3,
        ),
    );
    let seconds = |curve: &Curve<[Outcome; 2]>| {
        [0, 1].map(|index| curve.of(|run| run[index].mean_wait / BYTES_PER_SECOND))
    };
    let [cap, pt] = seconds(&curve);
    found.claim(
        Claim::new("K6", "As K5", "CAP answers sooner than PT (Fig. 6a)").below(
            "mean response, CAP / PT",
            &ratios(&cap.means(), &pt.means()),
            &[0.85, 0.7, 0.55],
        ),
    );
    let steep = runner.curve(label, &[512], TREES, |size, seed| {
        cached_outcomes(3.0, size, seed)
    })?;
    found.remark(
        "CAP hits 98.4% of the time with 512 kB (§5.2)",
        format!(
            "Hit ratio {} at θc 1, and {} at θc 3",
            list(&cap_hits.at(&[512])),
            list(&steep.of(|[cap, _]| cap.hit_rate).means())
        ),
        "The paper does not say how it draws sites. Its site has about 230 pages, and these trees about 800.",
    );
    let faster = steep
        .runs()
        .filter(|[cap, pt]| cap.mean_wait < pt.mean_wait)
        .count();
    found.remark(
        "CAP answers sooner than PT (§5.2)",
        format!(
            "At θc 3 with 512 kB, on {faster} of {} trees",
            steep.runs().count()
        ),
        "With so steep a skew a few pages get most requests, and the winner depends on the tree.",
    );
    let plot = |title, y_label, cap: &Curve<f64>, pt: &Curve<f64>| {
        Plot::new(title, "cache (kB)", y_label).with([cap.series("CAP"), pt.series("PT")])
    };
    found.plot(
        "cache-response",
        plot("BGA, θc 1 (Fig. 6a)", "mean response (s)", &cap, &pt),
    );
    found.plot(
        "hits",
        plot("BGA, θc 1 (Fig. 7)", "hit ratio", &cap_hits, &pt_hits),
    );
    Ok(())
}
