//! The links in a document.

use std::cell::RefCell;

use lol_html::html_content::{Element, TextChunk, TextType};
use lol_html::{HtmlRewriter, Settings, doc_text, element, text};
use memchr::memmem;

use super::{Links, Role, chunks, css, script};
use crate::site::wording::{Place, WordCounter};

const LINKING_ELEMENTS: &str = "a,area,audio,video,source,track,img,image,use,script,iframe,frame,embed,input,object,body,link,base,meta";
/// Each starts a new line of text.
const BLOCKS: &str = "p,div,br,hr,li,dt,dd,td,th,h1,h2,h3,h4,h5,h6,pre,address,aside,section";
/// What a site's template puts around the text of every page.
const FURNITURE: &str = "footer,nav,[role=contentinfo],[role=navigation],.footer,#footer";

#[derive(Default)]
struct Reader {
    base: Option<String>,
    links: Vec<(String, Role)>,
    styles: String,
    modules: String,
    /// The text of all scripts, modules included.
    scripts: String,
    words: WordCounter,
    /// Where the chunk of text that the parser is at stands. The handler of [`FURNITURE`] runs first, and sets it.
    place: Place,
    /// Whether the last `source` was one of a picture, whose `img` comes next.
    has_picture_source: bool,
}

/// Gives the document's `base`.
pub(super) fn read(content: &[u8], links: &mut Links) -> Option<String> {
    let reader = RefCell::new(Reader::default());
    // To see `style` attributes the parser must read every tag whole, which takes twice as long.
    let has_urls = ["url(", "image-set("]
        .iter()
        .any(|start| memmem::find(content, start.as_bytes()).is_some());
    let selector = if has_urls { "*" } else { LINKING_ELEMENTS };
    let settings = Settings::new()
        .with_strict(false)
        .append_element_content_handler(element!(BLOCKS, |_| {
            reader.borrow_mut().words.start_line();
            Ok(())
        }))
        .append_element_content_handler(text!(FURNITURE, |_| {
            reader.borrow_mut().place = Place::Furniture;
            Ok(())
        }))
        .append_element_content_handler(text!("script", |text| {
            let scripts = &mut reader.borrow_mut().scripts;
            scripts.push_str(text.as_str());
            if text.last_in_text_node() {
                scripts.push('\n');
            }
            Ok(())
        }))
        .append_element_content_handler(element!(selector, |element| {
            reader.borrow_mut().note(element);
            Ok(())
        }))
        .append_element_content_handler(text!("style", |text| {
            reader.borrow_mut().styles.push_str(text.as_str());
            Ok(())
        }))
        .append_element_content_handler(text!("script[type=module]", |text| {
            reader.borrow_mut().modules.push_str(text.as_str());
            Ok(())
        }))
        .append_document_content_handler(doc_text!(|text| {
            reader.borrow_mut().count_words(text);
            Ok(())
        }));
    let mut parser = HtmlRewriter::new(settings, |_: &[u8]| {});
    // Links only guide the schedule, so those found before a fault will do.
    let _ = parser.write(content).and_then(|()| parser.end());
    let mut reader = reader.into_inner();
    css::read(&reader.styles, &mut reader.links);
    script::read(reader.modules.as_bytes(), &mut reader.links);
    chunks::read(reader.scripts.as_bytes(), &mut reader.links);
    let mut imports = Vec::new();
    script::read(reader.scripts.as_bytes(), &mut imports);
    // Any script may call `import()`.
    imports.retain(|&(_, role)| role == Role::Guess);
    reader.links.append(&mut imports);
    let has_late_scripts = reader
        .links
        .iter()
        .any(|(_, role)| [Role::LateScript, Role::Module].contains(role));
    *links = Links {
        has_text: !has_late_scripts || reader.words.has_words(),
        wording: Some(reader.words.finish()),
        addresses: reader.links,
    };
    reader.base
}

/// XHTML may write `<script/>`, which to a parser of HTML starts a script that never ends.
pub(in crate::site) fn close_empty_elements(xhtml: &[u8]) -> Vec<u8> {
    let mut html = Vec::with_capacity(xhtml.len());
    for tag in xhtml.split_inclusive(|&byte| byte == b'>') {
        let inside = tag
            .strip_suffix(b"/>")
            .and_then(|tag| tag.rsplit(|&byte| byte == b'<').next());
        let name = inside.and_then(|inside| inside.split(u8::is_ascii_whitespace).next());
        match name.filter(|name| {
            [&b"script"[..], b"style", b"title", b"textarea", b"iframe"].contains(name)
        }) {
            Some(name) => html.extend([&tag[..tag.len() - 2], b"></", name, b">"].concat()),
            None => html.extend(tag),
        }
    }
    html
}

