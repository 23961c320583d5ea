//! From the mounts to a list of files, each with its content's digest and its share of requests.

mod admitted;
pub(crate) mod catalogue;
mod charset;
mod check;
mod chunks;
mod closure;
mod digest;
mod digest_v1;
mod digests;
mod estimate;
mod file;
mod forwards;
mod graph;
mod hints;
mod index;
mod library;
mod linked;
mod links;
mod listing;
mod measured;
mod media_type;
mod news;
mod options;
mod package;
mod prior;
mod readers_link;
mod redirects;
mod site_url;
mod start;
mod text;
mod wording;

use anyhow::bail;
use bdisk_daemon::exit::WrongCall;
use bdisk_protocol::SitePath;
use bdisk_protocol::address::Addressing;
use bdisk_trace::Popularity;

use crate::source::{Drives, Fingerprint, Sources};
pub(crate) use admitted::Admitted;
pub(crate) use charset::decode_text;
pub(crate) use check::Findings;
pub(crate) use digests::{Digests, Stored as StoredDigests};
pub(crate) use file::{File, WeighedFile};
pub(crate) use forwards::Forwards;
pub(crate) use graph::Need;
pub(crate) use index::SiteIndex;
pub(crate) use listing::is_listing;
use measured::Measured;
pub(crate) use media_type::MediaType;
pub(crate) use news::NewsList;
pub(crate) use options::Compress;
use options::Prior;
pub use options::SiteOptions;
use prior::Facts;
use site_url::SiteUrl;
pub(crate) use start::marks_a_top_folder;

/// A site's files and listings, in the order of their paths.
pub(crate) struct Site {
    pub(crate) files: Vec<File>,
    pub(crate) forwards: Forwards,
    pub(crate) addressing: Addressing,
    pub(crate) findings: Findings,
    pub(crate) page_size: u32,
    pub(crate) compress: Compress,
    pub(crate) site_url: Option<SiteUrl>,
    /// Whether logs or tables had a say in the shares.
    pub(crate) measured: bool,
    /// `None` if a file was held back, so that the folder must be read again.
    pub(crate) fingerprint: Option<Fingerprint>,
    pub(crate) drives: Drives,
}

impl Site {
    pub(crate) fn position(&self, path: &SitePath) -> Option<usize> {
        self.files.binary_search_by(|file| file.path.cmp(path)).ok()
    }

    pub(crate) fn file(&self, path: &SitePath) -> Option<&File> {
        Some(&self.files[self.position(path)?])
    }

    /// Reads the mounts. Files that `digests` knows unchanged are not read again.
    pub(crate) fn survey(
        sources: Sources,
        options: &SiteOptions,
        popularity: &Popularity,
        digests: &mut Digests,
        admitted: &mut Admitted,
    ) -> anyhow::Result<Site> {
        let (stamps, mut scan) = (sources.archive_stamps(), sources.scan()?);
        let starts = start::find_all(&scan.found, sources);
        library::add_front_page(&mut scan, &starts, sources);
        let (mut found, fingerprint, mut findings) =
            (scan.found, scan.fingerprint, Findings::default());
        let mut hints = hints::read(&found, sources, options, &mut findings)?;
        start::add_rules(&starts, &mut hints.addressing.rules, &mut findings);
        let measured = Measured::new(popularity, &found, hints.addressing.clone());
        if !options.popularity.is_empty() && !measured.speaks() {
            tracing::warn!("--popularity names no file of the site, so --prior decides alone");
        }
        admitted.leave_out_rare(&mut found, &measured, options.min_requests)?;
        let mut files: Vec<File> = found.into_iter().map(File::unread).collect();
        let addresses = digests.fill(&mut files, options, sources)?;
        anyhow::ensure!(
            stamps == sources.archive_stamps(),
            "an archive changed while it was read"
        );
        sources.ensure_still_mounted(&scan.drives)?;
        if files.is_empty() {
            let mounts: Vec<_> = sources.mounts.iter().map(ToString::to_string).collect();
            bail!(WrongCall(format!(
                "{} holds no file to broadcast",
                mounts.join(" with ")
            )));
        }
        start::add_titles(&starts, &mut files);
        let listings = listing::listings(&files, sources.mounts, hints.addressing.has_spelt_names);
        files.reserve_exact(listings.len());
        for mut listing in listings {
            hints
                .listed
                .insert(listing.path.clone(), std::mem::take(&mut listing.entries));
            files.push(File::listing(listing, options.page_size));
        }
        files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        let (graph, addressing) =
            linked::link(&mut files, addresses, hints, sources.mounts, &mut findings);
        readers_link::climb_out_of(&addressing.base, &mut files, options.page_size);
        catalogue::classify(&mut files, &graph);
        let facts = |file: &File| Facts {
            size: file.size(),
            is_large: file.is_large(),
            is_minor: file.is_listing() || file.is_redirect(),
            is_error_page: file.path.as_bytes() == b"404.html",
        };
        let facts: Vec<Facts> = files.iter().map(facts).collect();
        let mut guesses = match options.prior {
            Prior::Links => prior::from_links(&graph, &facts),
            Prior::Uniform => prior::uniform(&facts),
        };
        let shares = measured.blend(&files, guesses.iter().map(|guess| guess.share).collect());
        if measured.are_page_views(&files, &graph) {
            guesses = prior::from_views(&graph, &facts, &shares);
        } else if measured.speaks() {
            for (guess, share) in guesses.iter_mut().zip(shares) {
                (guess.share, guess.view_set) = (share, guess.view_set.split_by(share));
            }
        }
        prior::join_redirects(&graph, &mut guesses);
        let routes = graph.routes();
        for (index, (file, embeds)) in files.iter_mut().zip(graph.embeds).enumerate() {
            (file.share, file.view_set) = (guesses[index].share, guesses[index].view_set);
            (file.embeds, file.route) = (embeds, routes[index]);
        }
        for (document, played) in graph.played {
            let embeds = files[document].embeds.iter().copied();
            let played = played.into_iter().map(|file| (file, Need::Played));
            files[document].embeds = embeds.chain(played).collect();
        }
        Ok(Site {
            forwards: Forwards::new(graph.redirects, &files, sources.mounts),
            files,
            addressing,
            findings,
            page_size: options.page_size,
            compress: options.compress,
            site_url: options.site_url.clone(),
            measured: measured.speaks(),
            fingerprint: digests.held_back().is_empty().then_some(fingerprint),
            drives: scan.drives,
        })
    }
}

#[cfg(test)]
mod tests;
