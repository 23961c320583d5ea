//! Where the links of all files lead: the graph, the site's addressing, and what leads nowhere.

use std::collections::BTreeMap;

use bdisk_daemon::http::OWN_PAGES;
use bdisk_protocol::address::{Addressing, Resolved, url_path};
use rayon::prelude::*;
use url::{Position, Url};

use super::check::Findings;
use super::digests::Addresses;
use super::graph::Graph;
use super::hints::Hints;
use super::index::SiteIndex;
use super::links::{HINT_MARK, Link, Role, is_outside};
use super::media_type::{self, CSS, SCRIPT, SVG};
use super::{File, chunks};
use crate::source::Mount;

/// Browsers give up after so many redirects.
const MAX_HOPS: usize = 20;

enum Target {
    File(u32),
    /// A page that clients make, such as the list of files in place of a front page.
    Client,
    Outside(Box<Url>),
    Nothing,
}

/// Takes the files' links. Also settles the types that only links tell.
pub(super) fn link(
    files: &mut [File],
    addresses: Addresses,
    hints: Hints,
    mounts: &[Mount],
    findings: &mut Findings,
) -> (Graph, Addressing) {
    let mut index = SiteIndex::of_files(files, hints.addressing);
    if !hints.is_given {
        let rooted = addresses
            .iter()
            .filter(|address| address.starts_with('/') && !address.starts_with(OWN_PAGES));
        index.detect_base(rooted.map(|address| address.as_bytes()));
    }
    let resolve = |address: &str| {
        if address.starts_with(HINT_MARK) {
            return Target::Nothing;
        }
        let outside =
            |url: &str| Url::parse(url).map_or(Target::Nothing, |url| Target::Outside(url.into()));
        match (!is_outside(address)).then(|| index.follow(address.as_bytes())) {
            None => outside(address),
            Some(Resolved::File(path)) => index
                .position(&path)
                .map_or(Target::Nothing, |file| Target::File(file as u32)),
            Some(Resolved::Moved(_, url)) => outside(&url),
            Some(_)
                if address
                    .split('?')
                    .next()
                    .is_some_and(|path| path.trim_start_matches('/').is_empty()) =>
            {
                Target::Client
            }
            Some(_) if address.trim_start_matches('/').starts_with(&OWN_PAGES[1..]) => {
                Target::Client
            }
            Some(_) => Target::Nothing,
        }
    };
    let targets: Vec<Target> = (0..addresses.len())
        .into_par_iter()
        .map(|address| resolve(&addresses[address]))
        .collect();
    let past_redirects = |mut file: u32| {
        for _ in 0..MAX_HOPS {
            let from = &files[file as usize];
            match from
                .digest
                .links
                .first()
                .filter(|_| from.is_redirect())
                .map(|link| &targets[link.address()])
            {
                Some(&Target::File(next)) => file = next,
                _ => break,
            }
        }
        file
    };
    let end = |target: &Target| match *target {
        Target::File(file) => {
            Some(past_redirects(file)).map(|file| (file, files[file as usize].is_document()))
        }
        _ => None,
    };
    let ends: Vec<_> = targets.par_iter().map(end).collect();
    // A rule that answers every address with one page gives no picture or script.
    let file_for = |link: &Link| {
        let (file, is_document) = ends[link.address()]?;
        (!is_document || [Role::Followed, Role::Frame, Role::Object].contains(&link.role()))
            .then_some((file, link.role()))
    };
    let hinted = chunks::find_all(files, &addresses, mounts);
    let links_of = |own: usize| {
        let hinted = hinted.get(&own).into_iter().flatten();
        (files[own].digest.links.iter().filter_map(file_for))
            .chain(hinted.copied())
            .filter(move |&(other, _)| other as usize != own)
    };
    let mut graph = Graph::with_embeds(files, links_of);
    graph.start = index
        .find(b"/")
        .map(|start| past_redirects(start as u32) as usize);
    let redirects = (0..).zip(&*files).filter(|(_, file)| file.is_redirect());
    graph.redirects = redirects
        .map(|(index, _)| (index, past_redirects(index)))
        .collect();
    let mut own = OwnAddress {
        host: hints.host,
        ..OwnAddress::default()
    };
    for file in files
        .iter()
        .zip(&graph.is_read)
        .filter_map(|(file, is_read)| is_read.then_some(file))
    {
        for link in &file.digest.links {
            let (address, role) = (link.address(), link.role());
            let is_embedded = ![Role::Followed, Role::Canonical, Role::Guess].contains(&role);
            match &targets[address] {
                Target::Outside(url) => {
                    own.note(url, role, file, &index);
                    let host = || url[Position::BeforeHost..Position::AfterPort].into();
                    if is_embedded {
                        findings
                            .outside
                            .entry(host())
                            .or_insert_with(|| (url.to_string(), [].into()))
                            .1
                            .insert(file.path.clone());
                    }
                }
                Target::Client => {}
                _ if file_for(link).is_some()
                    || role.is_hint()
                    || [Role::Canonical, Role::Guess].contains(&role) => {}
                _ => {
                    let target = format!("/{}", addresses[address].trim_start_matches('/'));
                    findings
                        .missing_embeds
                        .extend(is_embedded.then(|| target.clone()));
                    findings
                        .missing
                        .entry(target)
                        .or_default()
                        .insert(file.path.clone());
                }
            }
        }
    }
    findings.own_url = own.url().filter(|_| !hints.is_given);
    findings.base = url_path(&index.addressing.base);
    let find_all = |(path, entries): (_, Vec<String>)| {
        let found = entries
            .iter()
            .filter_map(|entry| Some(past_redirects(index.find(entry.as_bytes())? as u32)));
        (path, found.collect::<Vec<_>>())
    };
    let mut listed: BTreeMap<_, _> = hints.listed.into_iter().map(find_all).collect();
    let (addressing, linked_as) = (
        index.finish(),
        linked_as(files.len(), (0..files.len()).flat_map(links_of)),
    );
    drop((addresses, targets));
    settle_types(files, linked_as);
    let followed = |(own, file): (u32, &mut File)| {
        let links = std::mem::take(&mut file.digest.links);
        let followed = links
            .iter()
            .filter_map(file_for)
            .filter(|(_, role)| [Role::Followed, Role::Played].contains(role));
        let followed = followed
            .map(|(other, _)| other)
            .chain(listed.remove(&file.path).unwrap_or_default());
        let mut followed: Vec<u32> = followed.filter(|&other| other != own).collect();
        followed.sort_unstable();
        followed.dedup();
        drop(links);
        followed[..].into()
    };
    graph.links = (0..).zip(files).map(followed).collect();
    (graph, addressing)
}

