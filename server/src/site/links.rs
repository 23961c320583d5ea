//! The links in HTML and CSS.

use std::cell::RefCell;

use bdisk_protocol::SitePath;
use cssparser::{ParseError, Parser, Token};
use encoding_rs::Encoding;
use lol_html::html_content::Element;
use lol_html::{HtmlRewriter, Settings, element, text};
use serde::{Deserialize, Serialize};
use url::Url;

use super::media_type::{CSS, HTML, XHTML};

/// Stands for the site's own host while links are resolved. It is never contacted.
const OWN_ORIGIN: &str = "http://site.invalid";

const LINKING_ELEMENTS: &str =
    "a,area,audio,video,source,track,img,script,iframe,frame,embed,input,object,body,link,base";

/// The hash of a path that a link names: a site has far more links than files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct Target([u8; 8]);

impl Target {
    pub(super) fn of(path: &[u8]) -> Target {
        let hash = blake3::hash(path);
        Target(std::array::from_fn(|index| hash.as_bytes()[index]))
    }
}

/// The paths on this site that a file names, each once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Links {
    /// What a reader may click on.
    pub(super) followed: Vec<Target>,
    /// What a browser fetches by itself.
    pub(super) embedded: Vec<Target>,
}

/// URLs as they are written.
#[derive(Default)]
struct Written {
    base: Option<String>,
    followed: Vec<String>,
    embedded: Vec<String>,
    styles: String,
}

impl Links {
    pub(super) fn can_be_in(media_type: &str) -> bool {
        [HTML, XHTML, CSS].contains(&media_type)
    }

    pub(super) fn find(path: &SitePath, media_type: &str, content: &[u8]) -> Links {
        let marked = Encoding::for_bom(content).map(|(encoding, _)| encoding.decode(content).0);
        let content = marked.as_deref().map_or(content, str::as_bytes);
        let mut written = match media_type {
            HTML | XHTML => read_html(content),
            CSS => Written {
                styles: String::from_utf8_lossy(content).into(),
                ..Written::default()
            },
            _ => return Links::default(),
        };
        read_css(
            &mut Parser::new(&written.styles),
            false,
            &mut written.embedded,
        );
        let Ok(own) = Url::parse(&format!("{OWN_ORIGIN}{}", path.to_url_path())) else {
            return Links::default();
        };
        let base = written
            .base
            .and_then(|base| own.join(&base).ok())
            .unwrap_or_else(|| own.clone());
        let resolve = |mut urls: Vec<String>| {
            urls.iter_mut()
                .for_each(|url| url.truncate(url.find('#').unwrap_or(url.len())));
            urls.sort_unstable();
            urls.dedup();
            let local = urls
                .iter()
                .filter_map(|url| base.join(url).ok())
                .filter(|url| url.host() == own.host());
            let paths = local.filter_map(|url| SitePath::from_target(url.path().as_bytes()).ok());
            let mut targets: Vec<_> = paths
                .filter(|other| other != path)
                .map(|path| Target::of(path.as_bytes()))
                .collect();
            targets.sort_unstable();
            targets.dedup();
            targets
        };
        Links {
            followed: resolve(written.followed),
            embedded: resolve(written.embedded),
        }
    }
}

fn read_html(content: &[u8]) -> Written {
    let written = RefCell::new(Written::default());
    // To see `style` attributes the parser must read every tag whole, which takes twice as long.
    let has_urls = memchr::memmem::find(content, b"url(").is_some();
    let selector = if has_urls { "*" } else { LINKING_ELEMENTS };
    let settings = Settings::new()
        .with_strict(false)
        .append_element_content_handler(element!(selector, |element| {
            written.borrow_mut().note(element);
            Ok(())
        }))
        .append_element_content_handler(text!("style", |text| {
            written.borrow_mut().styles.push_str(text.as_str());
            Ok(())
        }));
    let mut parser = HtmlRewriter::new(settings, |_: &[u8]| {});
    // Links only guide the schedule, so those found before a fault will do.
    let _ = parser.write(content).and_then(|()| parser.end());
    written.into_inner()
}

