//! What the documents that browsers have lately been shown say of the requests that will follow from them.
//!
//! Some requests cannot be told apart by their headers. Firefox asks for `<a download>` exactly as for a link, and
//! on a LAN Chromium asks for `<object>` as for a frame and for `<use>` as for a picture. The referring document tells.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::sync::{Arc, Mutex};

use bdisk_daemon::runtime::lock;
use bdisk_protocol::SitePath;
use hyper::http::request::Parts;
use hyper::{Uri, header};
use lol_html::html_content::Element;
use lol_html::{HtmlRewriter, Settings, element};

use super::headers::{BrowserId, fingerprint, header_text, referrer};

/// At least this many documents and browsers are remembered, and at most twice as many.
const MIN_REMEMBERED: usize = 512;
/// Further files of one document are taken for what their headers say.
const MAX_NOTED_FILES: usize = 1024;
/// The rest of a longer document is not read, so that no response is held up for long.
const MAX_READ_LEN: usize = 512 << 10;
const TELLING_ELEMENTS: &str =
    "a[download],area[download],object,embed,use,meta[http-equiv],base[href]";

/// How a document uses a file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Usage {
    /// A link has the browser save the file. The browser drops any error in silence.
    Download,
    /// An `<object>` or `<embed>` shows the file. After an error it stays empty.
    Object,
    /// A `<use>` takes shapes from the file, and only from the document's own port.
    Shapes,
}

/// What matters here of one version of a document.
#[derive(Default)]
struct Document {
    /// The fingerprint of its entity tag.
    version: u64,
    /// Whether it has a content security policy, which may forbid other ports.
    has_policy: bool,
    /// The fingerprints of usages, each with the path of its file.
    usages: HashSet<u64>,
}

impl Document {
    /// Reads the `html` of the document at `path`.
    fn read(path: &str, html: &[u8]) -> Document {
        let reader = RefCell::new(Reader::default());
        let handler = element!(TELLING_ELEMENTS, |element| {
            reader.borrow_mut().note(element);
            Ok(())
        });
        let settings = Settings::new()
            .with_strict(false)
            .append_element_content_handler(handler);
        let mut parser = HtmlRewriter::new(settings, |_: &[u8]| {});
        // What was found before a fault still holds.
        let _ = parser.write(&html[..html.len().min(MAX_READ_LEN)]);
        drop(parser);
        reader.into_inner().finish(path)
    }

    fn uses(&self, usage: Usage, request: &Parts) -> bool {
        usage_key(usage, request.uri.path()).is_some_and(|key| self.usages.contains(&key))
    }
}

fn usage_key(usage: Usage, path: &str) -> Option<u64> {
    let file = SitePath::from_target(path.as_bytes()).ok()?;
    Some(fingerprint((usage, file)))
}

/// The path that a `link` leads to from the path `base`, with any dots and query still in it. Its host is ignored.
fn path_of_link(link: &str, base: &str) -> String {
    let link = link.trim();
    if let Ok(full) = link.parse::<Uri>()
        && full.scheme().is_some()
    {
        full.path().into()
    } else if link.starts_with('/') {
        link.into()
    } else {
        let folder = base.rsplit_once('/').map_or("", |(folder, _)| folder);
        format!("{folder}/{link}")
    }
}

#[derive(Default)]
struct Reader {
    base: Option<String>,
    has_policy: bool,
    links: Vec<(Usage, String)>,
}

impl Reader {
    fn note(&mut self, element: &Element) {
        let value = |name| {
            let value = element.get_attribute(name)?;
            Some(html_escape::decode_html_entities(&value).into_owned())
        };
        let (usage, link) = match element.tag_name().as_str() {
            "object" => (Usage::Object, value("data")),
            "embed" => (Usage::Object, value("src")),
            "use" => (Usage::Shapes, value("href").or(value("xlink:href"))),
            "base" => {
                self.base = self.base.take().or(value("href"));
                return;
            }
            "meta" => {
                let name = value("http-equiv").unwrap_or_default();
                self.has_policy |= name.trim().eq_ignore_ascii_case("content-security-policy");
                return;
            }
            _ => (Usage::Download, value("href")),
        };
        if let Some(link) = link
            && !link.starts_with('#')
            && self.links.len() < MAX_NOTED_FILES
        {
            self.links.push((usage, link));
        }
    }

    /// Resolves the links of the document at `path`.
    fn finish(self, path: &str) -> Document {
        let mut document = Document {
            has_policy: self.has_policy,
            ..Document::default()
        };
        let base = match &self.base {
            Some(stated) => path_of_link(stated, path),
            None => path.into(),
        };
        for (usage, link) in self.links {
            document
                .usages
                .extend(usage_key(usage, &path_of_link(&link, &base)));
        }
        document
    }
}

