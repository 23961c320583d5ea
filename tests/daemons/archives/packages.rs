//! Courses and books, which open at their start page under their title.

use std::fs;

use super::{answer, mounting};
use crate::packers::old_zip;
use crate::support::{Daemon, Deployment, eventually};

const LESSON: &str = "<title>Start</title><h1>Wash your hands first</h1>";
const CONTAINER: &str = "<container xmlns='urn:oasis:names:tc:opendocument:xmlns:container'>
    <rootfiles><rootfile full-path='OPS/book.opf'/></rootfiles></container>";

fn manifest(title: &str, href: &str) -> String {
    format!(
        "<manifest xmlns='http://www.imsproject.org/xsd/imscp_rootv1p1p2'>
        <organizations><organization><title>{title}</title><item identifierref='r'/></organization></organizations>
        <resources><resource identifier='r' href='{href}'/></resources></manifest>"
    )
}

/// Mounts the package at `/c`. Checks that a browser ends at the lesson, at `address`, and that the library shows `title`.
async fn assert_opens(package: Vec<u8>, address: &str, title: &str) {
    let deployment = Deployment::new();
    let _server = Daemon::start(mounting(&deployment, &[("c", package)]));
    let client = deployment.client(&[]);
    if address != "/c/" {
        assert_eq!(answer(&client, "c/").await, (302, address.into()));
    }
    assert_eq!(client.text(&address[1..]).await, LESSON);
    let library = client.text("").await;
    assert!(library.contains(&format!("<b>{title}</b>")), "{library}");
}

#[tokio::test]
async fn a_scorm_package_opens_at_its_first_item() {
    let package = old_zip(&[
        (
            "imsmanifest.xml",
            &*manifest("Kitchen &lt;hygiene&gt;", "content/launch.html"),
        ),
        ("content/end.html", "end"),
        ("content/launch.html", LESSON),
    ]);
    assert_opens(package, "/c/content/launch.html", "Kitchen &lt;hygiene&gt;").await;
}

#[tokio::test]
async fn a_manifest_may_nest_its_items_and_state_bases_and_parameters() {
    let manifest = "<?xml version='1.0'?><!DOCTYPE manifest>
        <ims:manifest xmlns:ims='http://www.imsglobal.org/xsd/imscp_v1p1' xml:base='course/'>
        <ims:organizations default='main'>
          <ims:organization identifier='other'><ims:title>Other</ims:title><ims:item identifierref='end'/></ims:organization>
          <ims:organization identifier='main'><ims:title><![CDATA[Main]]> course</ims:title>
            <ims:item identifierref='end' isvisible='false'/>
            <ims:item identifierref='web'/>
            <ims:item><ims:title>Unit</ims:title><ims:item identifierref='one' parameters='?page=1'/></ims:item>
            <ims:item identifierref='end'/>
          </ims:organization>
        </ims:organizations>
        <ims:resources xml:base='units/'>
          <ims:resource identifier='end' href='end.html'/>
          <ims:resource identifier='web' href='https://elsewhere.example/c/course/units/end.html'/>
          <ims:resource identifier='one' xml:base='one' href='pages\\First%20page.html?lang=en'/>
        </ims:resources></ims:manifest>";
    let package = old_zip(&[
        ("wrapper/imsmanifest.xml", manifest),
        ("wrapper/course/units/end.html", "end"),
        ("wrapper/course/units/one/pages/first page.html", LESSON),
    ]);
    let address = "/c/course/units/one/pages/first%20page.html?lang=en&page=1";
    assert_opens(package, address, "Main course").await;
}

