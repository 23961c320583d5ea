//! What browsers expect of a static site.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use reqwest::{Method, Response};

use crate::support::{Daemon, Deployment, SERVER, eventually};

fn header(response: &Response, name: &str) -> String {
    response
        .headers()
        .get(name)
        .map_or("", |value| value.to_str().unwrap())
        .into()
}

fn send_head(client: &Daemon, head: &str) -> TcpStream {
    let address = client.site.trim_start_matches("http://");
    let mut stream = TcpStream::connect(address.trim_end_matches('/')).unwrap();
    stream
        .write_all(format!("{head}\r\n\r\n").as_bytes())
        .unwrap();
    stream
}

/// Sends a target as it is, where an HTTP library would tidy it first.
fn send_raw(client: &Daemon, target: &str) -> TcpStream {
    send_head(
        client,
        &format!("GET {target} HTTP/1.1\r\nHost: localhost\r\nConnection: close"),
    )
}

#[tokio::test]
async fn paths_types_and_methods() {
    let deployment = Deployment::new();
    let (_server, client) = (
        deployment.server(&[]),
        deployment.client(&["--allow-host", "ship.example"]),
    );
    for (target, status) in [
        ("/", 200),
        ("//docs/./../s.css?v=1", 200),
        ("/S.css", 404),
        ("/noise/", 200),
        ("/quiet/", 404),
        ("/../x", 400),
        ("/%zz", 400),
        ("/%00", 400),
    ] {
        let mut response = String::new();
        send_raw(&client, target)
            .read_to_string(&mut response)
            .unwrap();
        assert!(
            response.starts_with(&format!("HTTP/1.1 {status}")),
            "{target}: {response}"
        );
    }
    let folder = client.get("docs?a=b").send().await.unwrap();
    assert_eq!(
        (folder.status().as_u16(), &*header(&folder, "location")),
        (301, "/docs/?a=b")
    );
    for (path, media_type) in [
        ("docs/", "text/html; charset=utf-8"),
        ("latin.txt", "text/plain"),
        ("empty", "application/octet-stream"),
    ] {
        let response = client.get(path).send().await.unwrap();
        assert_eq!(
            [
                header(&response, "content-type"),
                header(&response, "x-content-type-options")
            ],
            [media_type, "nosniff"]
        );
    }
    let head = client
        .request(Method::HEAD, "large.bin")
        .send()
        .await
        .unwrap();
    assert_eq!(header(&head, "content-length"), "200000");
    let post = client.request(Method::POST, "").send().await.unwrap();
    assert_eq!(
        (post.status().as_u16(), &*header(&post, "allow")),
        (405, "GET, HEAD")
    );
    for (host, status) in [("other.example", 421), ("ship.example:80", 200)] {
        assert_eq!(
            client
                .get("")
                .header("host", host)
                .send()
                .await
                .unwrap()
                .status(),
            status
        );
    }
}

#[tokio::test]
async fn validators_and_ranges_of_small_and_large_files() {
    let deployment = Deployment::new();
    let (_server, client) = (
        deployment.server(&[]),
        deployment.client(&["--cache-size", "0"]),
    );
    for (name, content) in deployment
        .files
        .iter()
        .filter(|(name, _)| name == "large.bin" || name == "noise/9.bin")
    {
        let size = content.len();
        let whole = client.get(name).send().await.unwrap();
        let (tag, date) = (header(&whole, "etag"), header(&whole, "last-modified"));
        let ask = async |headers: &[(&str, &str)]| {
            let request = headers
                .iter()
                .fold(client.get(name), |request, &(name, value)| {
                    request.header(name, value)
                });
            let response = request.send().await.unwrap();
            assert_eq!(header(&response, "etag"), tag);
            (
                response.status().as_u16(),
                header(&response, "content-range"),
                response.bytes().await.unwrap(),
            )
        };
        assert_eq!(
            ask(&[("if-none-match", &format!("\"x\", W/{tag}"))])
                .await
                .0,
            304
        );
        assert_eq!(ask(&[("if-modified-since", &date)]).await.0, 304);
        assert_eq!(
            ask(&[("if-none-match", "\"x\""), ("if-modified-since", &date)])
                .await
                .0,
            200
        );
        assert_eq!(ask(&[("if-match", "\"x\"")]).await.0, 412);
        for (range, bytes) in [
            ("3-5".into(), 3..6),
            ("-7".into(), size - 7..size),
            (format!("{}-", size / 3), size / 3..size),
        ] {
            let (status, content_range, body) = ask(&[("range", &format!("bytes={range}"))]).await;
            assert_eq!(
                (status, content_range),
                (
                    206,
                    format!("bytes {}-{}/{size}", bytes.start, bytes.end - 1)
                )
            );
            assert!(body == content[bytes]);
        }
        let (status, content_range, _) = ask(&[("range", &format!("bytes={size}-"))]).await;
        assert_eq!((status, content_range), (416, format!("bytes */{size}")));
        assert_eq!(
            ask(&[("range", "bytes=0-1"), ("if-range", &tag)]).await.0,
            206
        );
        assert!(
            ask(&[("range", "bytes=0-1"), ("if-range", "\"old\"")])
                .await
                .2
                == content[..]
        );
        assert_eq!(ask(&[("range", "bytes=0-1,5-6")]).await.0, 200);
    }
}

