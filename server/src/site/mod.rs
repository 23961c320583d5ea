//! From a folder to a list of files, each with its content's digest and its share of requests.

mod admitted;
mod digest;
mod estimate;
mod graph;
mod links;
mod measured;
mod media_type;
mod options;
mod prior;

use std::path::PathBuf;

use anyhow::bail;
use bdisk_daemon::exit::WrongCall;
use bdisk_protocol::SitePath;
use bdisk_trace::Popularity;

use crate::source::{Fingerprint, Folder};
pub(crate) use admitted::Admitted;
pub(crate) use digest::{Digests, PieceDigest};
use graph::Graph;
pub(crate) use graph::Route;
use measured::Measured;
use options::Prior;
pub use options::SiteOptions;
pub(crate) use prior::ViewSet;

/// One file of the site.
#[derive(Clone, Debug)]
pub(crate) struct File {
    pub(crate) path: SitePath,
    pub(crate) location: PathBuf,
    /// In seconds since 1970.
    pub(crate) modified: u64,
    pub(crate) media_type: String,
    /// One for each page's worth of content; at least one.
    pub(crate) pieces: Vec<PieceDigest>,
    /// Its estimated share of requests.
    pub(crate) share: f64,
    /// Equal for files that are always wanted together.
    pub(crate) view_set: ViewSet,
    /// The files, by index, that a browser needs to show it.
    pub(crate) embeds: Vec<usize>,
    pub(crate) route: Option<Route>,
}

impl File {
    pub(crate) fn size(&self) -> u64 {
        self.pieces.iter().map(|piece| u64::from(piece.len)).sum()
    }

    /// Roughly its size once compressed, with its entry in a page.
    pub(crate) fn packed_size(&self) -> u64 {
        self.pieces
            .iter()
            .map(|piece| u64::from(piece.packed_len) + 16)
            .sum()
    }

    pub(crate) fn is_large(&self) -> bool {
        self.pieces.len() > 1
    }
}

/// A site's files, in the order of their paths.
pub(crate) struct Site {
    pub(crate) files: Vec<File>,
    pub(crate) page_size: u32,
    /// Whether logs or tables had a say in the shares.
    pub(crate) measured: bool,
    /// `None` if a file was held back, so that the folder must be read again.
    pub(crate) fingerprint: Option<Fingerprint>,
}

impl Site {
    /// Reads the folder. Files that `digests` knows unchanged are not read again.
    pub(crate) fn survey(
        folder: Folder,
        options: &SiteOptions,
        popularity: &Popularity,
        digests: &mut Digests,
        admitted: &mut Admitted,
    ) -> anyhow::Result<Site> {
        let mut found = folder.scan()?;
        let fingerprint = Fingerprint::of(&found);
        let measured = Measured::new(popularity, &found);
        if !options.popularity.is_empty() && !measured.speaks() {
            tracing::warn!("--popularity names no file of the site, so --prior decides alone");
        }
        admitted.leave_out_rare(&mut found, &measured, options.min_requests)?;
        let digested = digests.refresh(found, options.page_size, folder)?;
        if digested.is_empty() {
            bail!(WrongCall(format!(
                "--pages {} holds no file to broadcast",
                folder.path.display()
            )));
        }
        let mut graph = Graph::new(&digested);
        let guesses = match options.prior {
            Prior::Links => prior::from_links(&graph, &digested),
            Prior::Uniform => prior::uniform(digested.len()),
        };
        let found: Vec<_> = digested.iter().map(|(found, _)| found).collect();
        let shares = measured.blend(&found, guesses.iter().map(|guess| guess.share).collect());
        let routes = graph.routes();
        graph.links = Vec::new();
        let files = digested
            .into_iter()
            .enumerate()
            .map(|(index, (found, digest))| File {
                media_type: media_type::with_charset(media_type::of(&found.path), digest.is_utf8),
                pieces: digest.pieces.clone(),
                share: shares[index],
                view_set: if measured.speaks() {
                    guesses[index].view_set.split_by(shares[index])
                } else {
                    guesses[index].view_set
                },
                embeds: std::mem::take(&mut graph.embeds[index]),
                route: routes[index],
                modified: found.stamp.modified.0.max(0) as u64,
                location: found.location,
                path: found.path,
            });
        Ok(Site {
            files: files.collect(),
            page_size: options.page_size,
            measured: measured.speaks(),
            fingerprint: digests.held_back().is_empty().then_some(fingerprint),
        })
    }
}
