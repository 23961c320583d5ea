//! Making a page from patches.

use std::collections::HashMap;

use bdisk_protocol::page::Page;
use bdisk_protocol::patch::Base;
use bdisk_protocol::{Compression, Tag};
use tracing::warn;

use super::{Client, Job, MirrorJob};
use crate::metrics::reason_of;
use crate::receiver::{Rebuild, Rejected};
use crate::store::QUICK;

impl Client {
    pub(super) fn rebuild(&self, rebuild: &Rebuild) -> Vec<Job> {
        let (page, made) = (rebuild.page, self.apply(rebuild));
        let is_stored = made.as_ref().is_some_and(|made| {
            let write = || self.store.write_copy(page, &made.repack(QUICK).ok()?).ok();
            self.with(|receiver| receiver.keeps_rebuilt(rebuild)) && write().is_some()
        });
        let is_for_mirror =
            made.is_some() && self.with(|receiver| receiver.cache.take_for_mirror(page));
        if is_stored || is_for_mirror {
            self.metrics.on_patched(page, &rebuild.steps);
        }
        let for_mirror = made
            .filter(|_| is_for_mirror)
            .and_then(|made| made.repack(Compression::None).ok());
        let mut jobs: Vec<_> = for_mirror
            .map(|bytes| Job::Mirror(MirrorJob::Page(page, bytes.into())))
            .into_iter()
            .collect();
        jobs.extend(self.jobs_after(|receiver| receiver.handle_rebuilt(rebuild, is_stored)));
        jobs
    }

    /// The page, if it is what the directory says.
    fn apply(&self, rebuild: &Rebuild) -> Option<Page> {
        let (mut bases, mut made) = (HashMap::new(), None);
        for (index, step) in rebuild.steps.iter().enumerate() {
            for tag in step.bases() {
                if let std::collections::hash_map::Entry::Vacant(place) = bases.entry(tag) {
                    place.insert(self.read_base(tag)?);
                }
            }
            made = step
                .apply(&step.bases().map(|tag| &bases[&tag]).collect::<Vec<_>>())
                .ok();
            let Some(page) = &made else { break };
            let later = &rebuild.steps[index + 1..];
            bases.extend((!later.is_empty()).then(|| (step.target(), Base::of(page))));
            bases.retain(|&tag, _| {
                later
                    .iter()
                    .any(|step| step.bases().any(|base| base == tag))
            });
        }
        let made = made.filter(|made| made.content_id() == rebuild.content);
        if made.is_none() {
            self.metrics.packets_rejected[reason_of(&Rejected::Hash)].inc();
            if bdisk_daemon::runtime::lock(&self.locked).rejections[reason_of(&Rejected::Hash)]
                .allows()
            {
                warn!(
                    "the patch for page {} does not fit what is held; waiting for the page itself",
                    rebuild.page.id
                );
            }
        }
        made
    }

    fn read_base(&self, tag: Tag) -> Option<Base> {
        let held = self.with(|receiver| Some(receiver.cache.table.get(tag)?.page));
        let page = held.and_then(|page| Page::unpack(self.read_page(page).ok()??).ok());
        page.map(|page| Base::of(&page))
            .or_else(|| self.store.read_base(tag))
    }
}