#[tokio::test]
async fn a_cartridge_has_its_title_in_its_metadata_in_any_encoding() {
    let manifest = "<?xml version='1.0' encoding='ISO-8859-1'?><manifest>
        <metadata><lom><general><title><string>Hygiène</string><string>Hygiene</string></title></general></lom></metadata>
        <organizations><organization><item><item identifierref='quiz'/><item identifierref='r'/></item></organization></organizations>
        <resources>
          <resource identifier='quiz' type='imsqti_xmlv1p2'><file href='quiz.xml'/></resource>
          <resource identifier='r' type='webcontent'><file href='a.html'/></resource>
        </resources></manifest>";
    let latin_1 = encoding_rs::WINDOWS_1252.encode(manifest).0.into_owned();
    let utf_16 = format!("\u{feff}{manifest}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for manifest in [latin_1, utf_16] {
        let package = old_zip(&[
            ("imsmanifest.xml", manifest),
            ("quiz.xml", "<quiz/>".into()),
            ("a.html", LESSON.into()),
        ]);
        assert_opens(package, "/c/a.html", "Hygiène").await;
    }
}

#[tokio::test]
async fn an_epub_opens_at_the_start_of_its_reading_order() {
    let book = "<package xmlns='http://www.idpf.org/2007/opf'>
        <metadata xmlns:dc='http://purl.org/dc/elements/1.1/'><dc:title>Clean hands</dc:title></metadata>
        <manifest><item id='notes' href='notes.xhtml'/><item id='one' href='../Text/one.xhtml'/></manifest>
        <spine><itemref idref='notes' linear='no'/><itemref idref='one'/></spine></package>";
    let package = old_zip(&[
        ("mimetype", "application/epub+zip"),
        ("META-INF/container.xml", CONTAINER),
        ("OPS/book.opf", book),
        ("OPS/notes.xhtml", "notes"),
        ("Text/one.xhtml", LESSON),
    ]);
    assert_opens(package, "/c/Text/one.xhtml", "Clean hands").await;
}

#[tokio::test]
async fn stray_files_of_a_desktop_do_not_hide_the_wrapping_folder() {
    let package = old_zip(&[
        ("Course/index.html", LESSON),
        ("Thumbs.db", "x"),
        ("Desktop.ini", "x"),
        ("__MACOSX/Course/._index.html", "x"),
        (".DS_Store", "x"),
    ]);
    assert_opens(package, "/c/", "Start").await;
}

#[tokio::test]
async fn a_front_page_may_be_named_in_capitals() {
    for name in ["Index.html", "Course/INDEX.HTM"] {
        assert_opens(old_zip(&[(name, LESSON)]), "/c/", "Start").await;
    }
}

#[tokio::test]
async fn a_package_may_be_the_whole_site_and_is_found_by_its_title() {
    let deployment = Deployment::new();
    let package = old_zip(&[
        (
            "imsmanifest.xml",
            &*manifest("Kitchen hygiene", "launch.html"),
        ),
        ("launch.html", LESSON),
    ]);
    fs::write(deployment.path("course.zip"), package).unwrap();
    let _server = deployment.server(&["--pages", "course.zip"]);
    let client = deployment.client(&[]);
    assert_eq!(answer(&client, "").await, (302, "/launch.html".into()));
    eventually(async || {
        let hits = client.text(".bdisk/search?q=kitchen").await;
        hits.contains("/launch.html")
    })
    .await;
}

#[test]
fn a_package_with_a_bad_manifest_airs_with_a_remark() {
    let deep = format!("<manifest>{}", "<item>".repeat(200_000));
    let prefixes: String = (0..100)
        .map(|number| format!(" xmlns:p{number}='a'"))
        .collect();
    for (manifest, cause) in [
        (manifest("A", "missing.html"), "no start page"),
        (manifest("A", "../outside.html"), "no start page"),
        ("<manifest><a></manifest>".into(), "XML"),
        (deep, "XML"),
        (format!("<manifest{prefixes}/>"), "prefixes"),
        ("<!DOCTYPE m [<!ENTITY a 'b'>]><m/>".into(), "entities"),
        (" ".repeat(9 << 20), "larger than"),
    ] {
        let package = old_zip(&[("imsmanifest.xml", &*manifest), ("a.html", LESSON)]);
        let deployment = Deployment::new();
        let mut command = mounting(&deployment, &[("c", package)]);
        let output = command.arg("--check").output().unwrap();
        let said = String::from_utf8_lossy(&output.stdout);
        let is_named = said.contains("imsmanifest.xml") && said.contains(cause);
        assert!(output.status.success() && is_named, "{cause}: {output:?}");
    }
}
