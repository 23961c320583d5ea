//! The order in which an address is tried. A file of exactly its name always comes first.

use percent_encoding::percent_decode;
use unicode_normalization::UnicodeNormalization;

use super::{Address, Rule, fold, spelling};
use crate::SitePath;
use crate::limits::MAX_HOPS;
use crate::path::{INDEX, url_path};

const INDEXES: [&[u8]; 4] = [INDEX, b"index.htm", b"index.xhtml", b"index.php"];
const ERROR_PAGE: &str = "404.html";

/// The answer needs a shard of the directory that has not arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unknown;

/// What a site has under a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Held {
    /// Nothing.
    Nothing,
    /// One of its files.
    File,
    /// A list that the server has made, as the index of a folder that has none.
    Listing,
}

/// A site's names, as the server or a directory knows them.
pub trait Names {
    /// What has exactly this name.
    fn held(&self, path: &SitePath) -> Result<Held, Unknown>;

    /// A file whose name [`fold`]s to this, if the site ignores letter case.
    fn unfold(&self, folded: &[u8]) -> Result<Option<SitePath>, Unknown>;

    /// See [`Addressing::base`](super::Addressing::base).
    fn base(&self) -> &[u8];

    /// See [`Addressing::rules`](super::Addressing::rules).
    fn rules(&self) -> Result<&[Rule], Unknown>;

    /// See [`Addressing::has_spelt_names`](super::Addressing::has_spelt_names).
    fn has_spelt_names(&self) -> bool {
        false
    }
}

/// What an address means.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resolved {
    /// This file, or listing.
    File(SitePath),
    /// The same address with a slash at its end.
    Folder,
    /// A status, and the location that a rule of the site gives.
    Moved(u16, String),
    /// A status, and the site's own page for it.
    Absent(u16, Option<SitePath>),
    /// The site's rules lead on and on.
    Loop,
}

type Found<T> = Result<Option<T>, Unknown>;

macro_rules! first {
    ($found:expr) => {
        if let Some(found) = $found? {
            return Ok(found.into());
        }
    };
}

/// The answer to a request for `address`.
pub fn resolve(names: &impl Names, address: &Address) -> Result<Resolved, Unknown> {
    match step(names, address)? {
        Resolved::Moved(..) if follow(names, address)? == Resolved::Loop => Ok(Resolved::Loop),
        resolved => Ok(resolved),
    }
}

/// Where a browser ends up. It is [`Resolved::Moved`] only if that is on another host.
pub fn follow(names: &impl Names, address: &Address) -> Result<Resolved, Unknown> {
    let mut resolved = step(names, address)?;
    let mut next = None;
    for _ in 0..=MAX_HOPS {
        let location = match resolved {
            Resolved::Folder => next.as_ref().unwrap_or(address).with_slash(),
            Resolved::Moved(_, location) if location.starts_with('/') => location,
            end => return Ok(end),
        };
        let Ok(address) = Address::parse(location.as_bytes()) else {
            return Ok(Resolved::Absent(404, None));
        };
        resolved = step(names, next.insert(address))?;
    }
    Ok(Resolved::Loop)
}

fn step(names: &impl Names, address: &Address) -> Result<Resolved, Unknown> {
    first!(find_file(names, address));
    let inner = address
        .name()
        .strip_prefix(names.base())
        .filter(|_| !names.base().is_empty());
    for rule in names.rules()? {
        first!(apply(names, rule, address, address.name(), b""));
        first!(inner.map_or(Ok(None), |inner| apply(
            names,
            rule,
            address,
            inner,
            names.base()
        )));
    }
    for name in inner.into_iter().chain([address.name()]) {
        let slash = if address.is_folder { &b""[..] } else { b"/" };
        if let Ok(index) = SitePath::new([name, slash, INDEX].concat())
            && names.held(&index)? == Held::Listing
        {
            return Ok(if address.is_folder {
                Resolved::File(index)
            } else {
                Resolved::Folder
            });
        }
    }
    Ok(Resolved::Absent(404, exactly(names, ERROR_PAGE.into())?))
}

