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

#[test]
fn a_quoted_cell_may_hold_line_breaks() {
    for table in [
        "Top pages,Clicks\n\"https://a.example/a\n\",3\nhttps://a.example/b,2\n",
        "Top pages,Clicks\n\"https://a.example/a?q=one\ntwo\",3\n\"https://a.example/\nb\",2\n",
        "title,path,views\n\"One\nand two\",/a,3\n\"\nThree\n\n# \"\"four\"\"\n\",/b,2\n",
        "title,path,views\r\"One\ntwo\",/a,3\rThree,/b,2\r",
        "path;views;note\r\n/a;3;\"one\r\ntwo; three; four\"\r\n/b;2;\"five\nsix\"",
        "path,views,note\n/a,3,\"as in\n/c,9,x\nbut longer\"\n/b,2,\n",
        "Titel\tAdresse\tAufrufe\tNotiz\n\"Eins\nzwei\"\t/a\t3\t\"x\ny\"\n\"Drei\nvier\"\t/b\t2\t\n",
        "\"Page\npath\",\"Page\nviews\"\n/a,3\n/b,2\n",
        "\"One\ntwo\",/a,3\n5\" disks,/b,2\n",
    ] {
        assert_eq!(weights(table), "/a=3 /b=2, 0 skipped", "{table}");
    }
}

#[test]
fn a_stray_quote_spoils_only_its_own_line() {
    for table in [
        "path,views\n\"/x,1\n/a,3\n/b,2\n",
        "path,views\n\"/x,1\n/a,3\n\"/b\",2\n",
        "\"path\",\"views\"\n\"/x\",\"1\n\"/a\",\"3\"\n\"/b\",\"2\"\n",
        "path,views,note\n/x,1,\"open\n/a,3,\n/b,2,12\"\n",
    ] {
        assert_eq!(weights(table), "/a=3 /b=2, 1 skipped", "{table}");
    }
    let far_apart = format!("path,views\n\"/x,1\n{}end\",1\n", "/a,1\n".repeat(5000));
    assert!(weights(&far_apart).starts_with("/a=5000"));
}

#[test]
fn lines_keep_their_numbers_after_a_row_of_several() {
    let table = b"note,path,views\n\"one\ntwo\nthree\",/a,3\n,/b,many\n";
    let account = Popularity::from_bytes(table).unwrap().sources()[0].to_string();
    assert!(account.contains("1 skipped, first line 5 "), "{account}");
}

#[test]
fn a_full_url_is_the_address_and_not_the_label_beside_it() {
    for table in [
        "Label,Pageviews,Metadata: url\n/index,3,https://a.example/\n/b,2,https://a.example/docs/b\n",
        "Label,Pageviews,Avg. time on page,Metadata: url\n/index,3,00:01:10,https://a.example/\n/b,2,00:00:09,https://a.example/docs/b\n",
        r#"[{"label":"/index","nb_hits":3,"url":"https://a.example/"},{"label":"/b","nb_hits":2,"url":"https://a.example/docs/b"}]"#,
        "Bezeichnung;Aufrufe;Ziel\n/index;3;https://a.example/\n/b;2;https://a.example/docs/b\n",
        "/index,3,https://a.example/\n/b,2,https://a.example/docs/b\n",
        "Page,Views,Full URL\n/home,3,https://a.example/\n/manual,2,https://a.example/docs/b\n",
        "Page,Views,Where\nHome,3,https://a.example/\n/b explained,2,https://a.example/docs/b\n",
        "Label,Hits,Referrer,Page URL\n/index,3,https://b.example/x,https://a.example/\n/b,2,https://b.example/y,https://a.example/docs/b\n",
    ] {
        assert_eq!(weights(table), "/=3 /docs/b=2, 0 skipped", "{table}");
    }
}

#[test]
fn a_url_of_something_else_is_not_the_address() {
    for table in [
        "Page,Referrer URL,Views\n/a,https://a.example/,3\n/b,https://a.example/a,2\n",
        "Seite,Herkunft,Aufrufe\n/a,https://a.example/,3\n/b,https://a.example/a,2\n",
        "Page,Image,Views\n/a,https://a.example/img/a.png,3\n/b,https://a.example/img/b.png,2\n",
        "Page,Link,Clicks\n/a,https://b.example/x,3\n/b,https://c.example/y,2\n",
        "Page path,Link URL,Clicks\n/a,https://b.example/x,3\n/b,https://b.example/y,2\n",
    ] {
        assert_eq!(weights(table), "/a=3 /b=2, 0 skipped", "{table}");
    }
}

#[test]
fn a_header_alone_is_said_to_have_no_rows() {
    let known = Popularity::from_bytes(b"path,weight\n").unwrap();
    assert!(known.sources()[0].to_string().contains("no rows"));
    for header in ["Top pages,Clicks,Impressions\n", "Seiten\tKlicks\r\n"] {
        let error = Popularity::from_bytes(header.as_bytes()).unwrap_err();
        assert!(error.to_string().contains("no rows"), "{error}");
    }
}
