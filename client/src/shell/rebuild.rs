//! Making a page from patches.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use bdisk_daemon::runtime::lock;
use bdisk_protocol::page::Page;
use bdisk_protocol::patch::Base;
use bdisk_protocol::{Compression, ObjectRef, Tag};
use bdisk_receiver::{LocalCopy, Rebuild, Rejected};
use tracing::warn;

use super::{Client, Job, MirrorNews};
use crate::metrics::reason_of;
use crate::store::COPY_COMPRESSION;

/// Why patches did not give their page. It then comes whole.
enum Failure {
    /// A base was damaged on disk, or has gone.
    NoBase,
    /// A patch could not be applied, or made something else than the directory says.
    Misfit,
}

impl Client {
    pub(super) fn rebuild(&self, rebuild: &Rebuild) -> Vec<Job> {
        let mut jobs = Vec::new();
        match self.apply_chain(rebuild) {
            Ok(made) => {
                let patches_len = rebuild.steps.iter().map(|step| step.size()).sum();
                self.metrics.on_patched(rebuild.page, patches_len);
                jobs.extend(self.add_patched(rebuild.page, &made));
            }
            Err(Failure::Misfit) => self.report_misfit(rebuild.page),
            Err(Failure::NoBase) => {}
        }
        self.with(|receiver| receiver.handle_rebuilt(rebuild, false));
        jobs.extend(self.take_jobs());
        jobs
    }

    /// Gives a page that patches have `made` to the receiver, and to the mirror by the job that this returns.
    /// The caller has checked its content against the directory.
    pub(crate) fn add_patched(&self, page: ObjectRef, made: &Page) -> Option<Job> {
        // Compressing takes time, so it is done only if the copy is likely to be kept.
        if self.with(|receiver| receiver.wants_patched(page))
            && let Ok(bytes) = made.repack(COPY_COMPRESSION)
        {
            let copy = LocalCopy {
                content: made.content_id(),
                len: bytes.len() as u32,
            };
            if self.with(|receiver| receiver.begin_copy(page, copy)) {
                let written = self.write_copy(page, copy, &bytes);
                self.report(written.map_err(|error| self.cannot_write(error)));
            }
        }
        if !self.with(|receiver| receiver.take_for_mirror(page)) {
            return None;
        }
        let bytes = made.repack(Compression::None).ok()?;
        Some(Job::Mirror(MirrorNews::Page(page, bytes.into())))
    }

    /// The page on disk with this tag, in the form that patches refer to.
    pub(crate) fn read_base(&self, tag: Tag) -> Option<Base> {
        let page = self.with(|receiver| receiver.page_on_disk(tag))?;
        let bytes = self.read_page(page).ok()??;
        Some(Base::of(&Page::unpack(bytes).ok()?))
    }

    fn apply_chain(&self, rebuild: &Rebuild) -> Result<Page, Failure> {
        let mut bases: HashMap<Tag, Base> = HashMap::new();
        for (index, step) in rebuild.steps.iter().enumerate() {
            for tag in step.bases() {
                if let Entry::Vacant(place) = bases.entry(tag) {
                    place.insert(self.read_base(tag).ok_or(Failure::NoBase)?);
                }
            }
            let inputs: Vec<&Base> = step.bases().map(|tag| &bases[&tag]).collect();
            let made = step.apply(&inputs).map_err(|_| Failure::Misfit)?;
            let later = &rebuild.steps[index + 1..];
            if later.is_empty() && made.content_id() == rebuild.content {
                return Ok(made);
            }
            // Only what later steps refer to stays in memory.
            bases.insert(step.target(), Base::of(&made));
            bases.retain(|&tag, _| {
                later
                    .iter()
                    .any(|step| step.bases().any(|base| base == tag))
            });
        }
        Err(Failure::Misfit)
    }

    fn report_misfit(&self, page: ObjectRef) {
        let reason = reason_of(&Rejected::Hash);
        self.metrics.packets_rejected[reason].inc();
        if lock(&self.locked).rejection_warnings[reason].allows() {
            warn!(
                "the patch for page {} does not fit what is held; waiting for the page itself",
                page.id
            );
        }
    }
}
