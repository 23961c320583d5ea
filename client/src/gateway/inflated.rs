//! The pages last served, kept inflated.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bdisk_protocol::ObjectRef;
use bdisk_protocol::page::Page;

use super::file::Fault;
use crate::library::Library;

const MEMORY_LEN: usize = 8 << 20;
const MOST_PAGES: usize = 128;

pub(super) struct InflatedPages {
    library: Arc<Library>,
    /// The most recent first.
    recent: Mutex<VecDeque<(ObjectRef, Arc<Page>)>>,
}

impl InflatedPages {
    pub(super) fn new(library: Arc<Library>) -> InflatedPages {
        InflatedPages {
            library,
            recent: Mutex::default(),
        }
    }

    /// Lends a page to `read`. No page outlives the call, so waiting responses hold none.
    pub(super) async fn read<T: Send + 'static>(
        self: Arc<Self>,
        page: ObjectRef,
        read: impl FnOnce(&Page) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        if let Some(inflated) = self.get(page) {
            return read(&inflated);
        }
        let reading = tokio::task::spawn_blocking(move || {
            read(&*self.get(page).map_or_else(|| self.load(page), Ok)?)
        });
        reading.await.map_err(|error| Fault::Disk(error.into()))?
    }

    fn get(&self, page: ObjectRef) -> Option<Arc<Page>> {
        let mut recent = self.recent();
        let index = recent.iter().position(|&(known, _)| known == page)?;
        let entry = recent.remove(index)?;
        recent.push_front(entry.clone());
        Some(entry.1)
    }

    fn load(&self, page: ObjectRef) -> Result<Arc<Page>, Fault> {
        let inflated = Arc::new(Page::unpack(
            &self.library.read_page(page)?.ok_or(Fault::Lost)?,
        )?);
        let mut recent = self.recent();
        recent.push_front((page, inflated.clone()));
        let mut memory = 0;
        let fitting = recent.iter().take(MOST_PAGES).take_while(|(_, page)| {
            memory += page.memory();
            memory <= MEMORY_LEN
        });
        let kept = fitting.count().max(1);
        recent.truncate(kept);
        Ok(inflated)
    }

    fn recent(&self) -> MutexGuard<'_, VecDeque<(ObjectRef, Arc<Page>)>> {
        self.recent.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
