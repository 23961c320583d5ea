//! A panic may leave shared state half changed, so wherever it happens, it must end the daemon.

use std::process::{Command, ExitCode};
use std::time::Duration;

use bdisk_daemon::exit;
use bdisk_daemon::log::Format;
use bdisk_daemon::runtime::Daemon;
use tracing::Level;

/// Set in the copy of this test that plays the daemon, to where it panics.
const PLACE: &str = "PANIC_IN";

/// Runs a daemon that panics in `place`, and that ends without an error if it outlives that.
fn run_daemon(place: &str) -> ExitCode {
    exit::run("daemon", Level::ERROR, Format::Json, || {
        let daemon = Daemon::new()?;
        match place {
            "task" => drop(daemon.tasks().spawn(async { panic!("broken invariant") })),
            "blocking task" => drop(daemon.tasks().spawn_blocking(|| panic!("broken invariant"))),
            _ => daemon.spawn_thread("worker", || panic!("broken invariant"))?,
        }
        daemon.spawn_thread("timer", || {
            std::thread::sleep(Duration::from_secs(10));
            Ok(())
        })?;
        daemon.run(|| {}).map(drop)
    })
}

#[test]
fn a_panic_is_logged_and_ends_the_daemon() -> ExitCode {
    if let Ok(place) = std::env::var(PLACE) {
        return run_daemon(&place);
    }
    for place in ["task", "blocking task", "thread"] {
        let output = Command::new(std::env::current_exe().unwrap())
            .arg("--nocapture")
            .env(PLACE, place)
            .output()
            .unwrap();
        let log = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "in a {place}: {log}");
        let line: serde_json::Value = serde_json::from_str(&log).unwrap();
        assert_eq!(line["level"], "ERROR");
        let message = line["message"].as_str().unwrap();
        assert!(message.contains("broken invariant"), "{message}");
        assert!(message.contains("panics.rs"), "{message}");
    }
    ExitCode::SUCCESS
}
