//! Where the links of all files lead: the graph, the site's addressing, and what leads nowhere.

use std::collections::BTreeMap;

use bdisk_protocol::SitePath;
use bdisk_protocol::address::{Addressing, Resolved, url_path};
use rayon::prelude::*;
use url::{Position, Url};

use super::File;
use super::check::Findings;
use super::digest::Digests;
use super::graph::{Edges, Graph};
use super::hints::Hints;
use super::index::SiteIndex;
use super::links::{Role, is_outside};
use super::media_type::{self, CSS, SCRIPT};

enum Target {
    File(u32),
    /// The list of files that clients show in place of a front page.
    Root,
    Outside(Box<Url>),
    Nothing,
}

/// Also settles the types that only links tell.
pub(super) fn link(
    files: &mut [File],
    digests: &Digests,
    hints: Hints,
    findings: &mut Findings,
) -> (Graph, Addressing) {
    let mut index = SiteIndex::new(
        files.iter().map(|file| (&file.path, file.is_listing())),
        hints.addressing,
    );
    let addresses = || digests.addresses.iter().map(|address| &**address);
    if !hints.is_given {
        index.detect_base(
            addresses()
                .filter(|address| address.starts_with('/'))
                .map(str::as_bytes),
        );
    }
    let resolve = |address: &str| {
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
                Target::Root
            }
            Some(_) => Target::Nothing,
        }
    };
    let targets: Vec<Target> = addresses()
        .collect::<Vec<_>>()
        .into_par_iter()
        .map(resolve)
        .collect();
    let links_of = |file: &File| {
        digests
            .files
            .get(&file.path)
            .map_or(&[][..], |digest| &digest.links)
    };
    // A rule that answers every address with one page gives no picture or script.
    let file_for = |&(address, role): &(u32, Role)| match targets[address as usize] {
        Target::File(file)
            if [Role::Followed, Role::Frame].contains(&role)
                || !files[file as usize].is_document() =>
        {
            Some((file, role))
        }
        _ => None,
    };
    let edges = |(own, file): (usize, &File)| {
        let listed = hints.listed.get(&file.path).into_iter().flatten();
        let listed =
            listed.filter_map(|entry| Some((index.find(entry.as_bytes())? as u32, Role::Followed)));
        Edges {
            links: links_of(file)
                .iter()
                .filter_map(file_for)
                .chain(listed)
                .filter(|&(other, _)| other as usize != own)
                .collect(),
            is_document: file.is_document(),
            has_text: digests
                .files
                .get(&file.path)
                .is_some_and(|digest| digest.has_text),
        }
    };
    let edges: Vec<Edges> = files.par_iter().enumerate().map(edges).collect();
    let graph = Graph::new(&edges, index.find(b"/"));
    let mut own = OwnAddress {
        host: hints.host,
        ..OwnAddress::default()
    };
    for file in files
        .iter()
        .zip(&graph.is_read)
        .filter_map(|(file, is_read)| is_read.then_some(file))
    {
        for link @ &(address, role) in links_of(file) {
            let is_embedded = ![Role::Followed, Role::Canonical, Role::Guess].contains(&role);
            match &targets[address as usize] {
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
                Target::Root => {}
                _ if file_for(link).is_some() || [Role::Canonical, Role::Guess].contains(&role) => {
                }
                _ => {
                    let target = format!(
                        "/{}",
                        digests.addresses[address as usize].trim_start_matches('/')
                    );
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
    let addressing = index.finish();
    settle_types(files, digests, &edges);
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

/// Browsers refuse a script or a style sheet of the wrong type, or one that is packed and not declared so.
fn settle_types(files: &mut [File], digests: &Digests, edges: &[Edges]) {
    let mut linked_as = vec![None; files.len()];
    for &(file, role) in edges.iter().flat_map(|edges| &edges.links) {
        match role {
            Role::Style => linked_as[file as usize] = Some(CSS),
            Role::Script | Role::LateScript | Role::Module => {
                linked_as[file as usize] = Some(SCRIPT)
            }
            _ => {}
        }
    }
    let has = |name: &[u8]| SitePath::new(name).is_ok_and(|path| digests.files.contains_key(&path));
    for (file, linked_as) in files.iter_mut().zip(linked_as) {
        let Some(digest) = digests.files.get(&file.path) else {
            continue;
        };
        if let Some((name, inner, encoding)) = media_type::inside(&file.path, digest.sniffed) {
            // Unity loads `game.data.gz` beside `game.wasm.gz`, and expects both to be inflated for it.
            let suffix = &file.path.as_bytes()[name.len()..];
            let is_game_data = name
                .strip_suffix(b".data")
                .is_some_and(|stem| has(&[stem, b".wasm", suffix].concat()));
            // Beside the plain file it is only a copy for web servers, and stays a download.
            if linked_as.is_some() || is_game_data || (inner.is_some() && !has(name)) {
                file.media_type = media_type::with_encoding(inner.or(linked_as), encoding);
            }
        } else if let Some(linked_as) =
            linked_as.filter(|_| !media_type::of(&file.path, digest.sniffed).1)
        {
            file.media_type = media_type::with_charset(linked_as, digest.is_utf8);
        }
    }
}
