//! What of a site will not work with no internet.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use bdisk_daemon::log::is_news;
use bdisk_protocol::SitePath;
use bdisk_trace::printable;
use serde_json::{Value, json};
use tracing::{info, warn};

/// So many groups of each kind are shown to people.
const SHOWN: usize = 20;

#[derive(Default)]
pub(crate) struct Findings {
    /// For each target that leads to nothing, the files that name it.
    pub(super) missing: BTreeMap<String, BTreeSet<SitePath>>,
    /// Those of the targets that a browser fetches by itself.
    pub(super) missing_embeds: BTreeSet<String>,
    /// For each other host, one URL there, and the files that embed something from it.
    pub(super) outside: BTreeMap<String, (String, BTreeSet<SitePath>)>,
    /// Where the site seems to live, if it links to itself by that address.
    pub(super) own_url: Option<String>,
    /// Of rules that cannot work, and of files that no address reaches.
    pub(super) remarks: Vec<String>,
    pub(super) base: String,
}

impl Findings {
    pub(crate) fn has_faults(&self) -> bool {
        !self.missing.is_empty() || !self.outside.is_empty() || self.own_url.is_some()
    }

    pub(crate) fn to_json(&self) -> Value {
        let rows = |key: &str, name: &String, files: &BTreeSet<SitePath>| {
            let row = |file: &SitePath| json!({ key: name, "file": String::from_utf8_lossy(file.as_bytes()) });
            files.iter().map(row).collect::<Vec<_>>()
        };
        json!({
            "missing": self.missing.iter().flat_map(|(target, files)| rows("target", target, files)).collect::<Vec<_>>(),
            "outside": self.outside.iter().flat_map(|(host, (_, files))| rows("host", host, files)).collect::<Vec<_>>(),
            "site_url": self.own_url,
            "sub_path": self.base,
            "remarks": self.remarks,
        })
    }

    /// Says each thing once, however many updates follow.
    pub(crate) fn log(&self) {
        let remarks = self.remarks.iter().take(SHOWN).cloned();
        let more = (self.remarks.len() > SHOWN).then(|| {
            format!(
                "and {} more such; see --check --json",
                self.remarks.len() - SHOWN
            )
        });
        let summary = self
            .has_faults()
            .then(|| format!("{}; --check lists them", self.summary()));
        for line in remarks
            .chain(more)
            .chain(self.own_url_advice())
            .chain(summary)
            .filter(|line| is_news(line))
        {
            warn!("{line}");
        }
        let summary = (!self.has_faults()).then(|| self.summary());
        for line in self
            .base_remark()
            .into_iter()
            .chain(summary)
            .filter(|line| is_news(line))
        {
            info!("{line}");
        }
    }

    pub(crate) fn summary(&self) -> String {
        let hosts: Vec<&str> = self.outside.keys().take(3).map(String::as_str).collect();
        let hosts = match self.outside.len() {
            0 => "nothing is needed from other hosts".into(),
            1..=3 => format!("pages need files from {}", hosts.join(", ")),
            count => format!(
                "pages need files from {} and {} more hosts",
                hosts.join(", "),
                count - 3
            ),
        };
        match self.missing.len() {
            0 => format!("links: none leads to nothing, and {hosts}"),
            count => format!(
                "links: {} to nothing, and {hosts}",
                counted(count, "address leads", "addresses lead")
            ),
        }
    }

    fn base_remark(&self) -> Option<String> {
        (self.base != "/").then(|| {
            format!(
                "the site is built for {}, and is served there too",
                self.base
            )
        })
    }

    fn own_url_advice(&self) -> Option<String> {
        let url = self.own_url.as_ref()?;
        Some(format!(
            "the site links to itself at {url}, which readers cannot reach; give --site-url {url}"
        ))
    }
}

fn counted(count: usize, one: &str, several: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { several })
}

fn group<'a>(
    f: &mut fmt::Formatter<'_>,
    [title, remedy]: [&str; 2],
    rows: impl Iterator<Item = (String, &'a BTreeSet<SitePath>)>,
) -> fmt::Result {
    let mut rows: Vec<_> = rows.collect();
    if rows.is_empty() {
        return Ok(());
    }
    rows.sort_by_key(|(_, files)| std::cmp::Reverse(files.len()));
    writeln!(f, "{title}:")?;
    for (what, files) in rows.iter().take(SHOWN) {
        let example = files.first().map(ToString::to_string).unwrap_or_default();
        let others = (files.len() > 1).then(|| {
            format!(
                " and {}",
                counted(files.len() - 1, "other file", "other files")
            )
        });
        writeln!(
            f,
            "  {}\n      in {example}{}",
            printable(what.as_bytes()),
            others.unwrap_or_default()
        )?;
    }
    if rows.len() > SHOWN {
        writeln!(f, "  and {} more; --json lists all", rows.len() - SHOWN)?;
    }
    writeln!(f, "  Remedy: {remedy}\n")
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let missing = |is_embedded| {
            let chosen = self
                .missing
                .iter()
                .filter(move |(target, _)| self.missing_embeds.contains(*target) == is_embedded);
            chosen.map(|(target, files)| (target.clone(), files))
        };
        let outside = self
            .outside
            .iter()
            .map(|(host, (url, files))| (format!("{host}, such as {url}"), files));
        group(
            f,
            [
                "Scripts, styles, fonts and pictures on other hosts",
                "copy them into the site and link the copies. If the host is the site's own, give --site-url.",
            ],
            outside,
        )?;
        group(
            f,
            [
                "Scripts, styles, fonts and pictures that the site lacks",
                "add the files. If the site was built for a sub-path, name it with --site-url.",
            ],
            missing(true),
        )?;
        group(
            f,
            [
                "Links to nothing",
                "add the files, mend the links, or send them elsewhere in _redirects.",
            ],
            missing(false),
        )?;
        for line in self
            .remarks
            .iter()
            .take(SHOWN)
            .cloned()
            .chain(self.own_url_advice())
            .chain(self.base_remark())
        {
            writeln!(f, "{line}")?;
        }
        f.write_str(&self.summary())
    }
}
