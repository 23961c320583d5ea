//! Popularity as analytics services export it, and logs as other programs wrap them.

use bdisk_trace::{Popularity, Reading, Summary, printable};
use clap::Parser;

#[derive(Parser)]
struct Call {
    #[command(flatten)]
    reading: Reading,
}

fn read(text: &str, flags: &str) -> Result<Summary, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let call = Call::parse_from(["test"].into_iter().chain(flags.split_whitespace()));
    Summary::read_as(&[file.path().into()], &call.reading).map_err(|error| error.to_string())
}

#[track_caller]
fn counts(text: &str, flags: &str) -> String {
    let summary = read(text, flags).unwrap_or_else(|error| panic!("{error} in {text}"));
    let mut rows: Vec<_> = summary
        .objects()
        .map(|(path, object)| {
            format!(
                "{}={}",
                printable(path),
                object.requests as f64 + object.weight
            )
        })
        .collect();
    rows.sort();
    rows.join(" ")
}

#[test]
fn tables_are_read_by_what_their_columns_hold() {
    for table in [
        "# Report\n# From: 20250101\nPage path and screen class,Views,Users,Views per user\n/,4200,3000,1.4\n/tides,310,300,1.03\n",
        "Page path,Views\n/,4200\n/tides,310\n\n# From: 20250101\nNth day,Views\n0000,17\n0001,9\n",
        "Top pages,Clicks,Impressions,CTR\nhttps://a.example/,4200,9000,46%\nhttps://a.example/tides,310,12000,2.6%\n",
        "Sivu;Napsautukset;Näytöt;Sija\nhttps://a.example/;4.200;9.000;1,5\nhttps://a.example/tides;310;12.000;3,25\n",
        "name,visitors,pageviews,bounce_rate\n/,3000,4200,50\n/tides,300,310,\n",
        "day,page,taps\n2025-01-01,/,4000\n2025-01-02,/,200\n2025-01-02,/tides,310\n",
        "Fecha,Ruta,Vistas\n20250101,/,4000\n20250102,/,200\n20250102,/tides,310\n",
        "Page,Pageviews\n/,\"4,200\"\n/tides,310\n,\"4,510\"\n",
        "Nr,Titel,Adresse,Aufrufe\n1,Start,/,4200\n2,Gezeiten,/tides,310\n3,Rest,(andere),5\n",
        "Page,Link,Hits\nHome,/,4200\nTides,/tides,310\n",
        "Label\tAnzahl\na.example/\t4200\na.example/tides\t310\n",
        "path,status,count\n/,200,4200\n/tides,200,300\n/tides,304,10\n/gone,404,99\n",
        "   4200 /\n    310 /tides\n",
        "   4200 GET / HTTP/1.1\n    310 GET /tides HTTP/1.1\n",
        "/ 4200\n/tides 310\n",
        "name,visitors,pageviews\ntext,people,times\n/,3000,4200\n/tides,300,310\n",
        "Sivu,A,B\n/,4200,1\n,,\n/tides,\u{ff13}10,2\n",
        "{\"time\":\"2025-01-01T00:00:00Z\",\"path\":\"/\",\"count\":4200}\n{\"path\":\"/tides\",\"count\":310}\n",
        "[\n {\n  \"path\": \"/\",\n  \"views\": 4200\n },\n {\n  \"path\": \"/tides\",\n  \"views\": 310\n }\n]\n",
        r#"[{"x":"/","y":4200},{"x":"/tides","y":310}]"#,
        r#"{"site":"a","results":[{"page":"/","visitors":1,"pageviews":4200},{"page":"/tides","visitors":2,"pageviews":310}]}"#,
        r#"{"rows":[{"keys":["https://a.example/"],"clicks":4200,"ctr":0.5},{"keys":["https://a.example/tides"],"clicks":310,"ctr":0.1}]}"#,
        r#"{"/":4200,"/tides":310}"#,
    ] {
        assert_eq!(counts(table, ""), "/=4200 /tides=310", "{table}");
    }
    assert_eq!(
        counts("fr Mer 40 0\nfr.m Mer 2 0\nfr Quoi? 7 0\n", ""),
        "/Mer=42 /Quoi%3F=7"
    );
    assert_eq!(counts("  9 /a b.html\n  2 /c\n", ""), "/a b.html=9 /c=2");
}

