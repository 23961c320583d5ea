//! Making a page from patches.

use std::collections::HashMap;

use bdisk_protocol::page::Page;
use bdisk_protocol::patch::Base;
use bdisk_protocol::{Compression, ObjectRef, Tag};
use tracing::warn;

use super::{Client, Job, MirrorJob};
use crate::metrics::reason_of;
use crate::receiver::{Rebuild, Rejected};
use crate::store::QUICK;

impl Client {
    pub(super) fn rebuild(&self, rebuild: &Rebuild) -> Vec<Job> {
        let mut jobs = Vec::new();
        if let Some(made) = self.apply(rebuild) {
            let patches_len = rebuild.steps.iter().map(|step| step.size()).sum();
            self.metrics.on_patched(rebuild.page, patches_len);
            jobs = self.add_patched(rebuild.page, &made);
        }
        // `add_patched` has told the receiver of any copy that it stored.
        jobs.extend(self.jobs_after(|receiver| receiver.handle_rebuilt(rebuild, false)));
        jobs
    }

    /// Gives a page that patches have `made` to the cache and the mirror, if they want it.
    /// The caller has checked its content against the directory.
    pub(crate) fn add_patched(&self, page: ObjectRef, made: &Page) -> Vec<Job> {
        let mut jobs = Vec::new();
        if self.with(|receiver| receiver.cache.take_for_mirror(page))
            && let Ok(bytes) = made.repack(Compression::None)
        {
            jobs.push(Job::Mirror(MirrorJob::Page(page, bytes.into())));
        }
        if self.with(|receiver| receiver.cache.would_keep_patched(page))
            && let Ok(copy) = made.repack(QUICK)
        {
            match self.store.write_copy(page, &copy, self.durability(page)) {
                Ok(()) => {
                    let content = Some(made.content_id());
                    jobs.extend(self.jobs_after(|receiver| receiver.add_page(page, content)));
                }
                Err(error) => self.report(Err(self.cannot_write(error))),
            }
        }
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

    pub(crate) fn read_base(&self, tag: Tag) -> Option<Base> {
        let held = self.with(|receiver| Some(receiver.cache.table.get(tag)?.page));
        let page = held.and_then(|page| Page::unpack(self.read_page(page).ok()??).ok());
        page.map(|page| Base::of(&page))
            .or_else(|| self.store.read_base(tag))
    }
}
