//! Scanned notices: pictures that stand alone, and the pictures and PDFs that are a document's content.

use bdisk_protocol::catalogue::Kind;

use super::MANY;
use crate::site::{File, Site};

/// What so many documents show is a logo.
const LEAST_SHARED: u8 = 3;
/// A picture that no document shows is a script's or a theme's if a folder of such a name holds it.
const ASSET_FOLDERS: [&str; 10] = [
    "assets", "static", "_static", "_next", "css", "js", "icons", "theme", "themes", "tiles",
];

/// Files are named by their index.
pub(super) struct Pictures<'a> {
    site: &'a Site,
    /// For each file, how many documents embed it.
    user_counts: Vec<u8>,
}

fn may_be_a_scan(file: &File) -> bool {
    file.media_type.starts_with("image/") || file.media_type.starts_with("application/pdf")
}

impl Pictures<'_> {
    pub(super) fn of(site: &Site) -> Pictures<'_> {
        let mut user_counts = vec![0u8; site.files.len()];
        for &(embed, _) in site.files.iter().flat_map(|file| file.embeds.iter()) {
            let count = &mut user_counts[embed as usize];
            *count = count.saturating_add(1);
        }
        Pictures { site, user_counts }
    }

    /// Whether it is a picture that a reader opens by itself.
    pub(super) fn stands_alone(&self, index: usize) -> bool {
        let file = &self.site.files[index];
        if file.kind != Some(Kind::Asset) || !may_be_a_scan(file) || self.user_counts[index] > 0 {
            return false;
        }
        let path = String::from_utf8_lossy(file.path.as_bytes()).to_ascii_lowercase();
        let (folders, name) = path.rsplit_once('/').unwrap_or(("", &path));
        let is_icon = (name.split(|letter: char| !letter.is_alphabetic()))
            .any(|word| ["favicon", "icon", "ico", "logo"].contains(&word));
        !is_icon
            && !folders
                .split('/')
                .any(|folder| ASSET_FOLDERS.contains(&folder))
    }

    /// The documents whose own pictures are among `changed`, which is in order. None if a program has redone many.
    pub(super) fn documents_showing(&self, changed: &[usize]) -> Vec<usize> {
        let is_changed_scan = |embed: usize| {
            self.user_counts[embed] < LEAST_SHARED
                && changed.binary_search(&embed).is_ok()
                && may_be_a_scan(&self.site.files[embed])
        };
        let mut documents = Vec::new();
        for (index, file) in self.site.files.iter().enumerate() {
            if file.kind == Some(Kind::Document)
                && file
                    .embeds
                    .iter()
                    .any(|&(embed, _)| is_changed_scan(embed as usize))
            {
                documents.push(index);
            }
        }
        if documents.len() >= MANY {
            documents.clear();
        }
        documents
    }
}
