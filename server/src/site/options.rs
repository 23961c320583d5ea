//! The flags that decide how files are weighed and packed.

use std::path::PathBuf;

use bdisk_daemon::units::parse_size;
use bdisk_protocol::limits::MAX_PAGE_CONTENT;
use clap::{Args, ValueEnum};

use super::site_url::SiteUrl;

/// The flags that decide how files are weighed and packed.
#[derive(Args, Clone, Debug)]
pub struct SiteOptions {
    /// An access log or a `path,weight` table; may be repeated
    #[arg(long, env = "BDSERVE_POPULARITY", value_name = "FILE")]
    pub popularity: Vec<PathBuf>,

    /// Popularity where no log speaks
    #[arg(long, env = "BDSERVE_PRIOR", default_value = "links")]
    pub(crate) prior: Prior,

    /// Leave files with fewer requests in the logs off the air
    #[arg(
        long,
        env = "BDSERVE_MIN_REQUESTS",
        value_name = "N",
        default_value_t = 0
    )]
    pub(crate) min_requests: u64,

    /// Where the site normally lives: sets its sub-path, and makes links to that address local
    #[arg(long, env = "BDSERVE_SITE_URL", value_name = "URL")]
    pub(crate) site_url: Option<SiteUrl>,

    /// The most content in one page, from 1KiB to 4MiB
    #[arg(long, env = "BDSERVE_PAGE_SIZE", value_name = "SIZE", default_value = "512KiB", value_parser = parse_page_size)]
    pub(crate) page_size: u32,

    /// How to compress the pages
    #[arg(
        long,
        env = "BDSERVE_COMPRESS",
        value_name = "HOW",
        default_value = "default"
    )]
    pub(crate) compress: Compress,
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, serde::Serialize, serde::Deserialize,
)]
pub(crate) enum Compress {
    /// With zstd, which every receiver reads
    #[default]
    Default,
    /// With PPMd where that is smaller; for slow links, and not for receivers of the first release
    Best,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Prior {
    /// What a reader who follows the site's links would ask for
    Links,
    /// Every file alike
    Uniform,
}

fn parse_page_size(text: &str) -> Result<u32, String> {
    let size = parse_size(text)?;
    if (1000..=MAX_PAGE_CONTENT as u64).contains(&size) {
        Ok(size as u32)
    } else {
        Err("a page holds from 1KiB to 4MiB".into())
    }
}