fn find_file(names: &impl Names, address: &Address) -> Found<Resolved> {
    if names.has_spelt_names() {
        let file = |path: &SitePath| {
            Ok((names.held(path)? == Held::File).then(|| Resolved::File(path.clone())))
        };
        first!(file(address.spelt()));
        if address.is_folder {
            first!(file(&address.file));
        }
        first!(spelling::beside_folder(address.spelt()).map_or(Ok(None), |path| file(&path)));
    }
    if names.held(&address.file)? == Held::File {
        return Ok(Some(Resolved::File(address.file.clone())));
    }
    let (name, base) = (address.name(), names.base());
    if !address.is_folder
        && (base.strip_suffix(b"/") == Some(name)
            || exactly(names, [name, b"/", INDEX].concat())?.is_some())
    {
        return Ok(Some(Resolved::Folder));
    }
    let inner = name.strip_prefix(base).filter(|_| !base.is_empty());
    for name in inner.into_iter().chain([name]) {
        let query = address.query.as_deref();
        first!(find_spelt(name, query, |name| exactly(names, name)));
        if let Some(text) = str::from_utf8(name).ok().filter(|text| !text.is_ascii()) {
            for form in [text.nfc().collect::<String>(), text.nfd().collect()] {
                first!(find_spelt(form.as_bytes(), query, |name| exactly(
                    names, name
                )));
            }
        }
        first!(find_spelt(name, query, |name| names.unfold(&fold(&name))));
    }
    Ok(None)
}

/// Tries the names under which hosts and `wget --mirror` keep what `name` asks for.
fn find_spelt(
    name: &[u8],
    query: Option<&[u8]>,
    find: impl Fn(Vec<u8>) -> Found<SitePath>,
) -> Found<Resolved> {
    let is_folder = name.last().is_none_or(|&byte| byte == b'/');
    let file = |parts: &[&[u8]]| Ok(find(parts.concat())?.map(Resolved::File));
    let own = if is_folder {
        [name, INDEX].concat()
    } else {
        name.into()
    };
    first!(file(&[&own]));
    if let Some(written) = query {
        let escaped = |byte| {
            if byte == b'/' {
                b"%2F".to_vec()
            } else {
                vec![byte]
            }
        };
        for query in [
            &percent_decode(written)
                .flat_map(escaped)
                .collect::<Vec<_>>(),
            written,
        ] {
            for added in [&b""[..], b".html", b".css"] {
                first!(file(&[&own, b"?", query, added]));
            }
        }
    }
    for added in [&b".html"[..], b".htm"].into_iter().filter(|_| !is_folder) {
        first!(file(&[name, added]));
    }
    for index in INDEXES {
        if is_folder {
            first!(file(&[name, index]));
        } else if find([name, b"/", index].concat())?.is_some() {
            return Ok(Some(Resolved::Folder));
        }
    }
    Ok(None)
}

fn exactly(names: &impl Names, name: Vec<u8>) -> Found<SitePath> {
    match SitePath::new(name) {
        Ok(path) if names.held(&path)? == Held::File => Ok(Some(path)),
        _ => Ok(None),
    }
}

/// `name` is what is left of the address after `base`.
fn apply(
    names: &impl Names,
    rule: &Rule,
    address: &Address,
    name: &[u8],
    base: &[u8],
) -> Found<Resolved> {
    let Some(mut target) = rule.target(name, address) else {
        return Ok(None);
    };
    if target.starts_with('/') && !target.starts_with(&url_path(base)) {
        target.replace_range(..1, &url_path(base));
    }
    if (300..400).contains(&rule.status) {
        return Ok(Some(Resolved::Moved(rule.status, target)));
    }
    // As at Netlify, what a rewrite names is looked for among the files only.
    let find = |target: &str| {
        Address::parse(target.as_bytes()).map_or(Ok(None), |target| find_file(names, &target))
    };
    let path = target.split(['?', '#']).next().unwrap_or_default();
    let found = match find(&target)? {
        Some(Resolved::Folder) => find(&format!("{path}/"))?,
        found => found,
    };
    Ok(Some(match (rule.status, found) {
        (200, Some(file)) => file,
        (status, Some(Resolved::File(page))) => Resolved::Absent(status, Some(page)),
        (status, _) => Resolved::Absent(
            if status == 200 { 404 } else { status },
            exactly(names, ERROR_PAGE.into())?,
        ),
    }))
}
