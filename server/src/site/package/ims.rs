//! The `imsmanifest.xml` of a SCORM course, an IMS content package or a Common Cartridge.
//!
//! An *organization* is a table of contents, made of nested *items*. An item may refer to a
//! *resource*, which has the address of a page.

use std::collections::HashMap;

use roxmltree::{NS_XML_URI, Node};
use url::Url;

use super::{Contents, MAX_CANDIDATES, Package, child, descendants, is_named, text_of, url_of};
use crate::source::Found;

/// A resource lies a few elements deep. Bases beyond this depth are ignored.
const MAX_BASES: usize = 16;

pub(super) fn read(manifest: &Found, contents: &Contents) -> anyhow::Result<Package> {
    contents.read_xml(manifest, |root| {
        let organization = default_organization(root);
        let general =
            child(root, "metadata").and_then(|metadata| descendants(metadata, "general").next());
        let text_in = |parent: Option<Node>, name| text_of(child(parent?, name)?);
        let first_item = organization.and_then(|organization| child(organization, "item"));
        let candidates = candidates(root, organization, &url_of(manifest));
        Package {
            manifest: manifest.path.clone(),
            title: text_in(organization, "title")
                .or_else(|| text_in(general, "title"))
                .or_else(|| text_in(first_item, "title")),
            description: text_in(general, "description"),
            start_page: contents.start_page(candidates.into_iter()),
        }
    })
}

fn default_organization<'a, 'text>(root: Node<'a, 'text>) -> Option<Node<'a, 'text>> {
    let all = child(root, "organizations")?;
    let default = all.attribute("default");
    all.children()
        .find(|node| is_named(node, "organization") && node.attribute("identifier") == default)
        .or_else(|| child(all, "organization"))
}

/// Where the package may start: at its visible items in order, then at its hidden ones, and then at any resource.
fn candidates(root: Node, organization: Option<Node>, manifest: &Url) -> Vec<Url> {
    let resources: HashMap<&str, Node> = descendants(root, "resource")
        .filter_map(|resource| Some((resource.attribute("identifier")?, resource)))
        .collect();
    let mut items: Vec<Node> = organization
        .into_iter()
        .flat_map(|organization| descendants(organization, "item"))
        .collect();
    items.sort_by_key(|item| matches!(item.attribute("isvisible"), Some("false" | "0")));
    let of_items = items.into_iter().filter_map(|item| {
        let resource = *resources.get(item.attribute("identifierref")?)?;
        Some((resource, item.attribute("parameters").unwrap_or_default()))
    });
    let of_resources = descendants(root, "resource").map(|resource| (resource, ""));
    of_items
        .take(MAX_CANDIDATES / 2)
        .chain(of_resources.take(MAX_CANDIDATES / 2))
        .filter_map(|(resource, parameters)| {
            let mut url = address_of(resource, manifest)?;
            add_parameters(&mut url, parameters);
            Some(url)
        })
        .collect()
}

fn address_of(resource: Node, manifest: &Url) -> Option<Url> {
    let href = match resource.attribute("href") {
        Some(href) => href,
        // The files of other types, such as quizzes, are for a learning platform and not for a browser.
        None if resource.attribute("type") == Some("webcontent") => {
            child(resource, "file")?.attribute("href")?
        }
        None => return None,
    };
    let bases: Vec<&str> = resource
        .ancestors()
        .take(MAX_BASES)
        .filter_map(|node| node.attribute((NS_XML_URI, "base")))
        .filter(|base| !base.is_empty())
        .collect();
    let mut url = manifest.clone();
    for base in bases.into_iter().rev() {
        // A base is a folder, though some programs leave out the slash at its end.
        url = url
            .join(&format!("{}/", base.trim_end_matches(['/', '\\'])))
            .ok()?;
    }
    url.join(href).ok()
}

/// An item's parameters are a fragment, or a query that is added to the resource's own.
fn add_parameters(url: &mut Url, parameters: &str) {
    let parameters = parameters.trim().trim_start_matches(['?', '&']);
    let (query, fragment) = parameters.split_once('#').unwrap_or((parameters, ""));
    if !query.is_empty() {
        let joined = match url.query() {
            Some(own) => format!("{own}&{query}"),
            None => query.into(),
        };
        url.set_query(Some(&joined));
    }
    if !fragment.is_empty() && url.fragment().is_none() {
        url.set_fragment(Some(fragment));
    }
}
