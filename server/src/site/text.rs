//! What a document says: its title and its description.

use std::cell::RefCell;

use bdisk_protocol::limits::MAX_TITLE_LEN;
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use lol_html::{AsciiCompatibleEncoding, HtmlRewriter, Settings, element, text};

/// Titles are looked for in so many bytes.
pub(super) const HEAD_LEN: usize = 64 << 10;

/// One line of at most [`MAX_TITLE_LEN`] bytes, unless there is no text.
pub(super) fn one_line(text: &str) -> Option<String> {
    let words = text.split(|letter: char| letter.is_whitespace() || letter.is_control());
    let mut line = words
        .filter(|word| !word.is_empty())
        .take(MAX_TITLE_LEN)
        .collect::<Vec<_>>()
        .join(" ");
    line.truncate(line.floor_char_boundary(MAX_TITLE_LEN));
    Some(line).filter(|line| !line.is_empty())
}

#[derive(Default)]
pub(super) struct Head {
    pub(super) title: Option<String>,
    pub(super) description: Option<String>,
    pub(super) icon: Option<String>,
}

impl Head {
    /// A document without a title goes by its first heading. Unless `is_thorough`, it stops at either.
    pub(super) fn read(html: &[u8], is_thorough: bool) -> Head {
        let html = &html[..html.len().min(HEAD_LEN)];
        let marked = Encoding::for_bom(html).map(|(encoding, _)| encoding.decode(html).0);
        let html = marked.as_deref().map_or(html, str::as_bytes);
        let is_utf8 = !str::from_utf8(html).is_err_and(|error| error.error_len().is_some());
        let decoded = |text: &str| one_line(&html_escape::decode_html_entities(text));
        let (texts, head) = (
            RefCell::new([String::new(), String::new()]),
            RefCell::new(Head::default()),
        );
        let (texts_seen, headings) = (&texts, RefCell::new(0));
        let mut settings = Settings::new()
            .with_strict(false)
            .with_adjust_charset_on_meta_tag(!is_utf8)
            .append_element_content_handler(text!("title", |chunk| {
                let (title, mut head) = (&mut texts_seen.borrow_mut()[0], head.borrow_mut());
                title.push_str(chunk.as_str());
                if chunk.last_in_text_node() && head.title.is_none() && *headings.borrow() == 0 {
                    head.title = decoded(title);
                }
                if head.title.is_some() && !is_thorough {
                    Err("that is all".into())
                } else {
                    Ok(())
                }
            }))
            .append_element_content_handler(element!("h1", |_| {
                *headings.borrow_mut() += 1;
                Ok(())
            }))
            .append_element_content_handler(text!("h1", |chunk| {
                texts_seen.borrow_mut()[1]
                    .extend((*headings.borrow() == 1).then_some(chunk.as_str()));
                Ok(())
            }));
        if is_thorough {
            settings = settings
                .append_element_content_handler(element!("meta[name=description i]", |meta| {
                    head.borrow_mut().description = meta
                        .get_attribute("content")
                        .and_then(|text| decoded(&text));
                    Ok(())
                }))
                .append_element_content_handler(element!("link[rel~=icon i]", |link| {
                    head.borrow_mut().icon = link.get_attribute("href");
                    Ok(())
                }));
        }
        let encoding = AsciiCompatibleEncoding::new(if is_utf8 { UTF_8 } else { WINDOWS_1252 });
        let mut parser = HtmlRewriter::new(
            settings.with_encoding(encoding.expect("both extend ASCII")),
            |_: &[u8]| {},
        );
        // What was found before a fault will do.
        let _ = parser.write(html).and_then(|()| parser.end());
        let mut head = head.take();
        head.title = head.title.or_else(|| decoded(&texts.borrow()[1]));
        head
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_title_is_one_line_of_text_in_any_encoding_or_else_the_first_heading() {
        for (html, title) in [
            (
                &b"<title>\n Caf&eacute; &lt;b&gt;\t2 </title><svg><title>x</title>"[..],
                "Caf\u{e9} <b> 2",
            ),
            (b"<title>Caf\xe9</title>", "Caf\u{e9}"),
            (
                b"<meta charset=koi8-r><title>\xcd\xc9\xd2</title>",
                "\u{43c}\u{438}\u{440}",
            ),
            (b"\xff\xfe<\0h\x001\0>\0a\0", "a"),
            (
                b"<title> </title><h1>One <i>two</i></h1><h1>three</h1>",
                "One two",
            ),
        ] {
            assert_eq!(Head::read(html, false).title.as_deref(), Some(title));
        }
    }
}
