//! Sites as generators, static hosts and `wget --mirror` leave them.

use std::fs;

use serde_json::{Value, json};

use crate::support::{CLIENT, Daemon, Deployment, SERVER, eventually, files_in, tree};

/// Brotli for a hundred thousand times `a`.
const BROTLI: &[u8] = b"\x5b\x9f\x86\x81\x5f\x22\x2c\x1e\x0b\x04\xb2\xfc\x02\x00";

fn site(files: &[(&str, &str)]) -> Deployment {
    let deployment = Deployment::new();
    fs::remove_dir_all(deployment.path("site")).unwrap();
    files
        .iter()
        .for_each(|(name, content)| deployment.write(name, content.as_bytes()));
    deployment
}

fn header<'a>(response: &'a reqwest::Response, name: &str) -> &'a str {
    response
        .headers()
        .get(name)
        .map_or("", |value| value.to_str().unwrap())
}

/// Each row has a target, its status, the file that answers or the location, and the file's type.
async fn expect(deployment: &Deployment, client: &Daemon, rows: &[(&str, u16, &str, &str)]) {
    for &(target, status, answer, media_type) in rows {
        let response = client.get(target).send().await.unwrap();
        assert_eq!(response.status(), status, "{target}");
        if response.status().is_redirection() {
            assert_eq!(header(&response, "location"), answer, "{target}");
        } else {
            assert_eq!(
                header(&response, "content-type").split(';').next(),
                Some(media_type),
                "{target}"
            );
            assert_eq!(
                response.bytes().await.unwrap(),
                fs::read(deployment.path("site").join(answer)).unwrap(),
                "{target}"
            );
        }
    }
}

fn check(deployment: &Deployment, flags: &[&str]) -> (Option<i32>, Value) {
    let output = deployment
        .command(SERVER, &[&["--check", "--json"], flags].concat())
        .output()
        .unwrap();
    (
        output.status.code(),
        serde_json::from_slice(&output.stdout).unwrap(),
    )
}

#[tokio::test]
async fn addresses_lead_where_they_did_on_the_sites_own_host() {
    let deployment = site(&[
        (
            "index.htm",
            "<a href=Rivers.HTML></a><img src=pics/dam.png><link rel=stylesheet href=load.php?m=1>",
        ),
        ("rivers.html", "rivers"),
        ("notes/v2.0.html", "notes"),
        ("log.html", "log"),
        ("log/day.html", "day"),
        ("404.html", "lost"),
        ("term/index.htm", "term"),
        ("Pics/Dam.PNG", "dam"),
        ("Pics/Weir.png", "weir"),
        ("e\u{301}te\u{301}.html", "summer"),
        ("look.css?v=7", "p {}"),
        ("view.php?n=4", "<!DOCTYPE html>4"),
        ("load.php?m=1", "q {}"),
        ("contact", "<html>contact"),
        ("list.aspx", "<h1>list</h1>"),
    ]);
    let (_server, client) = (deployment.server(&[]), deployment.client(&[]));
    expect(
        &deployment,
        &client,
        &[
            ("", 200, "index.htm", "text/html"),
            ("rivers", 200, "rivers.html", "text/html"),
            ("notes/v2.0", 200, "notes/v2.0.html", "text/html"),
            ("log", 200, "log.html", "text/html"),
            ("log/day", 200, "log/day.html", "text/html"),
            ("no/such/page", 404, "404.html", "text/html"),
            ("term/", 200, "term/index.htm", "text/html"),
            ("term?a", 301, "/term/?a", ""),
            ("Rivers.HTML", 200, "rivers.html", "text/html"),
            ("pics/dam.png", 200, "Pics/Dam.PNG", "image/png"),
            ("PICS/weir.png", 200, "Pics/Weir.png", "image/png"),
            (
                "%C3%A9t%C3%A9.html",
                200,
                "e\u{301}te\u{301}.html",
                "text/html",
            ),
            ("look.css?v=7", 200, "look.css?v=7", "text/css"),
            ("look.css%3Fv=7", 200, "look.css?v=7", "text/css"),
            ("view.php?n=4", 200, "view.php?n=4", "text/html"),
            ("view.php%3Fn=4", 200, "view.php?n=4", "text/html"),
            ("load.php?m=1", 200, "load.php?m=1", "text/css"),
            ("contact", 200, "contact", "text/html"),
            ("list.aspx", 200, "list.aspx", "text/html"),
        ],
    )
    .await;
    assert_eq!(
        client
            .metric("bdclient_requests_total{result=\"not_found\"}")
            .await,
        1.0
    );
    assert_eq!(check(&deployment, &[]).0, Some(0));
}

