//! What `/status.json` says.

use std::sync::Mutex;

use bdisk_daemon::log::LastingFault;
use bdisk_daemon::runtime::lock;
use bdisk_protocol::address::fold;
use bdisk_protocol::{PageNo, PublicKey};
use memchr::memmem;
use serde_json::{Value, json};

use crate::broadcast::Broadcast;
use crate::metrics::Metrics;
use crate::options::Options;

/// The status page's markup and script.
pub(crate) const PAGE: &str = include_str!("../web/status.html");
const SHOWN_FILES: usize = 50;
const SHOWN_AIRINGS: usize = 600;

/// What the threads report. None of them acts on it.
#[derive(Default)]
pub(crate) struct Status {
    pub(crate) metrics: Metrics,
    /// The one in use, once there is one.
    pub(crate) interface: Mutex<Option<String>>,
    pub(crate) link_fault: LastingFault,
    pub(crate) update_fault: Mutex<Option<String>>,
    pub(crate) watch_fault: LastingFault,
    /// Names the drives that are absent.
    source_fault: LastingFault,
}

impl Status {
    pub(crate) fn set_link_fault(&self, fault: Option<String>) {
        self.metrics.link_fault.set(fault.is_some().into());
        self.link_fault.set(fault);
    }

    /// Takes the number of absent drives and the `fault` that names them. Says whether that has changed.
    pub(crate) fn set_absent(&self, count: usize, fault: Option<String>) -> bool {
        let has_changed = self.source_fault.get() != fault;
        self.source_fault.set(fault);
        self.metrics.absent_drives.set(count as i64);
        has_changed
    }

    /// The `query` may narrow the list of files, as in `files=library/`, in any letter case.
    pub(crate) fn snapshot(
        &self,
        query: &str,
        broadcast: &Broadcast,
        options: &Options,
        key: PublicKey,
    ) -> Value {
        let mut status = json!({
            "state": "packing",
            "link_fault": self.link_fault.get(),
            "update_fault": *lock(&self.update_fault),
            "source_fault": self.source_fault.get(),
            "watch_fault": self.watch_fault.get(),
        });
        let Some((sender, report)) = lock(&broadcast.on_air).clone() else {
            return status;
        };
        let (edition, plan) = (&sender.edition, &sender.edition.plan);
        let seconds = |air: f64| air / edition.page_bytes_per_second();
        let upcoming: Vec<PageNo> = sender.upcoming().take(SHOWN_AIRINGS).collect();
        let times = |&page: &PageNo| {
            [f64::from(plan.airing(page).air_length()), plan.period(page)]
                .map(|air| seconds(air) as f32)
        };
        let wanted =
            url::form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "files");
        let wanted = fold(wanted.map(|(_, text)| text).unwrap_or_default().as_bytes());
        let files = report.by_period.iter().map(|&file| &plan.files[file]);
        let files =
            files.filter(|file| memmem::find(&fold(file.path.as_bytes()), &wanted).is_some());
        let files = files.take(SHOWN_FILES).map(|file| {
            json!({
                "path": String::from_utf8_lossy(file.path.as_bytes()),
                "period_seconds": seconds(plan.period(file.place.pages()[0])),
            })
        });
        let sending = json!({
            "state": "sending",
            "group": options.group.to_string(),
            "interface": *lock(&self.interface),
            "output": options.output.as_ref().map(|path| path.to_string_lossy()),
            "key": key.to_string(),
            "encrypted": options.secret_file.is_some(),
            "directory_version": edition.version.0,
            "last_update": Some(edition.handover.cost).filter(|cost| cost.cost_bytes > 0),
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