#[test]
fn logs_are_read_whatever_wraps_them_and_wherever_their_fields_stand() {
    const COMMON: &str =
        r#"IP - - [20/Jan/2025:08:00:0N +0000] "GET PATH HTTP/1.1" STATUS 77 "-" "agent""#;
    let docker = format!(
        r#"{{"log":"{}\n","stream":"stdout","time":"2025-01-20T08:00:0NZ"}}"#,
        COMMON.replace('"', "\\\"")
    );
    let json = r#"{"start_time":"2025-01-20T08:00:0NZ","path":"PATH","response_code":STATUS,"bytes_sent":77,"downstream_remote_address":"IP:400N"}"#;
    for (header, line) in [
        ("", &docker[..]),
        (
            "",
            &format!("<190>1 2025-01-20T08:00:0NZ web nginx 8 - - {COMMON}"),
        ),
        ("", &format!("Jan 20 08:00:0N 10.9.9.9 nginx[8]: {COMMON}")),
        ("", &format!("web-1  | {COMMON}")),
        ("", &COMMON.replace("IP - -", "IP a.example -")),
        ("", &COMMON.replace("IP", "IP, 10.9.9.9")),
        ("", &COMMON.replace("] ", "] a.example ")),
        ("", json),
        ("", &format!("2025-01-20T08:00:0NZ stdout F {json}")),
        (
            "",
            r#"0a1b bucket [20/Jan/2025:08:00:0N +0000] IP - R7 WEBSITE.GET.OBJECT key "GET PATH HTTP/1.1" STATUS - 77 77 5 4 "-" "agent" -"#,
        ),
        (
            "",
            r#"[2025-01-20T08:00:0N.5Z] "GET PATH HTTP/1.1" STATUS - 0 77 3 2 "IP" "agent" "id" "a.example" "10.9.9.9:80""#,
        ),
        (
            "",
            r#"[20/Jan/2025:08:00:0N +0000] - STATUS STATUS - GET https a.example "PATH" [Client IP] [Length 77] [Gzip -] "agent""#,
        ),
        (
            "",
            r#"2025-01-20T08:00:0NZ at=info method=GET path="PATH" fwd="IP" status=STATUS bytes=77"#,
        ),
        (
            "time,client,path,status,bytes\n",
            "20/01/2025 08:00:0N,IP,PATH,STATUS,77",
        ),
        (
            "Zeit;Rechner;Pfad;Antwort;bytes\n",
            "1/20/2025 8:00:0N AM;IP;PATH;STATUS;77",
        ),
        (
            "#Fields: date-local time-local c-ip cs-method cs-uri-stem sc-status sc-bytes\n",
            "2025-01-20 08:00:0N IP GET PATH STATUS 77",
        ),
    ] {
        let requests = [
            ("1", "/", "200"),
            ("2", "/", "200"),
            ("2", "/tides", "200"),
            ("1", "/gone", "404"),
        ];
        let fill = |(second, (visitor, path, status)): (usize, (&str, &str, &str))| {
            let line = line
                .replace("0N", &format!("0{second}"))
                .replace("IP", &format!("192.0.2.{visitor}"));
            line.replace("PATH", path).replace("STATUS", status) + "\n"
        };
        let log = header.to_owned()
            + &requests
                .into_iter()
                .enumerate()
                .map(fill)
                .collect::<String>();
        assert_eq!(counts(&log, ""), "/=2 /tides=1", "{log}");
        let summary = read(&log, "").unwrap();
        let (first, last) = summary.span().unwrap();
        assert!(
            first.to_string().starts_with("2025-01-20T08:00:00")
                && last.as_second() - first.as_second() == 3,
            "{log}"
        );
        assert_eq!(
            (
                summary.visitors(),
                summary.logged_bytes(),
                summary.sources()[0].skipped()
            ),
            (Some(2), 4 * 77, 0),
            "{log}"
        );
    }
}

#[test]
fn a_file_with_two_meanings_names_the_flag_that_settles_it() {
    for (text, flag, value, expected) in [
        (
            "Seite,Alpha,Beta\n/a,1,7\n/b,5,9\n",
            "--count-column",
            "beta",
            "/a=7 /b=9",
        ),
        (
            "path,weight\n/a,7\n/b,\"1,250\"\n",
            "--decimal-mark",
            "comma",
            "/a=7 /b=1.25",
        ),
        (
            "time,url,status\n01/02/2025 10:00,/a,200\n",
            "--date-order",
            "day-first",
            "/a=1",
        ),
    ] {
        let error = read(text, "").map(drop).unwrap_err();
        assert!(error.contains(flag), "{error}");
        assert_eq!(counts(text, &format!("{flag} {value}")), expected);
    }
    assert!(
        read("page,views\n/a,1\n", "--count-column users")
            .map(drop)
            .unwrap_err()
            .contains("`page`, `views`")
    );
    assert_eq!(
        counts(
            "time,url,status\n01/02/2025 10:00,/a,200\n13/02/2025 10:00,/a,200\n",
            ""
        ),
        "/a=2"
    );
    assert!(Popularity::from_bytes(b"Page title,Views\nHome,7\nTides of the week,3\n").is_err());
}
