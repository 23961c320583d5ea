//! The same three requests in every format: two usable ones, five seconds apart, and a POST.

use std::fs;

use bdisk_trace::{Summary, Trace, printable};

/// Each usable request as `seconds visitor path status size`.
fn requests(trace: &Trace) -> Vec<String> {
    let describe = |request: &bdisk_trace::Request| {
        format!(
            "{} {} {} {} {}",
            request.at.as_secs_f64(),
            printable(trace.visitor(request.visitor)),
            printable(trace.target(request.target)),
            request.status,
            request.size.unwrap_or(0),
        )
    };
    trace.requests().iter().map(describe).collect()
}

#[track_caller]
fn assert_reads(format: &str, log: &str) {
    let trace = Trace::from_bytes(log.as_bytes()).unwrap();
    let expected = ["0 10.0.0.1 /a.html 200 120", "5 ::1 /b/ 304 0"];
    assert_eq!(requests(&trace), expected);
    let source = &trace.sources()[0];
    assert_eq!(source.formats().collect::<Vec<_>>(), [format]);
    assert_eq!((source.lines_read(), source.skipped()), (3, 0), "{source}");
}

#[test]
fn common() {
    assert_reads(
        "common",
        r#"10.0.0.1 - - [01/Mar/2024:10:00:00 +0000] "GET /a.html?q=1 HTTP/1.1" 200 120
        ::1 - user one [01/Mar/2024:11:00:05 +0100] "GET http://site.example:80/b/" 304 -
        10.0.0.1 - "" [01/Mar/2024:10:00:06 +0000] "POST /c HTTP/1.1" 200 7"#,
    );
}

#[test]
fn combined_with_a_virtual_host_first_and_extra_fields_last() {
    assert_reads(
        "combined",
        r#"site.example:80 10.0.0.1 - - [01/Mar/2024:10:00:00 +0000] "GET /a.html HTTP/2.0" 200 120 "-" "x \" 404 y" 3ms
        site.example:80 ::1 - - [01/Mar/2024:10:00:05 +0000] "GET /b/ HTTP/1.1" 304 0 "-" "never closed
        site.example:80 10.0.0.1 - - [01/Mar/2024:10:00:06 +0000] "\x16\x03\x01" 400 7 "-" "-""#,
    );
}

#[test]
fn shortened_dates_with_no_ident_and_user() {
    assert_reads(
        "common",
        r#"10.0.0.1 [29:23:59:58] "GET /a.html HTTP/1.0" 200 120
        ::1 [30:00:00:03] "GET /b/ HTTP/1.0" 304 0
        10.0.0.1 [30:00:00:04] "POST /c HTTP/1.0" 200 7"#,
    );
}

#[test]
fn dates_written_out_with_no_ident_and_user() {
    assert_reads(
        "common",
        r#"10.0.0.1 [Fri Mar  1 10:00:00 2024] "GET /a.html HTTP/1.0" 200 120
        ::1 [Fri Mar  1 10:00:05 2024] "GET /b/ HTTP/1.0" 304 0
        10.0.0.1 [Fri Mar  1 10:00:06 2024] "POST /c HTTP/1.0" 200 7"#,
    );
}

#[test]
fn w3c_whose_fields_change() {
    assert_reads(
        "w3c",
        "#Version: 1.0
        #Fields: date time s-ip cs-method cs-uri-stem cs-uri-query c-ip sc-status sc-bytes
        2024-03-01 10:00:00 10.9.9.9 GET /a.html q=1 10.0.0.1 200 120
        #Date: 2024-03-01 10:00:03
        #Fields: time sc-status c-ip cs-method cs(Host) cs-uri-stem
        10:00:05\t304\t::1\tGET\tsite.example\t/b/
        10:00:06\t200\t10.0.0.1\tPOST\tsite.example\t/c",
    );
}

#[test]
fn json_of_caddy_traefik_and_nginx() {
    assert_reads(
        "json",
        r#"{"ts":1709287200.0,"request":{"remote_ip":"10.9.9.9","client_ip":"10.0.0.1","method":"GET","host":"h","uri":"\/a.html?q","headers":{"Status":["404"]}},"size":120,"status":200}
        {"ClientHost":"::1","OriginStatus":200,"DownstreamStatus":304,"DownstreamContentSize":0,"RequestMethod":"GET","RequestPath":"/b/","StartUTC":"2024-03-01T10:00:05Z","time":"2024-03-01T10:00:09Z"}
        {"time_local":"01/Mar/2024:10:00:06 +0000","remote_addr":"10.0.0.1","request":"POST /c HTTP/1.1","status":"200","body_bytes_sent":"7","agent":"\xE9"}"#,
    );
}

