//! Links from the pages that the server makes to the readers' pages, which every client serves at its own root.
//!
//! They are relative, because a proxy may put the client below a path of its own.

use super::File;
use crate::source::Origin;

/// Starts each such link. Users' text is escaped, so it cannot hold this.
const START: &str = "<a rel=\"nofollow\" href=\"";

/// The start tag, less its `>`, of a link to the readers' page `view` from a page in `folder`.
pub(super) fn open_tag(folder: &[u8], view: &str) -> String {
    format!("{START}{}.bdisk/{view}\"", way_up(folder))
}

/// The paragraph that ends a page in `folder`.
pub(super) fn footer(folder: &[u8]) -> String {
    let link = open_tag(folder, "");
    format!("<p>{link}>Search, and see what is new</a></p>\n")
}

/// Makes the links climb out of the site's sub-path too, which is known only once the site is linked.
pub(super) fn climb_out_of(base: &[u8], files: &mut [File], page_size: u32) {
    if base.is_empty() {
        return;
    }
    let longer = format!("{START}{}", way_up(base));
    for file in files {
        if let Origin::Made(html) = &file.origin {
            let html = String::from_utf8_lossy(html).replace(START, &longer);
            file.set_made_content(html.into(), page_size);
        }
    }
}

/// `folder` is empty, or ends with a slash.
fn way_up(folder: &[u8]) -> String {
    "../".repeat(memchr::memchr_iter(b'/', folder).count())
}