/// A map that forgets what has not been put in again for a long time.
struct Recent<K, V> {
    newer: HashMap<K, V>,
    older: HashMap<K, V>,
}

impl<K, V> Default for Recent<K, V> {
    fn default() -> Recent<K, V> {
        Recent {
            newer: HashMap::new(),
            older: HashMap::new(),
        }
    }
}

impl<K: Eq + Hash, V> Recent<K, V> {
    fn get(&self, key: &K) -> Option<&V> {
        self.newer.get(key).or_else(|| self.older.get(key))
    }

    fn insert(&mut self, key: K, value: V) {
        if self.newer.len() >= MIN_REMEMBERED {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(key, value);
    }
}

#[derive(Default)]
pub(super) struct Documents {
    /// By the fingerprint of the path at which each was asked for.
    by_path: Mutex<Recent<u64, Arc<Document>>>,
    /// The browsers that have been shown a document with a content security policy.
    with_policy: Mutex<Recent<BrowserId, ()>>,
}

impl Documents {
    /// Takes note of the `html` that a navigation is answered with. `tag` tells its versions apart.
    pub(super) fn on_shown(&self, request: &Parts, tag: &str, html: &[u8]) {
        let path = request.uri.path();
        let version = fingerprint(tag);
        let document = match self.at(path) {
            Some(known) if known.version == version => known,
            _ => Arc::new(Document {
                version,
                ..Document::read(path, html)
            }),
        };
        if document.has_policy {
            lock(&self.with_policy).insert(BrowserId::of(request), ());
        }
        lock(&self.by_path).insert(fingerprint(path), document);
    }

    /// Whether a request that looks like a navigation would fail if it got a countdown.
    pub(super) fn is_no_navigation(&self, request: &Parts) -> bool {
        let Some(document) = self.referring(request) else {
            return false;
        };
        // A document may link to a file in both ways. Where the headers tell the two apart, they are believed.
        let names_downloads = header_text(request, header::USER_AGENT).contains("Chrome/");
        let names_objects = request.headers.contains_key("sec-fetch-dest");
        (!names_downloads && document.uses(Usage::Download, request))
            || (!names_objects && document.uses(Usage::Object, request))
    }

    /// Whether the document behind a request would refuse the file if it came from another port.
    pub(super) fn needs_own_port(&self, request: &Parts) -> bool {
        match self.referring(request) {
            Some(document) => {
                document.has_policy
                    || document.uses(Usage::Shapes, request)
                    || document.uses(Usage::Object, request)
            }
            // A font names only its style sheet, so any of the browser's documents may be behind it.
            None => lock(&self.with_policy)
                .get(&BrowserId::of(request))
                .is_some(),
        }
    }

    fn referring(&self, request: &Parts) -> Option<Arc<Document>> {
        self.at(&referrer(request)?)
    }

    fn at(&self, path: &str) -> Option<Arc<Document>> {
        lock(&self.by_path).get(&fingerprint(path)).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gateway::headers::request_with;

    fn from(referrer: &str, target: &str) -> Parts {
        let referrer = format!("http://host{referrer}");
        request_with(target, &[("host", "host"), ("referer", &referrer)])
    }

    #[test]
    fn a_document_tells_its_downloads_objects_and_shapes_from_its_links() {
        let documents = Documents::default();
        let html = "<base href=../files/><a href='a b.zip' download></a><a href=b.pdf></a>\
            <object data=c.svg></object><svg><use xlink:href='/d.svg#x'/></svg>";
        documents.on_shown(&from("/", "/docs/page"), "1", html.as_bytes());
        let asked = |target| from("/docs/page", target);
        assert!(documents.is_no_navigation(&asked("/files/a%20b.zip")));
        assert!(documents.is_no_navigation(&asked("/files/c.svg")));
        assert!(!documents.is_no_navigation(&asked("/files/b.pdf")));
        assert!(!documents.is_no_navigation(&from("/other", "/files/c.svg")));
        assert!(documents.needs_own_port(&asked("/d.svg")));
        assert!(!documents.needs_own_port(&asked("/e.svg")));
    }

    #[test]
    fn a_policy_binds_only_its_own_document_and_a_mention_binds_none() {
        let documents = Documents::default();
        let lesson =
            b"<p>Content-Security-Policy <!-- <meta http-equiv=Content-Security-Policy> -->";
        documents.on_shown(&from("/", "/lesson"), "1", lesson);
        assert!(!documents.needs_own_port(&from("/s.css", "/a.woff2")));
        let strict = b"<META HTTP-EQUIV='Content-Security-Policy' content=\"default-src 'self'\">";
        documents.on_shown(&from("/", "/strict"), "1", strict);
        assert!(documents.needs_own_port(&from("/strict", "/a.png")));
        assert!(documents.needs_own_port(&from("/s.css", "/a.woff2")));
        assert!(!documents.needs_own_port(&from("/lesson", "/a.png")));
    }
}
