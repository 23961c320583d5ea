//! The page at which each mount opens: its front page, or else the start page of a course or a book.

use bdisk_protocol::SitePath;
use bdisk_protocol::address::{Rule, url_path};
use bdisk_protocol::limits::MAX_RULES;

use super::package::{self, Package};
use super::text::one_line;
use super::{File, Findings};
use crate::source::{Found, Mount, Sources};

const FRONT_PAGES: [&str; 2] = ["index.html", "index.htm"];

/// How one mount opens.
#[derive(Default)]
pub(super) struct Start {
    pub(super) page: Option<StartPage>,
    /// As the manifest of a package states it.
    pub(super) title: Option<String>,
    /// As the manifest of a package states it.
    pub(super) description: Option<String>,
    /// Leads from the mount's own address to the page, unless the page's name does that by itself.
    rule: Option<Rule>,
    /// Why the mount's manifest is of no use.
    fault: Option<String>,
}

pub(super) struct StartPage {
    pub(super) path: SitePath,
    /// An escaped query and fragment, each with its `?` or `#`. Often empty.
    pub(super) parameters: String,
}

impl StartPage {
    pub(super) fn address(&self) -> String {
        url_path(self.path.as_bytes()) + &self.parameters
    }
}

/// Whether a file of this name, from some folder on, shows that the folder is the top of a site or a package.
pub(crate) fn marks_a_top_folder(name: &[u8]) -> bool {
    FRONT_PAGES
        .iter()
        .chain(&package::MANIFESTS)
        .any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

/// The files whose paths start with `folder`. `found` is in order.
pub(super) fn files_in<'a>(found: &'a [Found], folder: &[u8]) -> &'a [Found] {
    let rest = &found[found.partition_point(|file| file.path.as_bytes() < folder)..];
    &rest[..rest.partition_point(|file| file.path.as_bytes().starts_with(folder))]
}

/// The file at `path`. Windows ignores letter case, so a file whose path differs only in that will do.
pub(super) fn find_in_any_case<'a>(files: &'a [Found], path: &[u8]) -> Option<&'a Found> {
    if let Ok(index) = files.binary_search_by(|file| file.path.as_bytes().cmp(path)) {
        return Some(&files[index]);
    }
    files
        .iter()
        .find(|file| file.path.as_bytes().eq_ignore_ascii_case(path) && !file.origin.has_key())
}

/// The `index.html` or `index.htm` of `folder`, in any letter case.
pub(super) fn front_page<'a>(found: &'a [Found], folder: &[u8]) -> Option<&'a Found> {
    let files = files_in(found, folder);
    FRONT_PAGES
        .iter()
        .find_map(|name| find_in_any_case(files, &[folder, name.as_bytes()].concat()))
}

/// One for each mount, in their order.
pub(super) fn find_all(found: &[Found], sources: Sources) -> Vec<Start> {
    let find = |mount| find(mount, found, sources);
    sources.mounts.iter().map(find).collect()
}

fn find(mount: &Mount, found: &[Found], sources: Sources) -> Start {
    let mut start = Start::default();
    let package = package::read(found, &mount.prefix, sources).unwrap_or_else(|error| {
        start.fault = Some(format!("{error:#}"));
        None
    });
    // A front page comes first: a course that has one works there without a learning platform.
    start.page = front_page(found, &mount.prefix).map(|file| StartPage {
        path: file.path.clone(),
        parameters: String::new(),
    });
    if let Some(Package {
        manifest,
        title,
        description,
        start_page,
    }) = package
    {
        start.title = title;
        start.description = description;
        start.page = start.page.or(start_page);
        if start.page.is_none() {
            start.fault = Some(format!(
                "{manifest} names no start page that is in the package"
            ));
        }
    }
    if let Some(page) = &start.page {
        let is_found_by_name = FRONT_PAGES
            .iter()
            .any(|name| page.path.as_bytes() == [&mount.prefix, name.as_bytes()].concat());
        if !is_found_by_name {
            start.rule = Some(Rule {
                from: mount.prefix.clone(),
                query: Vec::new(),
                to: page.address(),
                status: 302,
            });
        }
    }
    start
}

/// Sends each mount's address to its start page, and notes the manifests that are of no use.
///
/// `rules` are the site's own. One for the same address wins, but a wildcard does not.
pub(super) fn add_rules(starts: &[Start], rules: &mut Vec<Rule>, findings: &mut Findings) {
    let without_slash = |rule: &Rule| rule.from.strip_suffix(b"/").unwrap_or(&rule.from).to_vec();
    for start in starts {
        findings.remarks.extend(start.fault.clone());
        if let Some(rule) = &start.rule
            && rules.len() < MAX_RULES
            && rules
                .iter()
                .all(|own| without_slash(own) != without_slash(rule))
        {
            rules.insert(0, rule.clone());
        }
    }
}

/// Puts each package's title before that of its start page, so that a search finds the package.
pub(super) fn add_titles(starts: &[Start], files: &mut [File]) {
    for start in starts {
        let Some(page) = &start.page else {
            continue;
        };
        let Some(title) = start.title.as_deref().and_then(one_line) else {
            continue;
        };
        let Ok(index) = files.binary_search_by(|file| file.path.cmp(&page.path)) else {
            continue;
        };
        let digest = &mut files[index].digest;
        let joined = match digest.title.as_deref() {
            Some(own) if own.contains(&title) => continue,
            Some(own) => format!("{title}: {own}"),
            None => title,
        };
        digest.title = one_line(&joined).map(Into::into);
    }
}
