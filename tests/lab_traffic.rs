//! `bdlab stats`, `site`, `cut` and `replay`, run as a user would, against mock clients.

use std::convert::Infallible;
use std::fs;
use std::io::Write;
use std::process::{Command, Output, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpSocket;
use tokio::runtime::Runtime;
use tokio::sync::Barrier;

const BDLAB: &str = env!("CARGO_BIN_EXE_bdlab");
/// A mock's files all have this length.
const LENGTH: usize = 5;
const HOLD: Duration = Duration::from_millis(50);

/// A folder to run commands in, holding `access.log`.
struct Lab(TempDir);

impl Lab {
    /// Each row is `second visitor path status size`.
    fn with_log(rows: &str) -> Self {
        let line = |row: &str| {
            let cells: Vec<_> = row.split_whitespace().collect();
            let [second, visitor, path, status, size] = cells[..] else {
                return format!("{row}\n");
            };
            let time = format!("01/Mar/2024:10:00:{second:0>2} +0000");
            format!("{visitor} - - [{time}] \"GET {path} HTTP/1.1\" {status} {size}\n")
        };
        let lab = Self(tempfile::tempdir().unwrap());
        lab.write("access.log", &rows.lines().map(line).collect::<String>());
        lab
    }

    fn write(&self, name: &str, content: &str) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    fn run(&self, args: &str) -> Run {
        let mut command = Command::new(BDLAB);
        command.args(args.split(' ')).current_dir(&self.0);
        Run(command.output().unwrap())
    }

    fn replay(&self, mock: &Mock, flags: &str) -> Run {
        self.run(&replay_args(mock, flags))
    }
}

fn replay_args(mock: &Mock, flags: &str) -> String {
    format!(
        "replay --trace access.log --json --target {} {flags}",
        mock.url
    )
}

struct Run(Output);

impl Run {
    #[track_caller]
    fn json(&self) -> Value {
        assert!(self.0.status.success(), "{:?}", self.0);
        serde_json::from_slice(&self.0.stdout).unwrap()
    }

    #[track_caller]
    fn gives(&self, expected: Value) -> &Self {
        let result = self.json();
        for (key, value) in expected.as_object().unwrap() {
            assert_eq!(&result[key], value, "{key} in {:?}", self.0);
        }
        self
    }

    #[track_caller]
    fn says(&self, words: &str) -> &Self {
        let stderr = String::from_utf8_lossy(&self.0.stderr);
        assert!(stderr.contains(words), "no `{words}` in: {stderr}");
        self
    }

    #[track_caller]
    fn exits(&self, code: i32) -> &Self {
        assert_eq!(self.0.status.code(), Some(code), "{:?}", self.0);
        self
    }
}

/// Stands in for bdclient on loopback. How it answers depends on the path.
struct Mock {
    url: String,
    asked: Arc<Mutex<Vec<String>>>,
    _runtime: Runtime,
}

impl Mock {
    fn start() -> Self {
        Self::gathering(1)
    }

    /// Requests for `/gather` are held until `count` of them are open.
    fn gathering(count: usize) -> Self {
        let runtime = Runtime::new().unwrap();
        let listener = runtime.block_on(async {
            let socket = TcpSocket::new_v4().unwrap();
            socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
            socket.listen(1024).unwrap()
        });
        let url = format!("http://{}", listener.local_addr().unwrap());
        let asked = Arc::new(Mutex::new(Vec::new()));
        let (log, gathered) = (asked.clone(), Arc::new(Barrier::new(count)));
        let service = service_fn(move |request: Request<_>| {
            let path = request.uri().to_string();
            log.lock().unwrap().push(path.clone());
            answer(path, gathered.clone())
        });
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let stream = TokioIo::new(stream);
                tokio::spawn(http1::Builder::new().serve_connection(stream, service.clone()));
            }
        });
        Self {
            url,
            asked,
            _runtime: runtime,
        }
    }

    fn asked(&self) -> String {
        self.asked.lock().unwrap().join(" ")
    }
}

async fn answer(path: String, gathered: Arc<Barrier>) -> Result<Response<Full<Bytes>>, Infallible> {
    let (mut status, mut cache, mut wait) = (200, "MISS", Duration::ZERO);
    match path.as_str() {
        "/gone" => status = 404,
        "/never" => std::future::pending().await,
        "/gather" => _ = gathered.wait().await,
        "/slow" => wait = HOLD,
        "/stale" => cache = "STALE",
        _ => cache = "HIT",
    }
    tokio::time::sleep(wait).await;
    let response = Response::builder()
        .status(status)
        .header("X-Cache", cache)
        .header("Server-Timing", format!("wait;dur={}", wait.as_millis()));
    Ok(response.body(vec![b'x'; LENGTH].into()).unwrap())
}