#[tokio::test]
async fn a_request_is_held_until_a_server_appears_or_the_time_is_up() {
    let deployment = Deployment::new();
    let hasty = deployment.client(&["--max-wait", "50ms", "--state-dir", "hasty"]);
    let patient = deployment.client(&[]);
    let mut held = send_raw(&patient, "/s.css");
    assert_eq!(hasty.get("").send().await.unwrap().status(), 504);
    assert_eq!(
        hasty
            .metric("bdclient_requests_total{result=\"timeout\"}")
            .await,
        1.0
    );
    let _server = deployment.server(&[]);
    let mut response = String::new();
    held.read_to_string(&mut response).unwrap();
    assert!(
        response.contains("X-Cache: MISS") && response.ends_with("teal }"),
        "{response}"
    );
    let waited = patient
        .metric("bdclient_wait_seconds_sum{result=\"miss\"}")
        .await;
    assert!(
        response.contains(&format!(
            "Server-Timing: wait;dur={}\r",
            (waited * 1e3) as u64
        )),
        "{waited} {response}"
    );
}

#[tokio::test]
async fn readers_that_never_read_hold_up_nobody() {
    let deployment = Deployment::new();
    deployment.write("huge.txt", &vec![b'x'; 24 << 20]);
    let _server = deployment.server(&["--page-size", "1MiB"]);
    let client = deployment.client(&["--cache-size", "0"]);
    let stalled: Vec<_> = (0..4).map(|_| send_raw(&client, "/huge.txt")).collect();
    stalled
        .iter()
        .for_each(|stream| assert_eq!(stream.peek(&mut [0]).unwrap(), 1));
    deployment.check_all(&client).await;
}

#[tokio::test]
async fn the_access_log_plans_the_next_broadcast() {
    let deployment = Deployment::new();
    let (_server, client) = (
        deployment.server(&[]),
        deployment.client(&["--access-log", "access.log"]),
    );
    for _ in 0..30 {
        client
            .get("a b+c/\u{fc}.txt")
            .header("user-agent", "a \"b\" 200 \\")
            .send()
            .await
            .unwrap();
    }
    let planned = deployment
        .command(
            SERVER,
            &[
                "--plan",
                "--json",
                "--popularity",
                "access.log",
                "--min-requests",
                "30",
            ],
        )
        .output()
        .unwrap();
    assert!(
        String::from_utf8_lossy(&planned.stderr).contains("100.0% of the logged requests matched")
    );
    let plan: serde_json::Value = serde_json::from_slice(&planned.stdout).unwrap();
    assert_eq!(
        (&plan["files"], &plan["site_bytes"]),
        (&1.into(), &10.into())
    );
}

