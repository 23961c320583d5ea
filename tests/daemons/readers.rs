//! The readers' pages.

use std::fs;

use nix::sys::signal::Signal;
use reqwest::Method;
use serde_json::Value;

use crate::support::{Daemon, Deployment, eventually, text};

async fn search(client: &Daemon, query: &str) -> Value {
    let ask = async || {
        serde_json::from_str::<Value>(&client.text(&format!(".bdisk/search.json?q={query}")).await)
            .unwrap()
    };
    eventually(async || {
        ask().await["complete"] == true && client.status("").await["files"].is_u64()
    })
    .await;
    ask().await["results"].take()
}

async fn post(client: &Daemon, path: &str, headers: &[(&str, &str)]) -> u16 {
    let request = client.request(Method::POST, path);
    let request = headers.iter().fold(request, |request, &(name, value)| {
        request.header(name, value)
    });
    request.send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn a_reader_with_no_cache_finds_a_page_asks_for_it_and_opens_it_after_a_restart() {
    let (deployment, page) = (
        Deployment::new(),
        "<title>L'\u{c9}cole &lt;b&gt; du soir</title><img src=large.bin>",
    );
    deployment.write("rare.html", page.as_bytes());
    let (server, client) = (
        deployment.server(&[]),
        deployment.client(&["--cache-size", "0"]),
    );
    eventually(async || search(&client, "SOIR+ecole").await[0]["seconds"].is_f64()).await;
    let hit = &search(&client, "SOIR+ecole").await[0];
    assert!(
        hit["path"] == "/rare.html"
            && hit["title"] == "L'\u{c9}cole <b> du soir"
            && hit["here"] == false,
        "{hit}"
    );
    let shown = client.text(".bdisk/search?q=soir+%3Cb%3E").await;
    assert!(
        shown.contains("/.bdisk/get?path=%2Frare.html") && !shown.contains("<b>"),
        "{shown}"
    );
    let (get, own) = (
        ".bdisk/get?path=%2Frare.html",
        client.site.trim_end_matches('/'),
    );
    for header in [
        ("origin", "http://other.example"),
        ("origin", "null"),
        ("referer", "http://127.0.0.1:1/"),
        ("sec-fetch-site", "same-site"),
    ] {
        assert_eq!(post(&client, get, &[header]).await, 403, "{header:?}");
    }
    assert_eq!(client.get(get).send().await.unwrap().status(), 405);
    assert_eq!(post(&client, ".bdisk/get?path=/gone", &[]).await, 404);
    assert!(client.text(".bdisk/asked").await.contains("Nothing yet"));
    assert_eq!(post(&client, get, &[("origin", own)]).await, 303);
    eventually(async || client.text(".bdisk/asked").await.contains("Has arrived")).await;
    drop(server);
    client.stop(Signal::SIGKILL);
    let client = deployment.client(&["--cache-size", "0", "--max-wait", "1s"]);
    let home = client.text(".bdisk/").await;
    assert!(
        home.contains("No signal")
            && home.contains("Has arrived for you")
            && home.contains("du soir"),
        "{home}"
    );
    assert_eq!(
        (
            client.text("rare.html").await,
            &search(&client, "soir").await[0]["here"]
        ),
        (page.into(), &true.into())
    );
    assert_eq!(client.get("large.bin").send().await.unwrap().status(), 200);
    assert_eq!(
        post(&client, ".bdisk/forget?path=/rare.html", &[]).await,
        303
    );
    assert!(client.text(".bdisk/asked").await.contains("Nothing yet"));
}

#[tokio::test]
async fn what_readers_ask_for_is_bounded() {
    let deployment = Deployment::new();
    let client = deployment.client(&["--spool-size", "1MB"]);
    for number in 0..=100 {
        let status = post(&client, &format!(".bdisk/get?path=/{number}"), &[]).await;
        assert_eq!(status, if number < 100 { 303 } else { 429 });
    }
    let _server = deployment.server(&[]);
    search(&client, "large").await;
    assert_eq!(post(&client, ".bdisk/get?path=/large.bin", &[]).await, 507);
    assert_eq!(post(&client, ".bdisk/get?path=/s.css", &[]).await, 303);
}

#[tokio::test]
async fn a_new_footer_is_no_news_and_folders_are_in_natural_order() {
    let deployment = Deployment::new();
    let write = |week: u32, words: &str, built: u32| {
        let page = format!(
            "<title>Lesson {week}</title><p>{words}<footer>Built at {}</footer>",
            built * (week + 7)
        );
        deployment.write(&format!("course/Week {week}.html"), page.as_bytes());
    };
    (1..=40).for_each(|week| write(week, "Old words", 1));
    let (_server, client) = (deployment.server(&[]), deployment.client(&[]));
    search(&client, "lesson").await;
    let list = client.text("course/").await;
    assert!(
        list.find("Week 2.html").unwrap() < list.find("Week 10.html").unwrap()
            && list.contains(" B "),
        "{list}"
    );
    (1..=41).for_each(|week| {
        write(
            week,
            if week == 5 {
                "Other words"
            } else {
                "Old words"
            },
            2,
        )
    });
    eventually(async || client.text(".bdisk/new").await.contains("Lesson 41")).await;
    let news = client.text(".bdisk/new").await;
    assert!(
        news.contains("Lesson 5<") && news.matches("Lesson").count() == 2,
        "{news}"
    );
}

#[tokio::test]
async fn a_countdown_is_one_waiting_request() {
    let deployment = Deployment::new();
    let client = deployment.client(&[]);
    for _ in 0..2 {
        let page = text(client.get("page").header("accept", "text/html")).await;
        assert!(
            page.contains("href=\"/.bdisk/\"") && page.contains("/.bdisk/get?path=%2Fpage"),
            "{page}"
        );
        let status = client.status("").await;
        assert!(
            status["waiting_requests"] == 1 && status["pending"][0]["path"] == "page",
            "{status}"
        );
    }
}

/// `tests/golden/library-1` is a server and a client, stopped after an update and a reader's request. It never changes.
#[tokio::test]
async fn the_golden_catalogue_news_and_wishes_are_still_read() {
    let deployment = Deployment::new();
    deployment.take_golden("library-1");
    let mut client = deployment.client(&["--trust", &deployment.public_key()]);
    assert_eq!(
        search(&client, "tides").await[0]["path"],
        "/notices/tides.html"
    );
    assert_eq!(
        client.get("wiki/").send().await.unwrap().headers()["location"],
        "/wiki/AC"
    );
    assert_eq!(client.text("wiki/AC").await, "<a href=AC/DC>a band</a>");
    assert!(client.text(".bdisk/asked").await.contains("Has arrived"));
    fs::write(
        deployment.path("notices/other.html"),
        "<title>Another notice</title>",
    )
    .unwrap();
    let _server = deployment.server(&["--pages", "wiki.zim", "--mount", "/notices=notices"]);
    client.wait_for("is complete");
    eventually(async || client.text(".bdisk/new").await.contains("Another notice")).await;
    assert!(client.text(".bdisk/new").await.contains("December 2026"));
}
