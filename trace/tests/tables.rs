//! The `path,weight` table as people and spreadsheets write it.

use bdisk_trace::{Popularity, Trace, printable};

fn weights(table: &str) -> String {
    let popularity = Popularity::from_bytes(table.as_bytes()).unwrap();
    assert_eq!(popularity.requests().count(), 0);
    let rows = popularity.weights();
    let rows: Vec<_> = rows
        .map(|(path, weight)| format!("{}={weight}", printable(path)))
        .collect();
    format!(
        "{}, {} skipped",
        rows.join(" "),
        popularity.sources()[0].skipped()
    )
}

#[test]
fn every_spelling_gives_the_same_weights() {
    for table in [
        "path,weight\n/a.html,1.5\n/b,20\n",
        "/a.html,1.5\n/b,20\n",
        "a.html\t1.5\nb\t20\n",
        "\u{feff}PATH;Weight\r\n/a.html;1,5\r\n;\r\n/b;20\r\n",
        "sep=,\n\"Path\",\"Weight\"\n\"/a.html\",\"1,5\"\n\"/b\",\"20\"\n",
        "Weight, Note, URL\n1.5, \"one, two\", https://site.example/a.html?x\n2e1, , /b\n",
        "path,weight,,\n/a.html,1,,\n/b,20,,\n/a.html,0.5,,\n",
    ] {
        assert_eq!(weights(table), "/a.html=1.5 /b=20, 0 skipped", "{table}");
    }
}

#[test]
fn titles_totals_and_bad_weights_are_skipped() {
    let table = "Visits in March\npath,weight\n/a,3\n/b,-1\n/c,NaN\n/d,\n/e,1,5\nTotal,3\n";
    assert_eq!(weights(table), "/a=3, 6 skipped");
}

#[test]
fn other_rows_or_the_delimiter_settle_a_doubtful_mark() {
    assert_eq!(weights("/a;1.250\n/b;0,5\n"), "/a=1250 /b=0.5, 0 skipped");
    assert_eq!(weights("/a\t1,250\n/b\t0.5\n"), "/a=1250 /b=0.5, 0 skipped");
    assert_eq!(weights("/a;1,250\n/b;7\n"), "/a=1.25 /b=7, 0 skipped");
    assert_eq!(weights("/a,1.250\n/b,7\n"), "/a=1.25 /b=7, 0 skipped");
}

#[test]
fn a_mark_that_nothing_settles_is_an_error() {
    let error = Popularity::from_bytes(b"path,weight\n/a,7\n/b,\"1,250\"\n").unwrap_err();
    assert!(error.to_string().contains("line 3: `1,250`"), "{error}");
}

#[test]
fn a_table_is_no_trace() {
    let error = Trace::from_bytes(b"path,weight\n/a,7\n").unwrap_err();
    assert!(error.to_string().contains("holds no requests"), "{error}");
}
