//! A folder that stands for a file system, and what would be left of it after a cut.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

type Inode = u64;
type Names = BTreeMap<OsString, Inode>;

/// How much of what was not synced a cut loses. A file system may do any of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Loss {
    /// Only the process is killed.
    Nothing,
    /// Names and lengths have reached the disk, and zeros stand for the content.
    Content,
    /// Removals have reached the disk, and nothing else.
    AllButRemovals,
    Everything,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Node {
    Folder,
    File(Vec<u8>),
}

/// The files and folders that a cut leaves.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Image(BTreeMap<PathBuf, Node>);

impl Image {
    /// Makes `root` hold just this.
    pub(super) fn restore(&self, root: &Path) {
        fs::remove_dir_all(root).unwrap();
        for (path, node) in &self.0 {
            match node {
                Node::Folder => fs::create_dir(root.join(path)).unwrap(),
                Node::File(content) => fs::write(root.join(path), content).unwrap(),
            }
        }
    }
}

pub(super) struct Disk {
    pub(super) root: PathBuf,
    root_inode: Inode,
    /// Everything that was ever seen stays open, so that no inode's number is used again.
    open: HashMap<Inode, File>,
    /// The names in each folder, as the program sees them.
    names: HashMap<Inode, Names>,
    synced_names: HashMap<Inode, Names>,
    synced_contents: HashMap<Inode, Vec<u8>>,
}

impl Disk {
    /// What `root` holds now counts as synced.
    pub(super) fn new(root: &Path) -> Disk {
        let mut disk = Disk {
            root: root.canonicalize().unwrap(),
            root_inode: root.metadata().unwrap().ino(),
            open: HashMap::new(),
            names: HashMap::new(),
            synced_names: HashMap::new(),
            synced_contents: HashMap::new(),
        };
        disk.look();
        disk.sync_all();
        disk
    }

    /// Takes in what the program has done since the last look.
    pub(super) fn look(&mut self) {
        self.names.clear();
        self.look_at(&self.root.clone());
    }

    /// Another thread may remove `path` at any moment.
    fn look_at(&mut self, path: &Path) -> Option<Inode> {
        let file = File::open(path).ok()?;
        let about = file.metadata().unwrap();
        self.open.entry(about.ino()).or_insert(file);
        if about.is_dir() {
            let mut names = Names::new();
            for entry in fs::read_dir(path).ok()?.flatten() {
                if let Some(inode) = self.look_at(&entry.path()) {
                    names.insert(entry.file_name(), inode);
                }
            }
            self.names.insert(about.ino(), names);
        }
        Some(about.ino())
    }

    /// Syncing a file keeps its content. Only syncing its folder keeps its name.
    pub(super) fn sync(&mut self, inode: Inode) {
        if let Some(names) = self.names.get(&inode) {
            self.synced_names.insert(inode, names.clone());
        } else if self.open.contains_key(&inode) && !self.is_folder(inode) {
            self.synced_contents.insert(inode, self.content(inode));
        }
    }

    pub(super) fn sync_all(&mut self) {
        for inode in self.open.keys().copied().collect::<Vec<_>>() {
            self.sync(inode);
        }
    }

    pub(super) fn image(&self, loss: Loss) -> Image {
        let mut image = Image::default();
        self.add(&mut image, PathBuf::new(), self.root_inode, loss);
        image
    }

    fn add(&self, image: &mut Image, path: PathBuf, inode: Inode, loss: Loss) {
        if self.is_folder(inode) {
            for (name, inner) in self.names_after(inode, loss) {
                self.add(image, path.join(name), inner, loss);
            }
            image.0.insert(path, Node::Folder);
        } else {
            image
                .0
                .insert(path, Node::File(self.content_after(inode, loss)));
        }
    }

    fn names_after(&self, folder: Inode, loss: Loss) -> Names {
        let seen = self.names.get(&folder).cloned().unwrap_or_default();
        let mut synced = self.synced_names.get(&folder).cloned().unwrap_or_default();
        match loss {
            Loss::Nothing | Loss::Content => seen,
            Loss::Everything => synced,
            Loss::AllButRemovals => {
                // A rename is one step, so it removes neither what it moves nor what it replaces.
                let is_linked = |inode| self.open[&inode].metadata().unwrap().nlink() > 0;
                synced.retain(|name, inode| seen.contains_key(name) || is_linked(*inode));
                synced
            }
        }
    }

    fn content_after(&self, file: Inode, loss: Loss) -> Vec<u8> {
        let mut synced = self.synced_contents.get(&file).cloned().unwrap_or_default();
        match loss {
            Loss::Nothing => self.content(file),
            Loss::Content => {
                synced.resize(self.content(file).len(), 0);
                synced
            }
            Loss::AllButRemovals | Loss::Everything => synced,
        }
    }

    fn is_folder(&self, inode: Inode) -> bool {
        self.open[&inode].metadata().unwrap().is_dir()
    }

    fn content(&self, inode: Inode) -> Vec<u8> {
        let file = &self.open[&inode];
        let mut content = vec![0; file.metadata().unwrap().len() as usize];
        let len = file.read_at(&mut content, 0).unwrap();
        content.truncate(len);
        content
    }
}