#[tokio::test]
async fn a_folder_without_an_index_is_listed_and_its_list_is_no_file_of_the_site() {
    let deployment = site(&[
        ("notice.txt", ""),
        ("art/a <b>.txt", "a"),
        ("art/c:d/e.txt", "e"),
    ]);
    let (server, client) = (deployment.server(&[]), deployment.client(&[]));
    expect(&deployment, &client, &[("art", 301, "/art/", "")]).await;
    let list = client.text("art/").await;
    assert!(
        list.contains("\"./a%20%3Cb%3E.txt\">a &lt;b&gt;.txt") && list.contains("\"./c:d/\""),
        "{list}"
    );
    let once = deployment
        .command(
            CLIENT,
            &["--mirror", "copy", "--once", "--state-dir", "once"],
        )
        .output();
    assert!(
        once.unwrap().status.success()
            && tree(&deployment.path("copy")) == files_in(&deployment.path("site"))
    );
    assert_eq!(server.status("").await["files"], 3);
}

#[tokio::test]
async fn redirects_move_and_rewrite_and_follow_an_edit() {
    let rules = "/was /is.html\n/a /b\n/b /a\n/api/* https://api.example/:splat 200\n/out/* https://docs.example/:splat 302\n/* /index.html 200";
    let deployment = site(&[
        ("_redirects", rules),
        ("index.html", "<script src=/main.js></script>"),
        ("main.js", "1"),
        ("is.html", "is"),
    ]);
    let (mut server, client) = (deployment.server(&[]), deployment.client(&[]));
    server.wait_for("line 4 (`/api/* https://api.example/:splat 200`) needs a server");
    expect(
        &deployment,
        &client,
        &[
            ("crew/12", 200, "index.html", "text/html"),
            ("main.js", 200, "main.js", "text/javascript"),
            ("was", 301, "/is.html", ""),
            ("out/x?y", 302, "https://docs.example/x?y", ""),
        ],
    )
    .await;
    assert_eq!(client.get("a").send().await.unwrap().status(), 508);
    deployment.write("_redirects", b"/was /is 200");
    client.await_file("was", Some(b"is")).await;
}

#[tokio::test]
async fn a_site_built_for_a_sub_path_works_there_and_a_browser_is_led_to_it() {
    let front = "<link rel=stylesheet href=/year/7/look.css><a href=/year/7/one>1</a><a href=/year/7/>home</a>";
    let deployment = site(&[
        ("index.html", front),
        ("look.css", "p {}"),
        ("one.html", "one"),
        ("rare.html", "rare"),
    ]);
    fs::write(
        deployment.path("views.csv"),
        "path,weight\n/year/7/one,9\n/year/7/,1\n",
    )
    .unwrap();
    let (mut server, client) = (
        deployment.server(&["--popularity", "views.csv"]),
        deployment.client(&[]),
    );
    server.wait_for("100.0% of the table's weight matched");
    expect(
        &deployment,
        &client,
        &[
            ("year/7/", 200, "index.html", "text/html"),
            ("year/7/look.css", 200, "look.css", "text/css"),
            ("year/7/one", 200, "one.html", "text/html"),
            ("year/7", 301, "/year/7/", ""),
            ("look.css", 200, "look.css", "text/css"),
            ("", 200, "index.html", "text/html"),
        ],
    )
    .await;
    let led = client
        .get("")
        .header("accept", "text/html")
        .send()
        .await
        .unwrap();
    assert_eq!(
        (led.status().as_u16(), header(&led, "location")),
        (302, "/year/7/")
    );
    assert_eq!(check(&deployment, &[]).0, Some(0));
}

#[tokio::test]
async fn links_to_the_sites_own_address_become_local_only_with_site_url() {
    let front = |origin| {
        format!(
            "<link rel=stylesheet href=\"{origin}/look.css\"><a href=\"{origin}/dates.html\">dates</a>"
        )
    };
    let deployment = site(&[
        ("index.html", &front("https://port.example")),
        ("look.css", "p {}"),
        ("dates.html", ""),
    ]);
    let (mut server, client) = (deployment.server(&[]), deployment.client(&[]));
    server.wait_for("give --site-url https://port.example/");
    expect(
        &deployment,
        &client,
        &[("", 200, "index.html", "text/html")],
    )
    .await;
    drop(server);
    let flags = ["--site-url", "https://port.example/"];
    let _server = deployment.server(&flags);
    client.await_file("", Some(front("").as_bytes())).await;
    assert_eq!(
        (check(&deployment, &[]).0, check(&deployment, &flags).0),
        (Some(1), Some(0))
    );
}