#[test]
fn squid() {
    assert_reads(
        "squid",
        "1709287200.500     12 10.0.0.1 TCP_MISS/200 120 GET http://site.example/a.html? - HIER_DIRECT/10.9.9.9 text/html
        1709287205.500 3 ::1 TCP_IMS_HIT/304 0 GET http://site.example/b/ - HIER_NONE/- -
        1709287206.000 900 10.0.0.1 TCP_TUNNEL/200 7 CONNECT site.example:443 - HIER_DIRECT/10.9.9.9 -",
    );
}

#[test]
fn haproxy_with_and_without_syslog() {
    assert_reads(
        "haproxy",
        r#"Mar  1 10:00:00 lb haproxy[7]: 10.0.0.1:4000 [01/Mar/2024:10:00:00.250] web pool/one 0/0/0/4/4 200 120 - - ---- 1/1/0/0/0 0/0 {site.example} "GET /a.html HTTP/1.1"
        ::1:4001 [01/Mar/2024:10:00:05.250] web~ pool/one 0/0/0/4/4 304 +0 - - ---- 1/1/0/0/0 0/0 "GET https://site.example/b/ HTTP/2.0"
        10.0.0.1:4002 [01/Mar/2024:10:00:06.000] web web/<NOSRV> -1/-1/-1/-1/0 400 7 - - CR-- 1/1/0/0/0 0/0 "<BADREQ>""#,
    );
}

#[test]
fn application_load_balancer() {
    assert_reads(
        "alb",
        r#"h2 2024-03-01T10:00:00.000001Z app/lb/1 10.0.0.1:4000 10.9.9.9:80 0.001 0.002 0.000 200 200 55 120 "GET https://site.example:443/a.html HTTP/2.0" "agent" - -
        http 2024-03-01T10:00:05.000001Z app/lb/1 ::1:4001 10.9.9.9:80 0.001 0.002 0.000 304 200 55 0 "GET http://site.example:80/b/ HTTP/1.1" "agent" - -
        http 2024-03-01T10:00:06.000001Z app/lb/1 10.0.0.1:4002 - -1 -1 -1 503 - 55 7 "GET http://site.example:80/c HTTP/1.1" "agent" - -"#,
    );
}

#[test]
fn csv_and_tsv_with_a_header() {
    let csv = r#"Status,Client IP,URL,Method,Bytes,Time
        200,10.0.0.1,"/a.html?x=1,2",GET,120,2024-03-01T10:00:00Z
        304,::1,/b/,GET,,2024-03-01T10:00:05Z
        200,10.0.0.1,/c,POST,7,2024-03-01T10:00:06Z"#;
    assert_reads("csv", csv);
    assert_reads("csv", &csv.replace(',', ";"));
    assert_reads("tsv", &csv.replace(',', "\t"));
}

#[test]
fn without_a_header_the_guess_is_told() {
    let csv = "10.0.0.1,01/Mar/2024,10:00:00,/a.html,200,120
        ::1,01/Mar/2024,10:00:05,/b/?x=1,2,304,-
        10.0.0.1,01/Mar/2024,10:00:06,/c,404,7";
    assert_reads("csv", csv);
    let told = Trace::from_bytes(csv.as_bytes()).unwrap().sources()[0].to_string();
    assert!(
        told.ends_with("visitor, date, time, path, status, size"),
        "{told}"
    );
}

/// A record of the World Cup's log, from visitor 7.
fn record(second: u32, object: u32, size: u32, method: u8, status_index: u8) -> Vec<u8> {
    let numbers = [893_000_000 + second, 7, object, size].map(u32::to_be_bytes);
    [
        numbers.as_flattened(),
        &[method, 0x40 | status_index, 1, 0x21],
    ]
    .concat()
}

#[test]
fn world_cup_records_are_named_by_their_mappings() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("day1");
    let records = [
        record(0, 1, 120, 0, 2),
        record(5, 0, u32::MAX, 0, 13),
        record(6, 1, 7, 2, 2),
        record(7, 0, 7, 0, 2)[..11].to_vec(),
    ];
    fs::write(&log, records.concat()).unwrap();
    let alone = [log.clone()];

    let unnamed = Trace::read(&alone).unwrap();
    assert_eq!(requests(&unnamed)[0], "0 7 /object/1 200 120");
    assert!(unnamed.sources()[0].to_string().contains("object_mappings"));

    let expected = ["0 7 /caf\\xe9 1.html 200 120", "5 7 /b/ 304 0"];
    let mappings = folder.path().join("names");
    fs::write(&mappings, b"         0 /b/\n         1 /caf\xe9 1.html\n").unwrap();
    assert_eq!(
        requests(&Trace::read(&[log, mappings.clone()]).unwrap()),
        expected
    );

    fs::rename(mappings, folder.path().join("object_mappings.sort")).unwrap();
    assert_eq!(requests(&Trace::read(&alone).unwrap()), expected);
    let summary = Summary::read(&alone).unwrap();
    assert_eq!((summary.requests(), summary.logged_bytes()), (3, 127));
    assert_eq!(summary.sources()[0].skipped(), 1);
}
