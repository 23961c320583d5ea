//! An EPUB book. Its `META-INF/container.xml` names the *package document*, whose *spine* is the reading order.

use std::collections::HashMap;

use anyhow::Context;
use roxmltree::Node;

use super::{Contents, MAX_CANDIDATES, Package, child, descendants, text_of, url_of};
use crate::source::Found;

pub(super) fn read(container: &Found, contents: &Contents) -> anyhow::Result<Package> {
    let document = contents.read_xml(container, |root| {
        let path = descendants(root, "rootfile")
            .next()?
            .attribute("full-path")?;
        // The path is from the top of the book, not from META-INF.
        contents.find(&url_of(container).join(&format!("../{path}")).ok()?)
    })?;
    let document = document.with_context(|| {
        format!(
            "{} names no package document that is in the book",
            container.path
        )
    })?;
    contents.read_xml(document, |root| {
        let metadata = |name| text_of(descendants(child(root, "metadata")?, name).next()?);
        let base = url_of(document);
        let candidates = reading_order(root)
            .into_iter()
            .filter_map(|href| base.join(href).ok());
        Package {
            manifest: document.path.clone(),
            title: metadata("title"),
            description: metadata("description"),
            start_page: contents.start_page(candidates),
        }
    })
}

/// The addresses of the spine's documents. Those that are not linear, such as notes, come last.
fn reading_order<'a>(root: Node<'a, '_>) -> Vec<&'a str> {
    let hrefs: HashMap<&str, &str> = descendants(root, "item")
        .filter_map(|item| Some((item.attribute("id")?, item.attribute("href")?)))
        .collect();
    let mut spine: Vec<Node> = descendants(root, "itemref").collect();
    spine.sort_by_key(|entry| entry.attribute("linear") == Some("no"));
    spine
        .into_iter()
        .filter_map(|entry| hrefs.get(entry.attribute("idref")?).copied())
        .take(MAX_CANDIDATES)
        .collect()
}