const SITE_LOG: &str = "0 a / 200 10
    1 a /index.html?x 200 30
    2 b /docs 200 100000
    3 b /docs/a%20b.txt 200 7
    4 b /cached.gif 304 0
    5 c /gone 404 9
    6 c /../outside 200 1
    7 c /.git/config 200 1
    no request";

#[test]
fn stats_counts_requests_and_shows_the_first_skipped_line() {
    let lab = Lab::with_log(SITE_LOG);
    let counts = json!({"format": "common", "requests": 8, "usable": 7, "paths": 7, "skipped": 1});
    (lab.run("stats access.log --json --seed 3").gives(counts)).says("line 9");
    let table = String::from_utf8(lab.run("stats access.log").0.stdout).unwrap();
    assert!(table.contains("100.0 kB  /docs"), "{table}");

    lab.write("notes.txt", "no log\n");
    lab.run("stats access.log notes.txt")
        .exits(1)
        .says("notes.txt");
}

#[test]
fn stats_reads_stdin_beside_files() {
    let lab = Lab::with_log(SITE_LOG);
    let mut command = Command::new(BDLAB);
    command
        .args(["stats", "access.log", "-", "--json"])
        .current_dir(&lab.0);
    let mut child = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
    let mut stdin = child.stdin.take().unwrap();
    stdin.write_all(b"url\tstatus\n/new\t200\n").unwrap();
    drop(stdin);
    Run(child.wait_with_output().unwrap()).gives(json!({"format": "common+tsv", "paths": 8}));
}

#[test]
fn a_stand_in_site_has_the_files_that_the_gateway_would_look_for() {
    let lab = Lab::with_log(SITE_LOG);
    lab.run("site access.log --out site --json")
        .gives(json!({"files": 4, "bytes": 100_037, "paths_left_out": 2}))
        .says("/../outside");
    let names = [
        "index.html",
        "docs/index.html",
        "docs/a b.txt",
        "cached.gif",
    ];
    let sizes = names.map(|name| lab.read(&format!("site/{name}")).len());
    assert_eq!(sizes, [30, 100_000, 7, 0]);
    assert!(!lab.0.path().join("outside").exists());

    lab.run("site access.log --out small --only-200 --max-size 1KiB --json")
        .gives(json!({"files": 2, "bytes": 37}));
}

#[test]
fn a_stand_in_site_is_noise_that_follows_the_seed() {
    let lab = Lab::with_log("0 a /big 200 200000");
    let [one, again, other] = [("one", 1), ("again", 1), ("other", 2)].map(|(out, seed)| {
        lab.run(&format!("site access.log --out {out} --seed {seed}"))
            .exits(0);
        lab.read(&format!("{out}/big"))
    });
    assert!(one == again && one != other);
    let words: std::collections::HashSet<_> = one.chunks(8).collect();
    assert_eq!(words.len(), one.len() / 8);
}

#[test]
fn nothing_is_overwritten_and_no_disk_is_filled() {
    let lab = Lab::with_log("0 a /index.html 200 5\n1 a /huge 200 999999999999999");
    lab.write("real/index.html", "mine");
    let before = lab.read("access.log");
    lab.run("site access.log --out real --max-size 1MB")
        .exits(1)
        .says("not empty");
    lab.run("cut --trace access.log --out access.log")
        .exits(1)
        .says("exists");
    lab.run("site access.log --out new")
        .exits(1)
        .says("--max-total");
    assert_eq!(lab.read("real/index.html"), b"mine");
    assert_eq!(lab.read("access.log"), before);
    assert!(!lab.0.path().join("new").exists());
}

#[test]
fn one_half_is_cut_for_planning_and_the_other_replayed() {
    let lab = Lab::with_log(
        "4 a /d 200 5
        0 a /a 200 5
        1 a /a 304 0
        1 a /large 200 2000
        2 a /b 200 5
        3 a /c 200 5",
    );
    let method = "--only-200 --max-size 1kB";
    lab.run(&format!(
        "cut --trace access.log {method} --half first --out first.log --json"
    ))
    .gives(json!({"requests": 2, "span_seconds": 2.0}));
    let top = &lab.run("stats first.log --json").json()["top"];
    assert_eq!([&top[0]["path"], &top[1]["path"]], ["/a", "/b"]);

    let mock = Mock::start();
    lab.replay(
        &mock,
        &format!("{method} --half second --blocking --max-gap 0"),
    )
    .exits(0);
    assert_eq!(mock.asked(), "/c /d");
}

