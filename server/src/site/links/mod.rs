//! The links in HTML, CSS and scripts.

mod chunks;
mod css;
mod html;
mod script;

use encoding_rs::Encoding;
use serde::{Deserialize, Serialize};
use url::{Position, Url};

use super::media_type::{CSS, HTML, SCRIPT, XHTML};
use super::wording::Wording;
pub(super) use html::close_empty_elements;

/// Stands for the site's own host while links are resolved. It is never contacted.
const OWN_ORIGIN: &str = "http://site.invalid";
const MAX_LINK_LEN: usize = 8192;
/// Only a hint holds this, since fragments are cut off.
pub(super) const HINT_MARK: char = '#';

/// What a browser does with a link. The server stores it, so new roles go at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    /// A reader may click on it.
    Followed,
    /// Sound or video, which a reader may play.
    Played,
    /// A style sheet that holds up the first paint.
    Style,
    /// A script that does.
    Script,
    /// A script with `async` or `defer`.
    LateScript,
    Module,
    Frame,
    /// A picture, a font or the like, which is fetched at once.
    Embedded,
    /// The same, fetched only on some screens or after scrolling.
    Optional,
    /// A script may import it, or may only mention it.
    Guess,
    /// Where the document says that it lives.
    Canonical,
    /// The file of an `object` or an `embed`. A browser asks for it once, and shows no countdown in its place.
    Object,
    /// A part of a file's name in a bundler's script, which may load that file as a chunk. Its address starts with [`HINT_MARK`].
    Hint,
    /// A hint in a script that shows no sign of a bundler.
    Mention,
}

impl Role {
    pub(super) fn is_hint(self) -> bool {
        matches!(self, Role::Hint | Role::Mention)
    }
}

/// The number of an address, and a role, in four bytes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Link(u32);

impl Link {
    pub(super) fn new(address: usize, role: Role) -> Link {
        Link((address as u32) << 4 | role as u32)
    }

    pub(super) fn address(self) -> usize {
        (self.0 >> 4) as usize
    }

    pub(super) fn role(self) -> Role {
        use Role::*;
        let roles = [
            Followed, Played, Style, Script, LateScript, Module, Frame, Embedded, Optional, Guess,
            Canonical, Object, Hint, Mention,
        ];
        *roles.get(self.0 as usize & 15).unwrap_or(&Guess)
    }
}

/// The addresses that a file names, each once for each role.
///
/// One on this site is an escaped path with its query. It starts with a slash only if it was written
/// so. One on another host is a URL, cut down to the host where only that matters.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Links {
    pub(super) addresses: Vec<(String, Role)>,
    /// Whether a browser has anything to show before its late scripts have run.
    pub(super) has_text: bool,
    /// Of a document.
    pub(super) wording: Option<Wording>,
}

/// Whether one of [`Links::addresses`] is on another host.
pub(super) fn is_outside(address: &str) -> bool {
    address.starts_with("http://") || address.starts_with("https://")
}

impl Links {
    /// `address` is the escaped path of the file's own URL.
    pub(super) fn find(address: &str, media_type: &str, content: &[u8]) -> Links {
        let marked = Encoding::for_bom(content).map(|(encoding, _)| encoding.decode(content).0);
        let content = marked.as_deref().map_or(content, str::as_bytes);
        let (mut links, mut base) = (Links::default(), None);
        match media_type {
            HTML => base = html::read(content, &mut links),
            XHTML => base = html::read(&close_empty_elements(content), &mut links),
            CSS => css::read(&String::from_utf8_lossy(content), &mut links.addresses),
            SCRIPT => {
                script::read(content, &mut links.addresses);
                chunks::read(content, &mut links.addresses);
            }
            _ => {}
        }
        let Ok(own) = Url::parse(&format!("{OWN_ORIGIN}{address}")) else {
            return Links::default();
        };
        let has_rooted_base = base.as_ref().is_some_and(|base| base.starts_with('/'));
        let base = base
            .and_then(|base| own.join(&base).ok())
            .unwrap_or(own.clone());
        let is_front_page = address.starts_with("/index.");
        let tidy = |mut addresses: Vec<(String, Role)>| {
            addresses.sort_unstable();
            addresses.dedup();
            addresses
        };
        let is_hint = |(_, role): &mut (String, Role)| role.is_hint();
        let hints: Vec<_> = links.addresses.extract_if(.., is_hint).collect();
        links
            .addresses
            .iter_mut()
            .for_each(|(url, _)| url.truncate(url.find('#').unwrap_or(url.len())));
        links
            .addresses
            .retain(|(url, _)| (1..MAX_LINK_LEN).contains(&url.trim().len()));
        let resolve = |(written, role): (String, Role)| {
            let url = base
                .join(&written)
                .ok()
                .filter(|url| ["http", "https"].contains(&url.scheme()))?;
            let target = &url[Position::BeforePath..Position::AfterQuery];
            let address = if url.host() != own.host() {
                let is_cut = role == Role::Followed && !is_front_page;
                format!(
                    "{}{}",
                    url.origin().ascii_serialization(),
                    if is_cut { "/" } else { target }
                )
            } else if has_rooted_base || written.trim_start().starts_with('/') {
                target.into()
            } else {
                // A name that looks like a URL must not pass for one.
                target[1..].replacen("://", ":/", usize::from(is_outside(&target[1..])))
            };
            Some((address, role))
        };
        links.addresses = tidy(
            tidy(links.addresses)
                .into_iter()
                .filter_map(resolve)
                .chain(hints)
                .collect(),
        );
        links
    }
}