#[tokio::test]
async fn a_head_needs_one_valid_host_and_at_most_32_kib() {
    let deployment = Deployment::new();
    let (_server, client) = (deployment.server(&[]), deployment.client(&[]));
    let padded = |len| {
        format!(
            "GET / HTTP/1.1\r\nHost: localhost\r\nX: {}",
            "x".repeat(len)
        )
    };
    for (head, status) in [
        ("GET / HTTP/1.1", "400"),
        ("GET / HTTP/1.0", "200"),
        (
            "GET / HTTP/1.1\r\nHost: localhost\r\nHost: localhost",
            "400",
        ),
        ("GET / HTTP/1.1\r\nHost: a b", "400"),
        ("GET / HTTP/1.1\r\nHost: me@localhost", "400"),
        ("GET / HTTP/1.1\r\nHost:", "400"),
        (
            "GET http://other.example/ HTTP/1.1\r\nHost: localhost",
            "421",
        ),
        (&padded(32_000), "200"),
        (&padded(33_000), "431"),
        (&padded(40_000), "431"),
    ] {
        let mut start = [0; 12];
        send_head(&client, head).read_exact(&mut start).unwrap();
        assert_eq!(str::from_utf8(&start[9..]), Ok(status), "{head:.60}");
    }
}

#[tokio::test]
async fn a_reader_that_half_closes_is_answered_and_one_that_has_left_is_forgotten() {
    let deployment = Deployment::new();
    let client = deployment.client(&[]);
    let waiting = async |count: u64| {
        eventually(async || client.status("").await["waiting_requests"] == count).await
    };
    let mut half_closed = send_head(&client, "GET /s.css HTTP/1.1\r\nHost: localhost");
    let leaving = send_raw(&client, "/large.bin");
    waiting(2).await;
    half_closed.shutdown(Shutdown::Write).unwrap();
    drop(leaving);
    waiting(1).await;
    let _server = deployment.server(&[]);
    let mut response = String::new();
    half_closed.read_to_string(&mut response).unwrap();
    assert!(
        response.starts_with("HTTP/1.1 200") && response.ends_with("teal }"),
        "{response}"
    );
}

#[tokio::test]
async fn a_download_resumes_with_the_pieces_that_it_lacks_and_no_others() {
    let deployment = Deployment::new();
    let _server = deployment.server(&[]);
    // The spool holds three of the file's seven pieces.
    let small = ["--cache-size", "0", "--spool-size", "140000"];
    let client = deployment.client(&small);
    let head = client
        .request(Method::HEAD, "large.bin")
        .send()
        .await
        .unwrap();
    let (tag, date) = (header(&head, "etag"), header(&head, "last-modified"));
    let long_ago = "Sat, 01 Jan 2000 00:00:00 GMT";
    let ask = async |client: &Daemon, name: &str, value: &str| {
        let request = client.get("large.bin").header("range", "bytes=190000-");
        let response = request.header(name, value).send().await.unwrap();
        (response.status().as_u16(), response.bytes().await.unwrap())
    };
    let content = &deployment.files[6].1;
    for (name, value) in [
        ("if-range", &tag),
        ("if-range", &date),
        ("if-unmodified-since", &date),
    ] {
        let (status, body) = ask(&client, name, value).await;
        assert!(
            status == 206 && body == content[190_000..],
            "{name}: {status}"
        );
    }
    assert_eq!(ask(&client, "if-unmodified-since", long_ago).await.0, 412);
    assert_eq!(ask(&client, "if-modified-since", &date).await.0, 304);
    let refused = client.get("large.bin").header("if-match", "\"old\"").send();
    assert_eq!(refused.await.unwrap().status(), 412);
    let roomy = deployment.client(&["--cache-size", "0", "--state-dir", "roomy"]);
    for value in ["\"old\"", long_ago] {
        let (status, body) = ask(&roomy, "if-range", value).await;
        assert!(status == 200 && body == content, "{value}: {status}");
    }
}

#[tokio::test]
async fn a_gzipped_picture_is_declared_so() {
    let deployment = Deployment::new();
    deployment.write("packed.SVGZ", b"\x1f\x8b\x08");
    deployment.write("misnamed.svgz", b"<svg/>");
    let (_server, client) = (deployment.server(&[]), deployment.client(&[]));
    for (name, encoding) in [("packed.SVGZ", "gzip"), ("misnamed.svgz", "")] {
        let response = client.get(name).send().await.unwrap();
        assert_eq!(header(&response, "content-type"), "image/svg+xml");
        assert_eq!(header(&response, "content-encoding"), encoding);
    }
}
