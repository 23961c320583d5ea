//! The pages that the server makes, behind a proxy that adds a path.

use url::Url;

use super::Station;
use crate::site::links::Links;
use crate::site::media_type::HTML;

/// Where the links of the page `name` lead when it is opened at `address`.
fn targets(station: &Station, name: &str, address: &str) -> Vec<String> {
    let html = station.aired(name).unwrap().text;
    let links = Links::find(address, HTML, html.as_bytes()).addresses;
    let root = Url::parse("http://proxy.invalid/").unwrap();
    let path = |link: &str| root.join(&format!("./{link}")).unwrap().path().to_owned();
    links.iter().map(|(link, _)| path(link)).collect()
}

#[test]
fn the_front_page_and_listings_stay_below_a_proxys_path() {
    let mut station = Station::new();
    station.write("loose/note.txt", "x");
    station.write("course/favicon.png", "x");
    station.write("course/week:1/a:b.txt", "x");
    station.start("--pages ~/loose --mount /my:course=~/course");
    for address in ["/hotspot/", "/hotspot/index.html"] {
        assert_eq!(
            targets(&station, "index.html", address),
            [
                "/hotspot/.bdisk/",
                "/hotspot/.bdisk/files/",
                "/hotspot/my:course/",
                "/hotspot/my:course/favicon.png"
            ]
        );
    }
    for end in ["", "index.html"] {
        let address = format!("/hotspot/my:course/week:1/{end}");
        assert_eq!(
            targets(&station, "my:course/week:1/index.html", &address),
            [
                "/hotspot/.bdisk/",
                "/hotspot/my:course/",
                "/hotspot/my:course/week:1/a:b.txt"
            ]
        );
    }
}

#[test]
fn a_listing_climbs_out_of_the_sub_path_to_the_readers_pages() {
    let mut station = Station::new();
    station.write("site/index.html", "<a href=/year/7/files/a.txt>a</a>");
    station.write("site/files/a.txt", "x");
    station.start("--pages ~/site");
    assert_eq!(
        targets(&station, "files/index.html", "/hotspot/year/7/files/"),
        [
            "/hotspot/.bdisk/",
            "/hotspot/year/7/",
            "/hotspot/year/7/files/a.txt"
        ]
    );
    assert!(!station.update());
}
