//! `--site-url`: making the links to a site's usual address local.

use std::str::FromStr;

use encoding_rs::WINDOWS_1252;
use lol_html::html_content::{ContentType, Element};
use lol_html::{AsciiCompatibleEncoding, HtmlRewriter, Settings, element, text};
use percent_encoding::percent_decode_str;
use url::{Position, Url};

use super::links::close_empty_elements;
use super::media_type::{CSS, HTML, XHTML};

const ONE_URL: [&str; 7] = [
    "href",
    "src",
    "poster",
    "data",
    "background",
    "action",
    "xlink:href",
];
const MANY_URLS: [&str; 3] = ["srcset", "imagesrcset", "style"];

/// Where a site normally lives.
#[derive(Clone, Debug)]
pub(crate) struct SiteUrl {
    /// With any port, and without `www.`.
    host: String,
    /// Escaped, and without a slash at its end.
    path: String,
}

impl FromStr for SiteUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<SiteUrl, Self::Err> {
        let url = Url::parse(text.trim())
            .ok()
            .filter(|url| ["http", "https"].contains(&url.scheme()));
        let url = url.ok_or(
            "write the address of the site's front page, such as https://school.example/course/",
        )?;
        let host = &url[Position::BeforeHost..Position::AfterPort];
        let path = url
            .path()
            .trim_end_matches("/index.html")
            .trim_end_matches('/');
        Ok(SiteUrl {
            host: host.trim_start_matches("www.").into(),
            path: path.into(),
        })
    }
}

impl SiteUrl {
    /// Equal for two that change a site alike.
    pub(super) fn key(&self) -> String {
        format!("{}{}", self.host, self.path)
    }

    /// The sub-path, decoded.
    pub(super) fn base(&self) -> Vec<u8> {
        percent_decode_str(&format!("{}/", self.path)[1..]).collect()
    }

    /// `None` if nothing in it changes.
    pub(crate) fn localize(&self, media_type: &str, content: &[u8]) -> Option<Vec<u8>> {
        memchr::memmem::find(&content.to_ascii_lowercase(), self.host.as_bytes())?;
        let local = match media_type.split(';').next()? {
            // Every byte is a character in this encoding, so text in any other comes through as it is.
            CSS => WINDOWS_1252
                .encode(&self.in_list(&WINDOWS_1252.decode_without_bom_handling(content).0))
                .0
                .into(),
            HTML => self.in_html(content)?,
            XHTML => self.in_html(&close_empty_elements(content))?,
            _ => return None,
        };
        (local != content).then_some(local)
    }

    fn in_html(&self, html: &[u8]) -> Option<Vec<u8>> {
        let (mut local, mut style) = (Vec::with_capacity(html.len()), String::new());
        let settings = Settings::new()
            .with_strict(false)
            .with_encoding(AsciiCompatibleEncoding::new(WINDOWS_1252)?)
            .append_element_content_handler(element!("*", |element| Ok(self.in_element(element)?)))
            .append_element_content_handler(text!("style", |text| {
                style.push_str(text.as_str());
                let whole = if text.last_in_text_node() {
                    std::mem::take(&mut style)
                } else {
                    String::new()
                };
                text.replace(&self.in_list(&whole), ContentType::Html);
                Ok(())
            }));
        let mut rewriter =
            HtmlRewriter::new(settings, |bytes: &[u8]| local.extend_from_slice(bytes));
        rewriter.write(html).and_then(|()| rewriter.end()).ok()?;
        Some(local)
    }

    fn in_element(
        &self,
        element: &mut Element,
    ) -> Result<(), lol_html::errors::AttributeNameError> {
        let is_refresh = element
            .get_attribute("http-equiv")
            .is_some_and(|kind| kind.eq_ignore_ascii_case("refresh"));
        for name in ONE_URL
            .into_iter()
            .chain(MANY_URLS)
            .chain(is_refresh.then_some("content"))
        {
            let Some(value) = element.get_attribute(name) else {
                continue;
            };
            let local = match value.split_once('=').filter(|_| name == "content") {
                Some((delay, url)) => format!("{delay}={}", self.in_list(url)),
                None if MANY_URLS.contains(&name) => self.in_list(&value),
                None => self
                    .without_host(value.trim_start())
                    .map_or(value.clone(), |rest| format!("/{rest}")),
            };
            if local != value {
                element.set_attribute(name, &local)?;
            }
        }
        // A style sheet that has been changed would no longer match its hash.
        if element.tag_name() == "link"
            && element
                .get_attribute("href")
                .is_some_and(|url| !url.contains("//"))
        {
            element.remove_attribute("integrity");
        }
        Ok(())
    }

    /// For URLs that start after a space, a comma, a bracket or a quote.
    fn in_list(&self, text: &str) -> String {
        let words = text.split_inclusive([' ', '\t', '\n', ',', '(', '"', '\'', ';']);
        words.fold(String::new(), |local, word| match self.without_host(word) {
            Some(rest) => local + "/" + rest,
            None => local + word,
        })
    }

    /// What follows the host and its slash, if `url` starts with the site's address.
    fn without_host<'a>(&self, url: &'a str) -> Option<&'a str> {
        let strip = |text: &'a str, start: &str| {
            text.get(..start.len())?
                .eq_ignore_ascii_case(start)
                .then(|| &text[start.len()..])
        };
        let rest = ["https://", "http://", "//"]
            .iter()
            .find_map(|scheme| strip(url, scheme))?;
        let rest = strip(strip(rest, "www.").unwrap_or(rest), &self.host)?;
        let next = rest.strip_prefix(&self.path)?.chars().next();
        next.is_none_or(|next| "/?#)\"' ".contains(next))
            .then(|| rest.trim_start_matches(['/', '\\']))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_links_to_the_sites_own_address_change() {
        let site: SiteUrl = "https://own.example/a/".parse().unwrap();
        let kept = b"caf\xe9 \x81 https://own.example/a/ <a href=https://own.example/ab><a href=//own.example.org/a/><a href=/?u=https://own.example/a/>";
        assert_eq!(site.localize(HTML, kept), None);
        let page = |a: &str, b: &str| {
            format!(
                r#"<a href="{a}?x&amp;y">é</a><img srcset="{a}/1.png 1x, {b}/2.png 2x"><style>p {{ background: url({b}/p.png) }}</style>"#
            )
        };
        let local = site.localize(
            HTML,
            page("HTTP://www.own.example/a", "//own.example/a").as_bytes(),
        );
        assert_eq!(String::from_utf8(local.unwrap()).unwrap(), page("/a", "/a"));
        assert_eq!(
            site.localize(CSS, b"\xe9@import 'https://own.example/a/b.css'")
                .unwrap(),
            b"\xe9@import '/a/b.css'"
        );
    }
}
