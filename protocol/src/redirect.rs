//! An archive's redirect, which airs as a small file in the page of its target.
//!
//! The file is a document that refreshes to the target, so it works in a mirror too.

/// Marks such a file.
pub const MEDIA_TYPE: &str = "text/html; redirect=302";
const START: &str = "<meta http-equiv=refresh content=\"0;url=";
const END: &str = "\">";

/// The file for `location`, an escaped path from the site's root.
pub fn document(location: &str) -> Vec<u8> {
    format!("{START}{}{END}", location.replace('&', "&amp;")).into()
}

/// Where a file of this type leads, if it is a redirect within the site.
pub fn location(media_type: &str, content: &[u8]) -> Option<String> {
    let content = str::from_utf8((media_type == MEDIA_TYPE).then_some(content)?).ok()?;
    let location = content.strip_prefix(START)?.strip_suffix(END)?;
    let stays_here = !location.strip_prefix('/')?.starts_with(['/', '\\', '\t']);
    stays_here.then(|| location.replace("&amp;", "&"))
}
