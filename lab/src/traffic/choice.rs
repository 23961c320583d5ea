//! Which of a log's requests a command takes.
//!
//! The choice depends on the log alone and never on a site, so the halves that two commands
//! take under the same flags cannot overlap.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use bdisk_daemon::units::{parse_duration, parse_size};
use bdisk_trace::{Object, Reading, Trace, printable};
use clap::builder::BoolishValueParser;

use super::output::remark_on;

/// Which requests count at all. Only a GET answered with 200 or 304 ever does.
#[derive(clap::Args)]
pub(crate) struct Filter {
    /// Leave out requests that were answered with 304
    #[arg(long = "only-200", env = "BDLAB_ONLY_200", value_parser = BoolishValueParser::new())]
    only_200: bool,
    /// Leave out paths that were ever logged with a larger size, such as 8MiB
    #[arg(long, env = "BDLAB_MAX_SIZE", value_name = "SIZE", value_parser = parse_size)]
    max_size: Option<u64>,
}

impl Filter {
    /// Whether any request for this object passes.
    pub(crate) fn keeps(&self, object: &Object) -> bool {
        let too_large = self.max_size.is_some() && object.size > self.max_size;
        !too_large && (object.full_responses > 0 || !self.only_200)
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Half {
    First,
    Second,
}

/// The flags apply in the order in which they stand here.
#[derive(clap::Args)]
pub(crate) struct Choice {
    /// Access logs in any order; - is stdin
    #[arg(long, env = "BDLAB_TRACE", value_name = "LOG", required = true, num_args = 1..)]
    trace: Vec<PathBuf>,
    #[command(flatten)]
    pub(crate) reading: Reading,
    #[command(flatten)]
    pub(crate) filter: Filter,
    /// Take one half of the requests, by count
    #[arg(long, env = "BDLAB_HALF")]
    half: Option<Half>,
    /// Take the requests of one visitor, named as in the log
    #[arg(long, env = "BDLAB_VISITOR", value_name = "NAME")]
    visitor: Option<OsString>,
    /// Take the requests of the N visitors who made most
    #[arg(
        long,
        env = "BDLAB_BUSIEST",
        value_name = "N",
        conflicts_with = "visitor"
    )]
    busiest: Option<NonZeroUsize>,
    /// Shorten longer pauses between requests to this, such as 10s
    #[arg(long, env = "BDLAB_MAX_GAP", value_name = "TIME", value_parser = parse_duration)]
    pub(crate) max_gap: Option<Duration>,
}

impl Choice {
    /// Reads the logs and keeps the chosen requests, of which there is at least one.
    pub(crate) fn read(&self) -> anyhow::Result<Trace> {
        let mut trace = Trace::read_as(&self.trace, &self.reading)?;
        remark_on(trace.sources());
        let names: Vec<_> = trace.sources().iter().map(|source| source.name()).collect();
        let names = names.join(", ");
        ensure!(
            !trace.requests().is_empty(),
            "{names}: no request is a GET that was answered with 200 or 304"
        );

        let is_kept: Vec<_> = trace
            .targets()
            .map(|(_, o)| self.filter.keeps(&o))
            .collect();
        trace.retain(|request| {
            is_kept[request.target.index()] && (request.status == 200 || !self.filter.only_200)
        });
        match self.half {
            Some(Half::First) => trace.keep_half(bdisk_trace::Half::First),
            Some(Half::Second) => trace.keep_half(bdisk_trace::Half::Second),
            None => {}
        }
        ensure!(
            !trace.requests().is_empty(),
            "{names}: --only-200, --max-size or --half leave no request"
        );

        if let Some(visitor) = &self.visitor {
            trace.keep_visitor(visitor.as_encoded_bytes());
            ensure!(
                !trace.requests().is_empty(),
                "{names}: no chosen request is from --visitor {}; --busiest 1 needs no name",
                printable(visitor.as_encoded_bytes())
            );
        }
        if let Some(count) = self.busiest {
            trace.keep_busiest(count.get());
        }
        if let Some(longest) = self.max_gap {
            trace.cap_gaps(longest);
        }
        Ok(trace)
    }
}
