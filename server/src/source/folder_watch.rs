//! Watching the site's folders one by one, so that `.git` and the like use up no watches.

use std::collections::HashSet;
use std::io::ErrorKind as IoErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use bdisk_daemon::runtime::lock;
use notify::event::{CreateKind, ModifyKind};
use notify::{
    Config, ErrorKind, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher,
};
use walkdir::WalkDir;

use super::folder::is_hidden;
use super::scan::MAX_ENTRIES;

/// What the thread that reads the events has noticed.
#[derive(Default)]
struct News {
    has_new_folders: bool,
    /// Folders whose watches have ended, or follow them to another name.
    gone: HashSet<PathBuf>,
    error: Option<notify::Error>,
}

pub(super) struct FolderWatch {
    root: PathBuf,
    /// The state folder, unless the site lies inside it.
    state: Option<PathBuf>,
    watcher: RecommendedWatcher,
    watched: Arc<Mutex<HashSet<PathBuf>>>,
    news: Arc<Mutex<News>>,
}

impl FolderWatch {
    /// `on_event` hears of changes to what could be on air, once [`FolderWatch::extend`] has been called.
    pub(super) fn new(
        root: &Path,
        state: &Path,
        on_event: impl Fn(Event) + Send + 'static,
    ) -> notify::Result<FolderWatch> {
        let state = (!root.starts_with(state)).then(|| state.to_owned());
        let news = Arc::new(Mutex::new(News {
            has_new_folders: true,
            ..News::default()
        }));
        let watched = Arc::<Mutex<HashSet<PathBuf>>>::default();
        let (shared, known, top, skipped) = (
            news.clone(),
            watched.clone(),
            root.to_owned(),
            state.clone(),
        );
        let handle = move |event: notify::Result<Event>| match event {
            Ok(event) => {
                let is_renamed = matches!(event.kind, EventKind::Modify(ModifyKind::Name(_)));
                let mut news = lock(&shared);
                if is_renamed || event.kind.is_remove() {
                    news.gone.extend(
                        event
                            .paths
                            .iter()
                            .filter(|&path| lock(&known).contains(path))
                            .cloned(),
                    );
                }
                news.has_new_folders |= event.need_rescan()
                    || event.kind == EventKind::Create(CreateKind::Folder)
                    || (is_renamed && event.paths.iter().any(|path| path.is_dir()));
                drop(news);
                if event.paths.is_empty()
                    || event
                        .paths
                        .iter()
                        .any(|path| counts(path, &top, skipped.as_deref()))
                {
                    on_event(event);
                }
            }
            Err(error) => lock(&shared).error = Some(error),
        };
        let config =
            Config::default().with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        Ok(FolderWatch {
            watcher: RecommendedWatcher::new(handle, config)?,
            root: root.into(),
            state,
            watched,
            news,
        })
    }

    /// Watches the folders that have appeared, and says whether there were any. With `is_thorough`
    /// it looks for them even if none was announced, as after a failure.
    pub(super) fn extend(&mut self, is_thorough: bool) -> notify::Result<bool> {
        let News {
            has_new_folders,
            gone,
            error,
        } = std::mem::take(&mut *lock(&self.news));
        let is_gone = |path: &PathBuf| path.ancestors().any(|folder| gone.contains(folder));
        if !gone.is_empty() {
            let ended: Vec<_> = lock(&self.watched).extract_if(is_gone).collect();
            // The watch of a folder that was removed has ended by itself.
            ended
                .iter()
                .for_each(|path| drop(self.watcher.unwatch(path)));
        }
        let mut has_grown = false;
        if has_new_folders || is_thorough || !gone.is_empty() {
            let folders = WalkDir::new(&self.root)
                .follow_links(true)
                .into_iter()
                .filter_entry(|entry| {
                    let leaves_site = || {
                        !entry
                            .path()
                            .canonicalize()
                            .is_ok_and(|real| real.starts_with(&self.root))
                    };
                    entry.file_type().is_dir()
                        && counts(entry.path(), &self.root, self.state.as_deref())
                        && (!entry.path_is_symlink() || leaves_site())
                });
            for folder in folders.flatten().take(MAX_ENTRIES) {
                if !lock(&self.watched).insert(folder.path().into()) {
                    continue;
                }
                if let Err(error) = self
                    .watcher
                    .watch(folder.path(), RecursiveMode::NonRecursive)
                {
                    lock(&self.watched).remove(folder.path());
                    match &error.kind {
                        // The scan skips these too.
                        ErrorKind::PathNotFound => continue,
                        ErrorKind::Io(cause) if cause.kind() == IoErrorKind::PermissionDenied => {
                            continue;
                        }
                        _ => return Err(error),
                    }
                }
                has_grown = true;
            }
        }
        error.map_or(Ok(has_grown), Err)
    }
}

fn counts(path: &Path, root: &Path, state: Option<&Path>) -> bool {
    let is_shown = path == root || !path.file_name().is_some_and(is_hidden);
    is_shown && state.is_none_or(|state| !path.starts_with(state))
}

/// The cause and its remedy, for the operator.
pub(super) fn explain(error: &notify::Error) -> String {
    let cause = match &error.kind {
        ErrorKind::MaxFilesWatch => {
            "no inotify watches are left; raise fs.inotify.max_user_watches".into()
        }
        ErrorKind::Io(cause) if cause.raw_os_error() == Some(nix::libc::EMFILE) => {
            "no inotify instances are left; raise fs.inotify.max_user_instances".into()
        }
        _ => error.to_string().escape_debug().to_string(),
    };
    format!(
        "cannot watch all of the site: {cause}. Meanwhile changes are found by --rescan and on SIGHUP"
    )
}
