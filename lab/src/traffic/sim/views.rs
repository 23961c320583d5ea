//! Page views: a document, and what the same visitor's browser fetched for it.

use std::collections::HashMap;
use std::time::Duration;

use bdisk_protocol::SitePath;

use super::super::workload::Step;

/// A picture asked for later than this after the visitor's last request belongs to no view.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const DOCUMENTS: [&str; 4] = ["html", "htm", "xhtml", "shtml"];
const EMBEDDED: [&str; 14] = [
    "css", "js", "mjs", "gif", "jpg", "jpeg", "png", "svg", "webp", "avif", "ico", "xbm", "woff",
    "woff2",
];

/// The steps of each view. A log does not say what embeds what, so types and times decide.
pub(super) fn views(steps: &[Step<&SitePath>]) -> Vec<Vec<usize>> {
    let mut views: Vec<Vec<usize>> = Vec::new();
    let mut open: HashMap<usize, (usize, Duration)> = HashMap::new();
    for (index, step) in steps.iter().enumerate() {
        let extension = step
            .file
            .as_bytes()
            .rsplit(|&byte| byte == b'.')
            .next()
            .unwrap_or_default();
        let is_one_of = |types: &[&str]| {
            types
                .iter()
                .any(|known| known.as_bytes().eq_ignore_ascii_case(extension))
        };
        if is_one_of(&DOCUMENTS) {
            open.insert(step.visitor, (views.len(), step.logged_at));
            views.push(vec![index]);
        } else if let Some((view, last)) = open.get_mut(&step.visitor)
            && is_one_of(&EMBEDDED)
            && step.logged_at - *last <= LONGEST_PAUSE
        {
            *last = step.logged_at;
            views[*view].push(index);
        }
    }
    views
}
