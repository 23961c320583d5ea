//! Taking part of a trace, and writing it out.

use std::time::Duration;

use bdisk_trace::{Half, Trace};

fn trace() -> Trace {
    let log = "time,visitor,path,status,size
        1700000000,x,/a,200,10
        1700000001,y,/b,200,20
        1700000031,y,/a,200,15
        1700000033,z,/a,304,99
        1700000090,y,/c,304,0";
    Trace::from_bytes(log.as_bytes()).unwrap()
}

fn after(change: impl FnOnce(&mut Trace)) -> String {
    let mut trace = trace();
    change(&mut trace);
    let requests = trace.requests().iter();
    let steps: Vec<_> = requests
        .map(|r| {
            format!(
                "{}{}",
                r.at.as_secs(),
                trace.target(r.target).escape_ascii()
            )
        })
        .collect();
    steps.join(" ")
}

#[test]
fn halves_share_no_request_and_start_at_zero() {
    assert_eq!(after(|trace| trace.keep_half(Half::First)), "0/a 1/b");
    assert_eq!(after(|trace| trace.keep_half(Half::Second)), "0/a 2/a 59/c");
}

#[test]
fn visitors_are_kept_by_name_or_by_rank() {
    assert_eq!(after(|trace| trace.keep_visitor(b"y")), "0/b 30/a 89/c");
    assert_eq!(after(|trace| trace.keep_visitor(b"nobody")), "");
    assert_eq!(after(|trace| trace.keep_busiest(2)), "0/a 1/b 31/a 90/c");
}

#[test]
fn only_long_gaps_are_shortened() {
    let capped = after(|trace| trace.cap_gaps(Duration::from_secs(10)));
    assert_eq!(capped, "0/a 1/b 11/a 13/a 23/c");
}

#[test]
fn an_objects_size_is_the_largest_sent_in_full() {
    let sizes: Vec<_> = trace().targets().map(|(_, object)| object.size).collect();
    assert_eq!(sizes, [Some(15), Some(20), None]);
}

#[test]
fn a_written_log_keeps_its_dates() {
    let mut trace = trace();
    trace.keep_visitor(b"z");
    let mut log = Vec::new();
    trace.write_log(&mut log).unwrap();
    let expected = "z - - [14/Nov/2023:22:13:53 +0000] \"GET /a HTTP/1.1\" 304 99\n";
    assert_eq!(String::from_utf8(log).unwrap(), expected);
}

#[test]
fn odd_paths_and_visitors_survive_being_written() {
    let log = br##"{"ts":1700000000.25,"ip":"# \"x","uri":"/a\n\" 404 \\x41 HTTP/9","status":200}
        {"ts":1700000001,"uri":"/\u00e9","status":304,"size":5}"##;
    let trace = Trace::from_bytes(log).unwrap();
    let mut written = Vec::new();
    trace.write_log(&mut written).unwrap();
    let again = Trace::from_bytes(&written).unwrap();
    assert_eq!(again.requests().len(), 2);
    assert_eq!(again.requests(), trace.requests());
    assert!(again.targets().eq(trace.targets()));
}