#[cfg(test)]
mod tests {
    use super::Role::*;
    use super::*;

    fn check(name: &str, media_type: &str, content: &[u8], expected: &[(&str, Role)]) {
        let mut expected: Vec<_> = expected
            .iter()
            .map(|&(address, role)| (address.into(), role))
            .collect();
        expected.sort();
        assert_eq!(
            Links::find(
                &bdisk_protocol::address::url_path(name.as_bytes()),
                media_type,
                content
            )
            .addresses,
            expected
        );
    }

    #[test]
    fn html_links_resolve_as_in_a_browser() {
        let html = br##"<link rel="Stylesheet" href="../s.css?v=2"><link rel=next href=n.html>
            <style>p { background: url(bg.png) }</style><p style="background: url('/p.png')">
            <a href="a&amp;b%20c.html#x">1</a><a href="#top">2</a><a href="sub/">3</a>
            <a href="//other.example/x.html">4</a><a href="mailto:x">5</a><IMG SRC=i.png>
            <!-- <a href="comment.html"> -->"##;
        check(
            "docs/page.html",
            HTML,
            html,
            &[
                ("docs/a&b%20c.html", Followed),
                ("docs/sub/", Followed),
                ("http://other.example/", Followed),
                ("s.css?v=2", Style),
                ("docs/bg.png", Embedded),
                ("/p.png", Embedded),
                ("docs/i.png", Embedded),
            ],
        );
    }

    #[test]
    fn only_what_holds_up_the_first_paint_has_a_blocking_role() {
        let html = br#"<link rel=stylesheet media=print href=p.css><script src=a.js></script><script defer src=b.js></script>
            <script type=module>import "./m.js"</script><script type=text/plain src=no.js></script><img loading=lazy src=l.png>
            <picture><source srcset="w,1.webp 1x,x.webp 2x, y.webp"><img src=f.png></picture><img src=g.png srcset="h.png 2x">
            <svg><image xlink:href=s.png /><use href="i.svg#a" /></svg><video src=v.mp4 poster=v.png></video>
            <meta http-equiv=refresh content="0; URL='next.html'">"#;
        check(
            "a.html",
            HTML,
            html,
            &[
                ("p.css", Embedded),
                ("a.js", Script),
                ("b.js", LateScript),
                ("m.js", Module),
                ("#m.js", Mention),
                ("l.png", Optional),
                ("w,1.webp", Optional),
                ("x.webp", Optional),
                ("y.webp", Optional),
                ("f.png", Optional),
                ("g.png", Optional),
                ("h.png", Optional),
                ("s.png", Embedded),
                ("i.svg", Embedded),
                ("v.mp4", Played),
                ("v.png", Embedded),
                ("next.html", Followed),
            ],
        );
    }

    #[test]
    fn an_empty_script_element_of_xhtml_hides_nothing_after_it() {
        check(
            "a.xhtml",
            XHTML,
            br#"<title/><script src="a.js"/><img src="i.png"/>"#,
            &[("a.js", Script), ("i.png", Embedded)],
        );
    }

    #[test]
    fn a_shell_for_scripts_has_no_text() {
        let has_text = |html: &str| Links::find("/index.html", HTML, html.as_bytes()).has_text;
        assert!(!has_text(
            "<title>App</title><script defer src=a.js>x</script><noscript>Sorry</noscript> <div></div>"
        ));
        assert!(has_text(
            "<title>App</title><script defer src=a.js>x</script><p>Hello"
        ));
    }

    #[test]
    fn utf_16_is_read_too() {
        let html: Vec<u8> = "\u{feff}<a href=a.html>"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        check("index.html", HTML, &html, &[("a.html", Followed)]);
    }

    #[test]
    fn css_embeds_imports_and_urls_but_not_other_strings() {
        let css = br#"@import "a.css"; @import url(c.css); @media print { p { content: "no.png"; background: url("b.png") } }
            q { background: image-set("1.avif" type("image/avif"), url(2.png) 2x) } @namespace url(http://www.w3.org/1999/xhtml);"#;
        check(
            "s.css",
            CSS,
            css,
            &[
                ("a.css", Style),
                ("c.css", Style),
                ("b.png", Embedded),
                ("1.avif", Optional),
                ("2.png", Optional),
            ],
        );
        check("s.css", CSS, &[b'{'; 100_000], &[]);
    }

    #[test]
    fn a_script_names_the_modules_that_it_imports() {
        let script = br#"import{a as b}from"./a.js";import '/b.js'; export * from "../c.js"; import("./d.js"); import x from "bare";
            // import "./comment.js"
            Array.from("./no.js"); reimport "./no.js""#;
        check(
            "js/m.js",
            SCRIPT,
            script,
            &[
                ("js/a.js", Module),
                ("/b.js", Module),
                ("c.js", Module),
                ("js/d.js", Guess),
                ("#a.js", Hint),
                ("#b.js", Hint),
                ("#c.js", Hint),
                ("#d.js", Hint),
                ("#no.js", Hint),
            ],
        );
    }
}
