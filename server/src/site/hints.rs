//! What says how a site is addressed, before its links are read: `_redirects`, `CNAME` and `--site-url`.

use std::collections::BTreeMap;

use bdisk_protocol::SitePath;
use bdisk_protocol::address::{Address, Addressing, Rule};

use super::{Findings, SiteOptions, redirects};
use crate::source::{Found, Sources, skip, unreadable};

pub(super) struct Hints {
    pub(super) addressing: Addressing,
    /// Whether `--site-url` has set the sub-path.
    pub(super) is_given: bool,
    /// From the file `CNAME`.
    pub(super) host: Option<String>,
    /// The targets in each listing.
    pub(super) listed: BTreeMap<SitePath, Vec<String>>,
}

pub(super) fn read(
    found: &[Found],
    sources: Sources,
    options: &SiteOptions,
    findings: &mut Findings,
) -> anyhow::Result<Hints> {
    let find = |name: &[u8]| {
        found
            .binary_search_by(|file| file.path.as_bytes().cmp(name))
            .ok()
            .filter(|&index| !found[index].origin.has_key())
    };
    let read = |name: &str| {
        let Some(Found { path, origin, .. }) = find(name.as_bytes()).map(|index| &found[index])
        else {
            return Ok(Vec::new());
        };
        let read = origin.read_start(redirects::MAX_LEN as u64 + 1, sources.access);
        anyhow::ensure!(!origin.is_busy(sources.access), "{path} is being written");
        let content = read.or_else(|error| skip(unreadable(path, error)).map(|()| Vec::new()))?;
        Ok(if sources.confidential.search().finds_in(&content) {
            Vec::new()
        } else {
            content
        })
    };
    let has_file = |rule: &Rule| {
        let address = Address::parse(&rule.from)
            .ok()
            .map(|address| address.file().clone());
        let matches = |file: &Found| {
            rule.target(file.path.as_bytes(), &file.path.clone().into())
                .is_some()
        };
        address.is_some_and(|path| find(path.as_bytes()).is_some())
            || (rule.from.ends_with(b"*") && found.iter().take(10_000).any(matches))
    };
    let (rules, faults) = redirects::parse(&read(redirects::NAME)?, has_file);
    findings.remarks = faults;
    let hidden = found.iter().filter(|file| {
        let name = file.path.as_bytes();
        let (before, _) = name.split_at(memchr::memchr(b'?', name).unwrap_or(0));
        !before.is_empty() && find(before).is_some()
    });
    if let Some(file) = hidden.clone().next() {
        findings.remarks.push(format!(
            "{} files such as {} are reached only if links write their ? as %3F, since a file without the query is served in their place; `wget --convert-links` writes them so",
            hidden.count(),
            file.path
        ));
    }
    let base = options.site_url.as_ref().map(|url| url.base());
    let cname = String::from_utf8_lossy(&read("CNAME")?)
        .split_whitespace()
        .next()
        .map(str::to_ascii_lowercase);
    let is_spelt = |file: &Found| {
        file.origin.has_key() && file.origin.name(&file.path) != file.path.as_bytes()
    };
    Ok(Hints {
        is_given: base.is_some(),
        addressing: Addressing {
            base: base.unwrap_or_default(),
            ignores_case: true,
            aliases: Vec::new(),
            rules,
            has_spelt_names: found.iter().any(is_spelt),
        },
        host: cname.map(|host| host.trim_start_matches("www.").into()),
        listed: [].into(),
    })
}
