//! Packages whose manifest names their title and their start page: SCORM and IMS courses, and EPUB books.

mod epub;
mod ims;

use std::collections::HashSet;

use anyhow::{Context, anyhow, ensure};
use bdisk_protocol::SitePath;
use roxmltree::{Document, Node, ParsingOptions};
use url::{Position, Url};

use super::decode_text;
use super::start::{StartPage, files_in, find_in_any_case};
use crate::source::{Found, Sources};

const IMS_MANIFEST: &str = "imsmanifest.xml";
const EPUB_CONTAINER: &str = "META-INF/container.xml";
/// The files that make a folder a package.
pub(super) const MANIFESTS: [&str; 2] = [IMS_MANIFEST, EPUB_CONTAINER];

const MAX_MANIFEST_LEN: u64 = 8 << 20;
const MAX_NODES: u32 = 500_000;
/// A manifest has about ten.
const MAX_PREFIXES: usize = 32;
/// Trying a start page may take a pass over the package's names, so only so many are tried.
const MAX_CANDIDATES: usize = 100;
/// Of a start page's query and fragment. They air in the directory.
const MAX_PARAMETERS_LEN: usize = 1024;
/// Stands for the site's own host while addresses are resolved. It is never contacted.
const OWN_HOST: &str = "site.invalid";

pub(super) struct Package {
    /// The file that says all this.
    pub(super) manifest: SitePath,
    pub(super) title: Option<String>,
    pub(super) description: Option<String>,
    pub(super) start_page: Option<StartPage>,
}

/// The package in `folder`, if that has a manifest. `found` is in order.
pub(super) fn read(
    found: &[Found],
    folder: &[u8],
    sources: Sources,
) -> anyhow::Result<Option<Package>> {
    let contents = Contents {
        files: files_in(found, folder),
        sources,
    };
    let manifest = |name: &str| {
        // A ZIM states its own main page.
        find_in_any_case(contents.files, &[folder, name.as_bytes()].concat())
            .filter(|file| !file.origin.has_key())
    };
    if let Some(manifest) = manifest(IMS_MANIFEST) {
        return ims::read(manifest, &contents).map(Some);
    }
    if let Some(container) = manifest(EPUB_CONTAINER) {
        return epub::read(container, &contents).map(Some);
    }
    Ok(None)
}

/// The files of a package.
struct Contents<'a> {
    /// In order.
    files: &'a [Found],
    sources: Sources<'a>,
}

impl Contents<'_> {
    /// Parses `file`, and gives its root element to `read`.
    fn read_xml<T>(&self, file: &Found, read: impl FnOnce(Node) -> T) -> anyhow::Result<T> {
        let path = &file.path;
        let bytes = file
            .origin
            .read_start(MAX_MANIFEST_LEN + 1, self.sources.access)
            .with_context(|| format!("cannot read {path}"))?;
        ensure!(
            bytes.len() as u64 <= MAX_MANIFEST_LEN,
            "{path} is ignored, since it is larger than {} MiB",
            MAX_MANIFEST_LEN >> 20
        );
        ensure!(
            !self.sources.confidential.search().finds_in(&bytes),
            "{path} is ignored, since it holds the key or the secret"
        );
        let text = decode_text(&bytes);
        // Entities can multiply a small file's text beyond any limit, and manifests have no use for them.
        ensure!(
            !text.contains("<!ENTITY"),
            "{path} is ignored, since it declares XML entities"
        );
        ensure!(
            !has_too_many_prefixes(&text),
            "{path} is ignored, since it declares more than {MAX_PREFIXES} XML namespace prefixes"
        );
        let options = ParsingOptions {
            allow_dtd: true,
            nodes_limit: MAX_NODES,
            ..ParsingOptions::default()
        };
        let document = Document::parse_with_options(text.trim(), options).map_err(|error| {
            let cause: String = error.to_string().chars().take(200).collect();
            anyhow!(
                "{path} is ignored, since it is not valid XML: {}",
                cause.escape_debug()
            )
        })?;
        Ok(read(document.root_element()))
    }

    /// The file at `url`, if it is in the package.
    fn find(&self, url: &Url) -> Option<&Found> {
        if url.host_str() != Some(OWN_HOST) {
            return None;
        }
        let path = SitePath::from_target(url.path().as_bytes()).ok()?;
        find_in_any_case(self.files, path.as_bytes())
    }

    /// The first of `candidates` that is in the package.
    fn start_page(&self, candidates: impl Iterator<Item = Url>) -> Option<StartPage> {
        candidates.take(MAX_CANDIDATES).find_map(|url| {
            let parameters = &url[Position::AfterPath..];
            if parameters.len() > MAX_PARAMETERS_LEN {
                return None;
            }
            Some(StartPage {
                path: self.find(&url)?.path.clone(),
                parameters: parameters.into(),
            })
        })
    }
}

/// The parser copies all prefixes in scope for each element that declares one, so many prefixes would exhaust the memory.
fn has_too_many_prefixes(xml: &str) -> bool {
    let mut prefixes = HashSet::new();
    for declaration in xml.split("xmlns:").skip(1) {
        prefixes.insert(declaration.split('=').next());
        if prefixes.len() > MAX_PREFIXES {
            return true;
        }
    }
    false
}

/// The URL against which the addresses in `file` are resolved.
fn url_of(file: &Found) -> Url {
    let url = format!("http://{OWN_HOST}{}", file.path.to_url_path());
    Url::parse(&url).expect("an escaped path is valid in a URL")
}

/// Whether `node` is an element of this name. Namespaces are ignored, since every version of the formats has its own.
fn is_named(node: &Node, name: &str) -> bool {
    node.is_element() && node.tag_name().name().eq_ignore_ascii_case(name)
}

fn child<'a, 'text>(parent: Node<'a, 'text>, name: &str) -> Option<Node<'a, 'text>> {
    parent.children().find(|node| is_named(node, name))
}

/// The elements of this name at any depth, in the order of the text.
fn descendants<'a, 'text>(
    parent: Node<'a, 'text>,
    name: &str,
) -> impl Iterator<Item = Node<'a, 'text>> {
    parent
        .descendants()
        .filter(move |node| is_named(node, name))
}

/// The first text in an element that is not blank. Metadata may have one for each language.
fn text_of(element: Node) -> Option<String> {
    element
        .descendants()
        .filter(Node::is_text)
        .filter_map(|node| node.text())
        .find(|text| !text.trim().is_empty())
        .map(String::from)
}
