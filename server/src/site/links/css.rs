//! The links in a style sheet.

use cssparser::{ParseError, Parser, Token};

use super::Role;

pub(super) fn read(css: &str, links: &mut Vec<(String, Role)>) {
    read_block(&mut Parser::new(css), Some(Role::Embedded), false, links);
}

/// A string is a URL inside `url()` and `image-set()`, and after `@import`. The parser limits how
/// deep blocks nest.
fn read_block(
    parser: &mut Parser,
    role: Option<Role>,
    strings_are_urls: bool,
    links: &mut Vec<(String, Role)>,
) {
    let (mut next_role, mut is_after_import) = (role, false);
    while let Ok(token) = parser.next().cloned() {
        let is = |name: &str, word: &str| {
            name.trim_start_matches("-webkit-")
                .eq_ignore_ascii_case(word)
        };
        match &token {
            Token::UnquotedUrl(url) => links.extend(next_role.map(|role| (url.to_string(), role))),
            Token::QuotedString(url) if strings_are_urls || is_after_import => {
                links.extend(next_role.map(|role| (url.to_string(), role)))
            }
            Token::Function(_) | Token::CurlyBracketBlock | Token::ParenthesisBlock => {
                let (role, has_urls) = match &token {
                    Token::Function(name) if is(name, "image-set") => (Some(Role::Optional), true),
                    Token::Function(name) => (next_role, is(name, "url")),
                    _ => (next_role, false),
                };
                let _: Result<(), ParseError<()>> = parser.parse_nested_block(|inner| {
                    read_block(inner, role, has_urls, links);
                    Ok(())
                });
            }
            _ => {}
        }
        is_after_import = matches!(&token, Token::AtKeyword(name) if is(name, "import"));
        next_role = match &token {
            _ if is_after_import => Some(Role::Style),
            Token::AtKeyword(name) if is(name, "namespace") => None,
            Token::Semicolon | Token::CurlyBracketBlock => role,
            _ => next_role,
        };
    }
}
