//! The modules that a script imports. They are found by their look, without parsing the script.

use memchr::memmem;

use super::{MAX_LINK_LEN, Role, is_outside};

/// How far back to look for the start of a comment's line.
const LONGEST_COMMENT: usize = 200;

pub(super) fn read(script: &[u8], links: &mut Vec<(String, Role)>) {
    for keyword in ["import", "from"] {
        for start in memmem::find_iter(script, keyword) {
            let (before, after) = (
                &script[start.saturating_sub(LONGEST_COMMENT)..start],
                script[start + keyword.len()..].trim_ascii_start(),
            );
            let is_word = before
                .last()
                .is_none_or(|&byte| !byte.is_ascii_alphanumeric() && !b"._$".contains(&byte));
            let (role, quoted) = match after.strip_prefix(b"(").filter(|_| keyword == "import") {
                Some(call) => (Role::Guess, call.trim_ascii_start()),
                None => (Role::Module, after),
            };
            if is_word
                && let Some(name) = module_name(quoted)
                && !ends_in_comment(before)
            {
                links.push((name.into(), role));
            }
        }
    }
}

/// A bare name such as `vue` means nothing without an import map.
fn module_name(quoted: &[u8]) -> Option<&str> {
    let (&quote, rest) = quoted
        .split_first()
        .filter(|(quote, _)| b"\"'`".contains(quote))?;
    let name =
        str::from_utf8(&rest[..memchr::memchr(quote, &rest[..rest.len().min(MAX_LINK_LEN)])?])
            .ok()?;
    let is_address = ["/", "./", "../"]
        .iter()
        .any(|start| name.starts_with(start))
        || is_outside(name);
    (is_address && !name.contains(['\n', '{', '\\'])).then_some(name)
}

/// Whether the end of `text` lies in a comment that starts its line.
pub(super) fn ends_in_comment(text: &[u8]) -> bool {
    let text = &text[text.len().saturating_sub(LONGEST_COMMENT)..];
    let line = text
        .rsplit(|&byte| byte == b'\n')
        .next()
        .unwrap_or_default()
        .trim_ascii_start();
    [&b"//"[..], b"/*", b"* "]
        .iter()
        .any(|start| line.starts_with(start))
        && !line.windows(2).any(|pair| pair == b"*/")
}
