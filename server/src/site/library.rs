//! A front page that lists the mounts, for a site that has none of its own.

use base64::prelude::{BASE64_STANDARD, Engine};
use bdisk_daemon::http::html_page;
use bdisk_protocol::SitePath;
use bdisk_protocol::address::url_path;
use html_escape::{encode_double_quoted_attribute as attribute, encode_text};
use url::Url;

use super::readers_link;
use super::start::{Start, front_page};
use super::text::{HEAD_LEN, Head, one_line};
use crate::source::{Description, Found, Mount, Origin, Revision, Scan, Sources};

const STYLE: &str = "<style>
main { max-width: 40rem }
.card { display: flex; gap: .9rem; align-items: center; margin: .75rem 0; padding: .8rem 1rem; text-decoration: none;
  background: var(--card); border: 1px solid var(--line); border-radius: .5rem }
.card img, .card i { flex: none; width: 48px; height: 48px; object-fit: contain; border-radius: .4rem }
.card i { background: var(--line); font: bold 1.4rem/48px system-ui, sans-serif; text-align: center }
.card small { display: block }
</style>
";
const ICONS: [&str; 3] = ["favicon.svg", "favicon.png", "favicon.ico"];

/// `starts` has an entry for each mount.
pub(super) fn add_front_page(scan: &mut Scan, starts: &[Start], sources: Sources) {
    let has_own = front_page(&scan.found, b"").is_some()
        || ["index.xhtml", "index.php", "%"]
            .iter()
            .any(|name| find(scan, name.as_bytes()).is_some());
    if scan.found.is_empty()
        || has_own
        || sources.mounts.iter().all(|mount| mount.prefix.is_empty())
    {
        return;
    }
    let mounts = sources.mounts.iter().zip(&scan.descriptions).zip(starts);
    let cards: String = mounts
        .map(|((mount, stated), start)| card(mount, stated, start, scan, sources))
        .collect();
    let html = html_page(format_args!(
        "<title>Library</title>\n{STYLE}<main>\n<h1>Library</h1>\n{cards}{}</main>",
        readers_link::footer(b"")
    ));
    let newest = scan.found.iter().map(|file| file.revision.modified).max();
    let page = Found {
        path: SitePath::start_page(),
        revision: Revision::new(&html, newest.unwrap_or(0) as i64),
        size: html.len() as u64,
        origin: Origin::Made(html.into_bytes().into()),
    };
    let place = scan.found.partition_point(|file| file.path < page.path);
    scan.found.insert(place, page);
}

fn find<'a>(scan: &'a Scan, name: &[u8]) -> Option<&'a Found> {
    let index = (scan.found).binary_search_by(|file| file.path.as_bytes().cmp(name));
    Some(&scan.found[index.ok()?])
}

/// What a mount does not state, as a ZIM or in a manifest, is taken from the page that it opens at.
fn card(
    mount: &Mount,
    stated: &Description,
    start: &Start,
    scan: &Scan,
    sources: Sources,
) -> String {
    let inside = |name: &str| find(scan, &[&mount.prefix, name.as_bytes()].concat());
    let front = start
        .page
        .as_ref()
        .and_then(|page| find(scan, page.path.as_bytes()));
    let front = front.and_then(|page| page.origin.read_start(HEAD_LEN as u64, sources.access).ok());
    let front = front.filter(|html| !sources.confidential.search().finds_in(html));
    let head = front
        .map(|html| Head::read(&html, true))
        .unwrap_or_default();
    let name = match mount.prefix.split_last() {
        Some((_, name)) => String::from_utf8_lossy(name).into(),
        None => "Other files".to_owned(),
    };
    let linked_icon = head.icon.and_then(|link| {
        let icon = Url::parse("http://site.invalid")
            .ok()?
            .join(&start.page.as_ref()?.address())
            .ok()?
            .join(&link)
            .ok()?;
        find(
            scan,
            SitePath::from_target(icon.path().as_bytes())
                .ok()?
                .as_bytes(),
        )
    });
    let icon = match &stated.icon {
        Some((kind, bytes)) => Some(format!(
            "data:{kind};base64,{}",
            BASE64_STANDARD.encode(bytes)
        )),
        None => (linked_icon.or_else(|| ICONS.into_iter().find_map(inside)))
            .map(|icon| format!(".{}", icon.path.to_url_path())),
    };
    let line = |stated: &Option<String>| stated.as_deref().and_then(one_line);
    let title = line(&stated.title)
        .or(line(&start.title))
        .or(head.title)
        .unwrap_or(name);
    let description = line(&stated.text)
        .or(line(&start.description))
        .or(head.description);
    let initial: String = title.chars().take(1).flat_map(char::to_uppercase).collect();
    format!(
        "{} class=\"card\">{}<span><b>{}</b><small>{}</small></span></a>\n",
        open_tag(mount, start),
        icon.map_or(format!("<i>{}</i>", encode_text(&initial)), |icon| format!(
            "<img src=\"{}\" alt=\"\">",
            attribute(&icon)
        )),
        encode_text(&title),
        encode_text(&description.unwrap_or_default()),
    )
}

/// The start tag, less its `>`, of the link to a mount. It is relative, since a proxy may add a path in front.
fn open_tag(mount: &Mount, start: &Start) -> String {
    let address = match &start.page {
        _ if !mount.prefix.is_empty() => url_path(&mount.prefix),
        // The root's own address is taken by the library's front page.
        Some(page) => page.address(),
        None => return readers_link::open_tag(b"", "files/"),
    };
    format!("<a href=\".{}\"", attribute(&address))
}
