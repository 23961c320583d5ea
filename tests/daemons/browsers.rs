//! Requests with the headers that browsers and proxies send. `scripts/check-reading` has the real ones.

use std::time::Duration;

use reqwest::{Method, RequestBuilder, Response};
use tokio::task::JoinSet;

use crate::support::{Daemon, Deployment, eventually, text};

const BROWSER: &str = "Mozilla/5.0";

fn navigation(client: &Daemon, path: &str) -> RequestBuilder {
    client
        .get(path)
        .header("user-agent", BROWSER)
        .header("accept", "text/html,*/*;q=0.8")
        .header("upgrade-insecure-requests", "1")
}

/// A request that the document at `/` makes.
fn part(client: &Daemon, path: &str) -> RequestBuilder {
    client
        .get(path)
        .header("user-agent", BROWSER)
        .header("referer", &client.site)
}

fn header<'a>(response: &'a Response, name: &str) -> &'a str {
    response.headers()[name].to_str().unwrap()
}

/// A client that has the directory and the front document, and then loses its signal. It has no cache.
async fn stranded(deployment: &Deployment) -> Daemon {
    let _server = deployment.server(&[]);
    let client = deployment.client(&["--cache-size", "0"]);
    let wish = client.request(Method::POST, ".bdisk/get?path=/");
    assert_eq!(wish.send().await.unwrap().status(), 303);
    eventually(async || client.text(".bdisk/asked").await.contains("Has arrived")).await;
    eventually(async || {
        client
            .text(".bdisk/search.json")
            .await
            .contains("\"complete\":true")
    })
    .await;
    client
}

/// The origin of the side port that the front document has a browser probe.
async fn side_port(client: &Daemon) -> String {
    let front = navigation(client, "").send().await.unwrap();
    let link = header(&front, "link");
    link[1..link.find("/.bdisk/").unwrap()].into()
}

#[tokio::test]
async fn downloads_and_scripts_are_held_and_get_no_countdown() {
    let deployment = Deployment::new();
    deployment.write("index.html", b"<a href=noise/20.bin download>Save</a>");
    let client = stranded(&deployment).await;
    navigation(&client, "").send().await.unwrap();
    let requests = [
        // Firefox asks for a download as for any link.
        navigation(&client, "noise/20.bin").header("referer", &client.site),
        part(&client, "noise/20.bin").header("accept", "text/html, */*; q=0.01"),
        part(&client, "noise/20.bin")
            .header("sec-fetch-mode", "navigate")
            .header("sec-fetch-dest", "empty"),
        navigation(&client, "noise/20.bin").header("range", "bytes=5-"),
    ];
    let held: JoinSet<_> = requests.into_iter().map(RequestBuilder::send).collect();
    eventually(async || client.status("").await["waiting_requests"] == 4).await;
    let _server = deployment.server(&[]);
    for response in held.join_all().await {
        assert!(response.unwrap().status().is_success());
    }
}

#[tokio::test]
async fn a_countdown_names_its_own_address_and_its_poll_never_gets_the_file() {
    let deployment = Deployment::new();
    let client = stranded(&deployment).await;
    let notice = text(navigation(&client, "/noise/20.bin?a")).await;
    assert!(notice.contains(";url=/.//noise/20.bin?a\""), "{notice}");
    let poll = || part(&client, "noise/20.bin").header("bdisk-countdown", "1");
    assert_eq!(poll().send().await.unwrap().status(), 503);
    let _server = deployment.server(&[]);
    eventually(async || poll().send().await.unwrap().status() == 200).await;
    assert!(text(poll()).await.contains("<h1>It is here"));
    let file = navigation(&client, "noise/20.bin").send().await.unwrap();
    assert_eq!(file.content_length(), Some(18_000));
}