impl Reader {
    fn count_words(&mut self, text: &TextChunk) {
        let place = std::mem::take(&mut self.place);
        if text.text_type() == TextType::Data {
            self.words.feed(text.as_str().as_bytes(), place);
            if text.last_in_text_node() {
                self.words.feed(b" ", place);
            }
        }
    }

    fn note(&mut self, element: &Element) {
        let value = |name| {
            element
                .get_attribute(name)
                .map(|value| html_escape::decode_html_entities(&value).into_owned())
        };
        let word = |name| value(name).unwrap_or_default().trim().to_ascii_lowercase();
        let mut add = |url: Option<String>, role| self.links.extend(url.map(|url| (url, role)));
        let tag = element.tag_name();
        match tag.as_str() {
            "a" | "area" => add(value("href"), Role::Followed),
            "audio" | "video" | "source" | "track" => {
                self.has_picture_source = element.has_attribute("srcset");
                add(value("src"), Role::Played);
                add(value("poster"), Role::Embedded);
            }
            "img" => {
                let is_one_of_several =
                    std::mem::take(&mut self.has_picture_source) || element.has_attribute("srcset");
                add(
                    value("src"),
                    if is_one_of_several || word("loading") == "lazy" {
                        Role::Optional
                    } else {
                        Role::Embedded
                    },
                );
            }
            "image" | "use" => add(
                value("href").or_else(|| value("xlink:href")),
                Role::Embedded,
            ),
            "script" => match word("type").as_str() {
                "module" => add(value("src"), Role::Module),
                kind if !kind.is_empty() && !kind.contains("script") => {}
                _ if element.has_attribute("nomodule") => add(value("src"), Role::Optional),
                _ if element.has_attribute("async") || element.has_attribute("defer") => {
                    add(value("src"), Role::LateScript)
                }
                _ => add(value("src"), Role::Script),
            },
            "iframe" | "frame" => add(value("src"), Role::Frame),
            "embed" => add(value("src"), Role::Object),
            "object" => add(value("data"), Role::Object),
            "input" => add(value("src"), Role::Embedded),
            "body" => add(value("background"), Role::Embedded),
            "link" => role_of_link(&word("rel"), &word("media"))
                .into_iter()
                .for_each(|role| add(value("href"), role)),
            "meta" if word("http-equiv") == "refresh" => {
                let url = |content: String| {
                    Some(
                        content
                            .split_once('=')?
                            .1
                            .trim()
                            .trim_matches(['\'', '"'])
                            .into(),
                    )
                };
                add(value("content").and_then(url), Role::Followed);
            }
            "base" if self.base.is_none() => self.base = value("href"),
            _ => {}
        }
        if ["img", "embed", "object", "iframe"].contains(&tag.as_str())
            && let Some(address) = value("src").or_else(|| value("data"))
        {
            self.words.add_picture(&address);
        }
        if let Some(set) = value("srcset").or_else(|| value("imagesrcset")) {
            self.links
                .extend(candidates(&set).map(|url| (url.into(), Role::Optional)));
        }
        if let Some(style) = value("style") {
            css::read(&style, &mut self.links);
        }
    }
}

fn role_of_link(relation: &str, media: &str) -> Option<Role> {
    let has = |word| relation.split_ascii_whitespace().any(|other| other == word);
    [
        (
            has("stylesheet") && !has("alternate") && media != "print",
            Role::Style,
        ),
        (has("modulepreload"), Role::Module),
        (
            has("stylesheet") || has("icon") || has("preload"),
            Role::Embedded,
        ),
        (has("manifest") || has("apple-touch-icon"), Role::Optional),
        (has("canonical"), Role::Canonical),
        (has("prefetch"), Role::Guess),
    ]
    .into_iter()
    .find_map(|(applies, role)| applies.then_some(role))
}

/// The URLs of a `srcset`. One may hold commas, but not end with one.
fn candidates(mut set: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let rest = set.trim_start_matches(|c: char| c == ',' || c.is_ascii_whitespace());
        let (url, after) = rest.split_at(
            rest.find(|c: char| c.is_ascii_whitespace())
                .unwrap_or(rest.len()),
        );
        set = if url.ends_with(',') {
            after
        } else {
            after.split_once(',').map_or("", |(_, next)| next)
        };
        (!url.is_empty()).then(|| url.trim_end_matches(','))
    })
}