#[test]
fn waits_are_given_in_the_logs_time() {
    let lab = Lab::with_log("0 a /hit 200 5\n1 a /stale 200 5\n2 a /slow 200 5\n3 a /slow 304 0");
    let run = lab.replay(&Mock::start(), "--speed 100");
    run.gives(json!({"requests": 4, "hits": 2, "errors": 0, "client_mean_wait_seconds": 2.5}));
    let seconds = |key: &str| run.json()[format!("{key}_wait_seconds")].as_f64().unwrap();
    assert!(seconds("mean") >= 2.5 && seconds("p95") >= 5.0);
    assert!(seconds("p50") <= seconds("p99") && seconds("p99") == seconds("max"));
}

#[test]
fn wrong_answers_are_errors() {
    let lab = Lab::with_log("0 a /hit 200 5\n0 a /gone 200 5\n0 a /long 200 6\n0 a /unsized 304 0");
    let mock = Mock::start();
    lab.replay(&mock, "--speed 1")
        .gives(json!({"requests": 4, "hits": 2, "errors": 2}))
        .says("/gone: 404")
        .says("/long: 5 bytes instead of 6");
    Lab::with_log("0 a /never 200 5")
        .replay(&mock, "--timeout 50ms")
        .exits(1)
        .says("--timeout")
        .says("every request failed");
}

#[test]
fn with_pages_the_real_site_sets_the_files_and_lengths() {
    let lab = Lab::with_log("0 a /docs 200 99\n1 a /caf%C3%A9%3F 200 99\n2 a /old 200 5");
    lab.write("real/docs/index.html", "12345");
    lab.write("real/caf\u{e9}?", "12345");
    let mock = Mock::start();
    lab.replay(&mock, "--pages real --blocking --max-gap 0")
        .gives(json!({"requests": 2, "errors": 0}))
        .says("left out 1 of 3 requests");
    assert_eq!(mock.asked(), "/docs/index.html /caf%C3%A9%3F");
}

#[test]
fn the_busiest_visitors_get_a_blocking_client_each() {
    let lab = Lab::with_log(
        "0 a /slow 200 5
        0 b /b1 200 5
        0 c /c 200 5
        0 a /a2 200 5
        0 b /b2 200 5",
    );
    let (one, two) = (Mock::start(), Mock::start());
    lab.replay(
        &one,
        &format!("--target {} --busiest 2 --blocking", two.url),
    )
    .exits(0);
    assert_eq!([one.asked(), two.asked()], ["/slow /a2", "/b1 /b2"]);
    lab.replay(&one, "--visitor a --blocking")
        .gives(json!({"requests": 2, "most_open": 1}));
}

#[test]
fn more_requests_are_held_open_than_the_soft_limit_on_files_allows() {
    const OPEN: usize = 300;
    let lab = Lab::with_log(&"0 a /gather 200 5\n".repeat(OPEN));
    let mock = Mock::gathering(OPEN);
    let mut command = Command::new("sh");
    command.args(["-c", "ulimit -Sn 64 && exec \"$@\"", "sh", BDLAB]);
    command.args(replay_args(&mock, "--timeout 60s").split(' '));
    Run(command.current_dir(&lab.0).output().unwrap())
        .gives(json!({"errors": 0, "most_open": OPEN}));
}

#[test]
fn a_replay_that_cannot_keep_up_says_so() {
    let lab = Lab::with_log(&"0 a /slow 200 5\n".repeat(4));
    lab.replay(&Mock::start(), "--max-open 2")
        .gives(json!({"requests": 4, "errors": 0, "kept_up": false}))
        .says("could not keep up")
        .says("--max-open");
}

#[test]
fn a_wrong_call_names_its_cause() {
    let lab = Lab::with_log("0 a /hit 200 5");
    let mock = Mock::start();
    lab.replay(&mock, "--speed 0").exits(2).says("--speed");
    lab.replay(&mock, "--target ftp://127.0.0.1")
        .exits(2)
        .says("HTTP");
    lab.replay(&mock, "--visitor z")
        .exits(1)
        .says("--visitor z");
    lab.replay(&mock, "--pages nowhere")
        .exits(1)
        .says("nowhere");

    // Bound but not listening: the port is ours, and refuses.
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = closed.local_addr().unwrap();
    lab.replay(&mock, &format!("--target {address}"))
        .exits(1)
        .says("cannot reach");
    assert_eq!(mock.asked(), "");
}