#[tokio::test]
async fn side_ports_keep_their_numbers_and_show_a_script_its_headers() {
    let deployment = Deployment::new();
    deployment.write("index.html", b"<p>A lesson on Content-Security-Policy");
    deployment.write("film.mp4", &deployment.files[6].1);
    let client = stranded(&deployment).await;
    let side = side_port(&client).await;
    let http = reqwest::Client::builder().no_proxy().build().unwrap();
    http.get(format!("{side}/.bdisk/probe"))
        .send()
        .await
        .unwrap();
    let moved = part(&client, "film.mp4").send().await.unwrap();
    assert_eq!(moved.status(), 307);
    assert!(!header(&moved, "location").starts_with(&client.site));

    let origin = client.site.trim_end_matches('/').to_owned();
    let preflight = http
        .request(Method::OPTIONS, format!("{side}/film.mp4"))
        .header("origin", &origin)
        .header("access-control-request-headers", "x-requested-with");
    let allowed = preflight.send().await.unwrap();
    assert_eq!(
        header(&allowed, "access-control-allow-headers"),
        "x-requested-with"
    );
    let range = http
        .get(format!("{side}/"))
        .header("origin", &origin)
        .header("range", "bytes=1-2");
    let range = range.send().await.unwrap();
    assert!(header(&range, "access-control-expose-headers").contains("Content-Range"));
    let revalidation = http
        .get(format!("{side}/"))
        .header("if-none-match", header(&range, "etag"));
    assert_eq!(revalidation.send().await.unwrap().status(), 200);
    let foreign = http
        .get(format!("{side}/"))
        .header("origin", "http://other.example");
    assert!(
        !foreign
            .send()
            .await
            .unwrap()
            .headers()
            .contains_key("access-control-allow-origin")
    );

    drop(client);
    let listen = origin.trim_start_matches("http://");
    let client = deployment.client(&["--cache-size", "0", "--listen", listen]);
    assert_eq!(side_port(&client).await, side);
}

#[tokio::test]
async fn six_awaited_scripts_of_one_browser_take_turns() {
    let deployment = Deployment::new();
    let client = deployment.client(&[]);
    let mut held = JoinSet::new();
    for number in 0..5 {
        held.spawn(part(&client, &format!("{number}.js")).send());
    }
    // A program has as many connections as it likes.
    held.spawn(client.get("other.js").send());
    eventually(async || client.status("").await["waiting_requests"] == 6).await;
    assert!(
        tokio::time::timeout(Duration::from_secs(1), held.join_next())
            .await
            .is_err()
    );
    held.spawn(part(&client, "5.js").send());
    let turn = held.join_next().await.unwrap().unwrap().unwrap();
    assert_eq!(turn.status(), 307);
    assert_eq!(header(&turn, "location"), turn.url().path());

    // A browser that has been redirected cannot use "not modified", though it still asks so.
    let name = &turn.url().path()[1..];
    deployment.write(name, b"run()");
    let _server = deployment.server(&[]);
    client.await_file(name, Some(b"run()")).await;
    let revalidation = || part(&client, name).header("if-none-match", "*");
    assert_eq!(revalidation().send().await.unwrap().status(), 200);
    assert_eq!(revalidation().send().await.unwrap().status(), 304);
}

#[tokio::test]
async fn every_link_and_redirect_stays_below_a_proxys_prefix() {
    let deployment = Deployment::new();
    let client = stranded(&deployment).await;
    let proxied = |path| navigation(&client, path).header("x-forwarded-prefix", "/library/");
    for path in [
        ".bdisk/",
        ".bdisk/search?q=bin",
        ".bdisk/files/noise/",
        ".bdisk/asked",
        "noise/",
        "large.bin",
        "gone",
    ] {
        let page = text(proxied(path)).await;
        for start in ["href=\"/", "action=\"/", ";url=/"] {
            let below = page.matches(&format!("{start}library/")).count();
            assert_eq!(page.matches(start).count(), below, "{path}: {page}");
        }
        assert!(page.contains("href=\"/library/.bdisk/"), "{path}: {page}");
    }
    assert_eq!(
        header(&proxied("docs").send().await.unwrap(), "location"),
        "/library/docs/"
    );
    let folder = proxied(".bdisk/files/noise").send().await.unwrap();
    assert_eq!(header(&folder, "location"), "/library/.bdisk/files/noise/");
    let misled = client
        .get("docs")
        .header("x-forwarded-prefix", "//other.example");
    assert_eq!(header(&misled.send().await.unwrap(), "location"), "/docs/");

    // The proxy has replaced the host, so only the cookie shows that the button is on one of our own pages.
    let press = || {
        let request = client.request(Method::POST, ".bdisk/get?path=/library/s.css");
        request
            .header("x-forwarded-prefix", "/library")
            .header("origin", "http://hotspot.lan")
    };
    assert_eq!(press().send().await.unwrap().status(), 403);
    let pressed = press()
        .header("cookie", cookie(&client).await)
        .send()
        .await
        .unwrap();
    assert_eq!(header(&pressed, "location"), "/library/.bdisk/asked");
}

async fn cookie(client: &Daemon) -> String {
    let home = navigation(client, ".bdisk/").send().await.unwrap();
    header(&home, "set-cookie")
        .split(';')
        .next()
        .unwrap()
        .into()
}

async fn press(client: &Daemon, cookie: &str, action: &str) {
    let request = client.request(Method::POST, &format!(".bdisk/{action}"));
    assert_eq!(
        request
            .header("cookie", cookie)
            .send()
            .await
            .unwrap()
            .status(),
        303
    );
}