#[tokio::test]
async fn a_packed_script_is_declared_so_or_inflated_and_an_archive_stays_a_download() {
    let deployment = site(&[
        ("index.html", "<script src=a.js.gz></script>"),
        ("plain.js", ""),
    ]);
    for name in [
        "a.js.gz",
        "b.wasm.gz",
        "b.data.gz",
        "plain.js.gz",
        "source.tar.gz",
    ] {
        deployment.write(name, b"\x1f\x8b\x08");
    }
    deployment.write("c.js.br", BROTLI);
    deployment.write("cut.js.br", &BROTLI[..9]);
    let (_server, client) = (deployment.server(&[]), deployment.client(&[]));
    let get = |name: &str, accepted| client.get(name).header("accept-encoding", accepted).send();
    for (name, media_type, encoding) in [
        ("a.js.gz", "text/javascript", "gzip"),
        ("b.wasm.gz", "application/wasm", "gzip"),
        ("b.data.gz", "application/octet-stream", "gzip"),
        ("plain.js.gz", "application/gzip", ""),
        ("source.tar.gz", "application/gzip", ""),
        ("c.js.br", "text/javascript", "br"),
    ] {
        let response = get(name, "gzip, br").await.unwrap();
        assert_eq!(
            [
                header(&response, "content-type"),
                header(&response, "content-encoding")
            ],
            [media_type, encoding],
            "{name}"
        );
    }
    let inflated = get("c.js.br", "gzip, br;q=0").await.unwrap();
    assert_eq!(header(&inflated, "content-encoding"), "");
    assert!(inflated.bytes().await.unwrap() == [b'a'; 100_000][..]);
    assert!(
        async {
            get("cut.js.br", "gzip")
                .await?
                .error_for_status()?
                .bytes()
                .await
        }
        .await
        .is_err()
    );
}

#[test]
fn the_check_names_what_is_missing_and_what_is_on_other_hosts() {
    let front = "<script src=https://libs.example/a.js></script><a href=https://news.example/>news</a><a href=gone>x</a><link rel=stylesheet href=css/s.css>";
    let deployment = site(&[
        ("index.html", front),
        (
            "css/s.css",
            "p { background: url(no.png) } @import '//fonts.example/f'",
        ),
        ("unused.css", "p { background: url(x.png) }"),
    ]);
    let (code, found) = check(&deployment, &[]);
    assert_eq!(
        found["missing"],
        json!([{ "target": "/css/no.png", "file": "css/s.css" }, { "target": "/gone", "file": "index.html" }])
    );
    assert_eq!(
        found["outside"],
        json!([{ "host": "fonts.example", "file": "css/s.css" }, { "host": "libs.example", "file": "index.html" }])
    );
    assert!(code == Some(1) && !deployment.path("bdserve").exists());
    deployment.server(&[]).wait_for(
        "2 addresses lead to nothing, and pages need files from fonts.example, libs.example",
    );
}

#[tokio::test]
async fn a_large_file_begins_with_its_first_piece_and_breaks_off_if_the_rest_never_comes() {
    let deployment = Deployment::new();
    let content = &deployment.files[6].1;
    let server = deployment.server(&[
        "--rate",
        "300kbps",
        "--schedule",
        "flat",
        "--page-size",
        "4KiB",
    ]);
    let client = deployment.client(&["--max-wait", "20s"]);
    let hasty = deployment.client(&["--max-wait", "1s", "--state-dir", "hasty"]);
    let mut begun = None;
    eventually(async || {
        let response = hasty.get("large.bin").send().await.unwrap();
        begun.insert(response).status() == 200
    })
    .await;
    let mut response = begun.unwrap();
    drop(server);
    assert!(content.starts_with(&response.chunk().await.unwrap().unwrap()));
    assert!(response.bytes().await.is_err());
    let streamed = client.get("large.bin").send().await.unwrap();
    assert_eq!(
        client
            .metric("bdclient_requests_total{result=\"miss\"}")
            .await,
        0.0
    );
    let _server = deployment.server(&["--page-size", "4KiB"]);
    assert!(streamed.bytes().await.unwrap() == content);
    assert_eq!(
        client
            .metric("bdclient_requests_total{result=\"miss\"}")
            .await,
        1.0
    );
}
