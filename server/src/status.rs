//! What `/status.json` says.

use std::sync::{Arc, Mutex};

use bdisk_daemon::log::LastingFault;
use bdisk_daemon::runtime::lock;
use bdisk_protocol::PageNo;
use serde_json::{Value, json};
use tracing::info;

use crate::broadcast::Antenna;
use crate::link::LinkState;
use crate::options::Options;
use crate::plan::Edition;
use crate::report::Report;

/// The status page's markup and script.
pub(crate) const PAGE: &str = include_str!("../web/status.html");
const SHOWN_FILES: usize = 50;
const SHOWN_AIRINGS: usize = 600;

struct OnAir {
    report: Arc<Report>,
    edition: Arc<Edition>,
    /// The plan's files by index, those that air most often first.
    by_period: Vec<usize>,
}

pub(crate) struct Status {
    options: Arc<Options>,
    antenna: Arc<Antenna>,
    link: Arc<LinkState>,
    key: String,
    on_air: Mutex<Option<Arc<OnAir>>>,
    update_fault: Mutex<Option<String>>,
    pub(crate) watch_fault: LastingFault,
}

impl Status {
    pub(crate) fn new(
        options: Arc<Options>,
        antenna: Arc<Antenna>,
        link: Arc<LinkState>,
        key: String,
    ) -> Status {
        Status {
            options,
            antenna,
            link,
            key,
            on_air: Mutex::default(),
            update_fault: Mutex::default(),
            watch_fault: LastingFault::default(),
        }
    }

    pub(crate) fn set_report(&self, report: Arc<Report>, edition: Arc<Edition>) {
        let plan = &edition.plan;
        let mut by_period: Vec<usize> = (0..plan.files.len()).collect();
        by_period.sort_by_cached_key(|&file| plan.period(plan.files[file].place.pages()[0]) as u64);
        *lock(&self.on_air) = Some(Arc::new(OnAir {
            report,
            edition,
            by_period,
        }));
    }

    /// Shows another edition of the same plan.
    pub(crate) fn set_edition(&self, edition: Arc<Edition>) {
        let report = lock(&self.on_air)
            .as_ref()
            .map(|on_air| on_air.report.clone());
        if let Some(report) = report {
            self.set_report(report, edition);
        }
    }

    pub(crate) fn has_update_fault(&self) -> bool {
        lock(&self.update_fault).is_some()
    }

    pub(crate) fn set_fault(&self, fault: Option<String>) {
        *lock(&self.update_fault) = fault;
    }

    pub(crate) fn log_destination(&self) {
        let Options {
            group,
            ttl,
            link,
            secret_file,
            ..
        } = &*self.options;
        if let Ok(state) = self.options.state() {
            info!("key: {}, kept in {}", self.key, state.path().display());
        }
        let sealed = if secret_file.is_some() {
            ", encrypted"
        } else {
            ""
        };
        info!(
            "sending to group {group} on interface {}, ttl {ttl}, mtu {}{sealed}",
            lock(&self.link.interface)
                .as_deref()
                .unwrap_or("(none yet)"),
            link.mtu
        );
    }

    /// The `query` may narrow the list of files, as in `files=library/`.
    pub(crate) fn snapshot(&self, query: &str) -> Value {
        let mut status = json!({
            "state": "packing",
            "link_fault": self.link.fault.get(),
            "update_fault": *lock(&self.update_fault),
            "watch_fault": self.watch_fault.get(),
        });
        let Some(on_air) = lock(&self.on_air).clone() else {
            return status;
        };
        let OnAir {
            report,
            edition,
            by_period,
        } = &*on_air;
        let plan = &edition.plan;
        let seconds = |air: f64| air / edition.page_bytes_per_second();
        let standing = self.antenna.standing();
        let prelude = edition.handover.prelude.iter().skip(standing.prelude_aired);
        let (aired, next) = plan.cycle.split_at(standing.slots[2] % plan.cycle.len());
        let upcoming: Vec<PageNo> = prelude
            .chain(next)
            .chain(aired)
            .copied()
            .take(SHOWN_AIRINGS)
            .collect();
        let times = |&page: &PageNo| {
            [f64::from(plan.airing(page).air_length()), plan.period(page)]
                .map(|air| seconds(air) as f32)
        };
        let wanted =
            url::form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "files");
        let wanted = wanted.map(|(_, text)| text).unwrap_or_default();
        let files = by_period.iter().map(|&file| &plan.files[file]);
        let files =
            files.filter(|file| String::from_utf8_lossy(file.path.as_bytes()).contains(&*wanted));
        let files = files.take(SHOWN_FILES).map(|file| {
            json!({
                "path": String::from_utf8_lossy(file.path.as_bytes()),
                "period_seconds": seconds(plan.period(file.place.pages()[0])),
            })
        });
        let sending = json!({
            "state": "sending",
            "group": self.options.group.to_string(),
            "interface": *lock(&self.link.interface),
            "key": self.key,
            "encrypted": self.options.secret_file.is_some(),
            "directory_version": edition.version.0,
            "on_air": report.example(upcoming[0]).map(|(example, files)| json!({ "example": example, "files": files })),
            "upcoming": upcoming.iter().map(times).collect::<Vec<_>>(),
            "file_periods": files.collect::<Vec<_>>(),
        });
        for part in [sending, json!(report.summary)] {
            if let (Value::Object(status), Value::Object(part)) = (&mut status, part) {
                status.extend(part);
            }
        }
        status
    }
}