async fn list(client: &Daemon, cookie: &str) -> String {
    text(navigation(client, ".bdisk/asked").header("cookie", cookie)).await
}

#[tokio::test]
async fn each_browser_has_its_own_list_and_is_told_what_gave_way() {
    let deployment = Deployment::new();
    let other: Vec<u8> = deployment.files[6].1.iter().rev().copied().collect();
    deployment.write("other.bin", &other);
    // Wishes have room for one of the two large files.
    let flags = ["--cache-size", "0", "--spool-size", "1.6MB"];
    let _server = deployment.server(&[]);
    let mut client = deployment.client(&flags);
    client.wait_for("is complete");
    let first = cookie(&client).await;
    let second = cookie(&client).await;
    press(&client, &first, "get?path=/large.bin").await;
    assert!(!list(&client, &second).await.contains("large.bin"));
    assert!(!client.text(".bdisk/asked").await.contains("large.bin"));
    press(&client, &second, "get?path=/large.bin").await;
    press(&client, &second, "forget?path=/large.bin").await;
    press(&client, &second, "forget?path=/large.bin&list=shared").await;
    eventually(async || list(&client, &first).await.contains("Has arrived")).await;

    press(&client, &second, "get?path=/other.bin").await;
    drop(client);
    let client = deployment.client(&flags);
    let page = list(&client, &first).await;
    assert!(
        page.contains("Gave way") && page.contains("large.bin") && !page.contains("other.bin"),
        "{page}"
    );
    eventually(async || list(&client, &second).await.contains("Has arrived")).await;
    press(&client, &first, "get?path=/large.bin").await;
    assert!(!list(&client, &first).await.contains("Gave way"));
}

/// `tests/golden/readers-1` has a wish of a browser, one that has given way and a shared one. It never changes.
#[tokio::test]
async fn the_golden_lists_of_readers_are_still_read() {
    let deployment = Deployment::new();
    deployment.take_golden("readers-1");
    let client = deployment.client(&[]);
    let page = list(&client, "bdisk-reader=0123456789abcdef0123456789abcdef").await;
    let order = [
        "own.html",
        "Gave way",
        "given.html",
        "Asked for by everyone",
        "shared.html",
    ];
    assert!(
        order.map(|words| page.find(words).unwrap()).is_sorted(),
        "{page}"
    );
}

#[tokio::test]
async fn with_no_signal_nothing_is_promised_and_what_is_absent_is_404_at_once() {
    let deployment = Deployment::new();
    deployment.write("404.html", &deployment.files[6].1);
    let client = stranded(&deployment).await;
    let wish = client.request(Method::POST, ".bdisk/get?path=/large.bin");
    wish.send().await.unwrap();
    eventually(async || client.status("").await["signal"] == false).await;
    for path in [".bdisk/", ".bdisk/asked"] {
        let page = client.text(path).await;
        assert!(page.contains("Waiting for a signal"), "{page}");
        for promise in ["Arriving now", "On its way", "within"] {
            assert!(!page.contains(promise), "{page}");
        }
    }
    for path in ["mistyped", ".bdisk/files/mistyped/"] {
        assert_eq!(
            navigation(&client, path).send().await.unwrap().status(),
            404,
            "{path}"
        );
    }
}

#[tokio::test]
async fn a_disk_that_refuses_writes_is_named_and_no_time_is_promised() {
    let deployment = Deployment::new();
    let client = deployment.client(&[]);
    let spool = deployment.path("bdclient/spool");
    std::fs::remove_dir(&spool).unwrap();
    std::fs::write(spool, "").unwrap();
    let _server = deployment.server(&[]);
    press(&client, "", "get?path=/s.css").await;
    eventually(async || {
        let home = client.text(".bdisk/").await;
        home.contains("disk is full or failing") && home.contains("Waiting for room on the disk")
    })
    .await;
    assert!(!client.text(".bdisk/").await.contains("should be here"));
}

#[tokio::test]
async fn a_reader_is_led_below_the_sub_path_of_the_site() {
    let deployment = Deployment::new();
    let _server = deployment.server(&["--site-url", "https://school.example/course/"]);
    let client = deployment.client(&[]);
    deployment.check_all(&client).await;
    let led = navigation(&client, "docs/?q").send().await.unwrap();
    assert_eq!(header(&led, "location"), "/course/docs/?q");
    let proxied = navigation(&client, "docs/").header("x-forwarded-prefix", "/course");
    assert_eq!(proxied.send().await.unwrap().status(), 200);
}