/// The signs that a site links to itself under its usual address.
#[derive(Default)]
struct OwnAddress {
    /// By `CNAME`, or by the front page's canonical link.
    host: Option<String>,
    canonical: Option<Url>,
    /// For each host: one of its URLs, how many links lead there, and how many of those name a file here.
    hosts: BTreeMap<String, (Url, usize, usize)>,
}

impl OwnAddress {
    fn note(&mut self, url: &Url, role: Role, file: &File, index: &SiteIndex) {
        let host = url
            .host_str()
            .unwrap_or_default()
            .trim_start_matches("www.");
        let is_front_page = file.path.as_bytes().starts_with(b"index.");
        if role == Role::Canonical {
            if is_front_page {
                (self.host, self.canonical) = (Some(host.into()), url.join("./").ok());
            }
            return;
        }
        if !self.hosts.contains_key(host) {
            self.hosts.insert(host.into(), (url.clone(), 0, 0));
        }
        let (site, links, found) = self.hosts.get_mut(host).expect("it has just been added");
        *links += usize::from(is_front_page || self.host.as_deref() == Some(host));
        let path = url.path();
        let is_here = |&start: &usize| start + 1 < path.len() && index.has_exactly(&path[start..]);
        if is_front_page
            && let Some(start) = path
                .match_indices('/')
                .map(|(start, _)| start)
                .take(3)
                .find(is_here)
        {
            (*site, *found) = (url.join(&path[..=start]).unwrap_or(url.clone()), *found + 1);
        }
    }

    /// One file of the same name may be chance, unless the site has named that host as its own.
    fn url(self) -> Option<String> {
        let is_own = |(host, (_, links, found)): &(String, (Url, usize, usize))| match &self.host {
            Some(own) => own == host,
            None => *found >= 2 && 2 * found > *links,
        };
        let (_, (site, _, found)) = self
            .hosts
            .into_iter()
            .filter(is_own)
            .max_by_key(|(_, (.., found))| *found)?;
        Some(
            self.canonical
                .or(if found > 0 {
                    Some(site)
                } else {
                    site.join("/").ok()
                })?
                .into(),
        )
    }
}

/// For each file, the last role in which it is a style sheet or a script.
fn linked_as(count: usize, links: impl Iterator<Item = (u32, Role)>) -> Vec<Option<Role>> {
    let mut linked_as = vec![None; count];
    for (file, role) in links.filter(|(_, role)| {
        [Role::Style, Role::Script, Role::LateScript, Role::Module].contains(role)
    }) {
        linked_as[file as usize] = Some(role);
    }
    linked_as
}

/// Browsers refuse a script or a style sheet of the wrong type, or one that is packed and not declared so.
fn settle_types(files: &mut [File], roles: Vec<Option<Role>>) {
    for (index, role) in roles.into_iter().enumerate() {
        let linked_as = role.map(|role| if role == Role::Style { CSS } else { SCRIPT });
        let has = |name: &[u8]| {
            files
                .binary_search_by(|file| file.path.as_bytes().cmp(name))
                .is_ok()
        };
        let (file, digest) = (&files[index], &files[index].digest);
        if file.origin.has_key() || file.is_listing() {
            continue;
        }
        if media_type::is_packed_picture(&file.path, digest.sniffed) {
            files[index].media_type = media_type::with_encoding(Some(SVG), "gzip");
        } else if let Some((name, inner, encoding)) = media_type::inside(&file.path, digest.sniffed)
        {
            // Unity loads `game.data.gz` beside `game.wasm.gz`, and expects both to be inflated for it.
            let suffix = &file.path.as_bytes()[name.len()..];
            let is_game_data = name
                .strip_suffix(b".data")
                .is_some_and(|stem| has(&[stem, b".wasm", suffix].concat()));
            // Beside the plain file it is only a copy for web servers, and stays a download.
            if linked_as.is_some() || is_game_data || (inner.is_some() && !has(name)) {
                files[index].media_type = media_type::with_encoding(inner.or(linked_as), encoding);
            }
        } else if let Some(linked_as) =
            linked_as.filter(|_| !media_type::of(&file.path, digest.sniffed).1)
        {
            files[index].media_type = media_type::with_charset(linked_as, digest.is_utf8);
        }
    }
}