impl Written {
    fn note(&mut self, element: &Element) {
        let value = |name| {
            element
                .get_attribute(name)
                .map(|value| html_escape::decode_html_entities(&value).into_owned())
        };
        let is_fetched = |relation: String| {
            let fetched = |word| ["stylesheet", "icon", "preload", "modulepreload"].contains(&word);
            relation
                .to_ascii_lowercase()
                .split_ascii_whitespace()
                .any(fetched)
        };
        match element.tag_name().as_str() {
            "a" | "area" => self.followed.extend(value("href")),
            "audio" | "video" | "source" | "track" => {
                self.followed.extend(value("src"));
                self.embedded.extend(value("poster"));
            }
            "img" | "script" | "iframe" | "frame" | "embed" | "input" => {
                self.embedded.extend(value("src"))
            }
            "object" => self.embedded.extend(value("data")),
            "body" => self.embedded.extend(value("background")),
            "link" if value("rel").is_some_and(is_fetched) => self.embedded.extend(value("href")),
            "base" if self.base.is_none() => self.base = value("href"),
            _ => {}
        }
        if let Some(style) = value("style") {
            read_css(&mut Parser::new(&style), false, &mut self.embedded);
        }
    }
}

/// A string is a URL inside `url(...)` and after `@import`. The parser limits how deep blocks nest.
fn read_css(parser: &mut Parser, mut string_is_url: bool, urls: &mut Vec<String>) {
    while let Ok(token) = parser.next().cloned() {
        match &token {
            Token::UnquotedUrl(url) => urls.push(url.to_string()),
            Token::QuotedString(url) if string_is_url => urls.push(url.to_string()),
            Token::Function(_) | Token::CurlyBracketBlock | Token::ParenthesisBlock => {
                let is_url =
                    matches!(&token, Token::Function(name) if name.eq_ignore_ascii_case("url"));
                let _: Result<(), ParseError<()>> = parser.parse_nested_block(|inner| {
                    read_css(inner, is_url, urls);
                    Ok(())
                });
            }
            _ => {}
        }
        string_is_url =
            matches!(&token, Token::AtKeyword(name) if name.eq_ignore_ascii_case("import"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn targets(paths: &[&str]) -> Vec<Target> {
        let mut targets: Vec<_> = paths
            .iter()
            .map(|path| Target::of(path.as_bytes()))
            .collect();
        targets.sort();
        targets
    }

    #[test]
    fn html_links_resolve_as_in_a_browser() {
        let html = br##"<link rel="Stylesheet" href="../s.css?v=2"><link rel=next href=n.html>
            <style>p { background: url(bg.png) }</style><p style="background: url('/p.png')">
            <a href="a&amp;b%20c.html#x">1</a><a href="#top">2</a><a href="sub/">3</a>
            <a href="//other.example/x.html">4</a><a href="mailto:x">5</a><IMG SRC=i.png>
            <!-- <a href="comment.html"> -->"##;
        let links = Links::find(&SitePath::new("docs/page.html").unwrap(), HTML, html);
        assert_eq!(
            links.followed,
            targets(&["docs/a&b c.html", "docs/sub/index.html"])
        );
        assert_eq!(
            links.embedded,
            targets(&["s.css", "docs/bg.png", "p.png", "docs/i.png"])
        );
    }

    #[test]
    fn utf_16_is_read_too() {
        let html: Vec<u8> = "\u{feff}<a href=a.html>"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        assert_eq!(
            Links::find(&SitePath::start_page(), HTML, &html).followed,
            targets(&["a.html"])
        );
    }

    #[test]
    fn css_embeds_imports_and_urls_but_not_other_strings() {
        let css = br#"@import "a.css"; @media print { p { content: "no.png"; background: url("b.png") } }"#;
        let path = SitePath::new("s.css").unwrap();
        assert_eq!(
            Links::find(&path, CSS, css).embedded,
            targets(&["a.css", "b.png"])
        );
        assert_eq!(Links::find(&path, CSS, &[b'{'; 100_000]), Links::default());
    }
}
