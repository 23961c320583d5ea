//! The disk below the client, which can fill up, and can lose what was not synced.
//!
//! This program defines the C library's functions for writing and syncing, so the product needs no hook. The inline
//! client does its IO on the caller's thread, so each thread has a disk of its own. A system call that bypasses the
//! C library, as `rustix` makes them, goes unseen.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::c_int;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rand::RngExt;
use rand::rngs::ChaCha8Rng;

use crate::world::files_below;

thread_local! {
    static DISK: RefCell<Option<Disk>> = const { RefCell::new(None) };
}

struct Disk {
    /// Files outside these folders are left alone.
    folders: Vec<PathBuf>,
    /// How many more bytes can be written, if that is limited.
    room: Option<usize>,
    /// For each inode that was written since its last sync, how many bytes at its start are safe.
    unsynced: HashMap<u64, u64>,
    /// The descriptors of files that had no name when they were written.
    nameless: Vec<c_int>,
}

fn link_to(descriptor: c_int) -> String {
    format!("/proc/self/fd/{descriptor}")
}

impl Disk {
    /// `None` unless the descriptor is open on a file or folder of this disk.
    fn file(&self, descriptor: c_int) -> Option<Metadata> {
        let path = fs::read_link(link_to(descriptor)).ok()?;
        if !self.folders.iter().any(|folder| path.starts_with(folder)) {
            return None;
        }
        fs::metadata(link_to(descriptor)).ok()
    }

    /// Says whether there is room for the write. With no `offset`, it goes to the end of the file.
    fn admits(&mut self, descriptor: c_int, len: usize, offset: Option<u64>) -> bool {
        let Some(file) = self.file(descriptor) else {
            return true;
        };
        if let Some(room) = &mut self.room {
            let fits = len <= *room;
            *room = room.saturating_sub(len);
            if !fits {
                return false;
            }
        }
        let safe_len = self.unsynced.entry(file.ino()).or_insert(file.len());
        *safe_len = offset.unwrap_or(file.len()).min(*safe_len);
        if file.nlink() == 0 && !self.nameless.contains(&descriptor) {
            self.nameless.push(descriptor);
        }
        true
    }

    fn sync_file(&mut self, descriptor: c_int) {
        if let Some(file) = self.file(descriptor) {
            self.unsynced.remove(&file.ino());
        }
    }

    fn sync_all(&mut self, descriptor: c_int) {
        if self.file(descriptor).is_some() {
            self.unsynced.clear();
        }
    }
}

/// `None` on a thread with no disk, and for the IO that the model itself does.
fn with_disk<T>(act: impl FnOnce(&mut Disk) -> T) -> Option<T> {
    let borrow = |disk: &RefCell<Option<Disk>>| disk.try_borrow_mut().ok()?.as_mut().map(act);
    DISK.try_with(borrow).ok().flatten()
}

/// Gives this thread a new disk, which holds these folders.
pub(crate) fn attach(folders: Vec<PathBuf>) {
    DISK.set(Some(Disk {
        folders,
        room: None,
        unsynced: HashMap::new(),
        nameless: Vec::new(),
    }));
}

/// Limits how many more bytes can be written, or lifts the limit.
pub(crate) fn set_room(room: Option<usize>) {
    with_disk(|disk| disk.room = room);
}

/// Runs the test's own IO, which needs no room and outlasts a power cut.
pub(crate) fn unseen<T>(act: impl FnOnce() -> T) -> T {
    with_disk(|_| act()).expect("this thread has a disk")
}

/// The total length of the open files that have no name.
pub(crate) fn nameless_len() -> u64 {
    let total = with_disk(|disk| {
        let files = disk
            .nameless
            .iter()
            .filter_map(|&descriptor| disk.file(descriptor));
        files
            .filter(|file| file.nlink() == 0)
            .map(|file| file.len())
            .sum()
    });
    total.unwrap_or(0)
}

/// Spoils most of the files that were written since their last sync, and gives the paths of those it spoilt.
pub(crate) fn cut_power(rng: &mut ChaCha8Rng) -> Vec<PathBuf> {
    let spoilt = with_disk(|disk| {
        let mut spoilt = Vec::new();
        for path in disk.folders.iter().flat_map(|folder| files_below(folder)) {
            let inode = path.metadata().unwrap().ino();
            if let Some(&safe_len) = disk.unsynced.get(&inode)
                && rng.random_bool(0.75)
            {
                spoil(&path, safe_len, rng);
                spoilt.push(path);
            }
        }
        disk.unsynced.clear();
        spoilt
    });
    spoilt.unwrap_or_default()
}

/// Loses what follows the first `safe_len` bytes, in one of the ways that file systems do.
fn spoil(path: &Path, safe_len: u64, rng: &mut ChaCha8Rng) {
    let file = File::options().write(true).open(path).unwrap();
    let before = file.metadata().unwrap();
    let len = before.len();
    let safe_len = safe_len.min(len);
    match rng.random_range(0..3) {
        0 if safe_len == 0 => fs::remove_file(path).unwrap(),
        0 | 1 => file.set_len(rng.random_range(safe_len..=len)).unwrap(),
        _ => {
            // The length reached the disk and the content did not, so it reads as zeros.
            file.set_len(safe_len).unwrap();
            file.set_len(len).unwrap();
            file.set_modified(before.modified().unwrap()).unwrap();
        }
    }
}

/// Only unsafe code can take the place of a C function, and make the system call that it stands for.
/// Each function passes its caller's arguments on unchanged, so it is as safe as the one that it replaces.
#[allow(unsafe_code)]
mod system_calls {
    use std::ffi::{c_int, c_void};

    use nix::errno::Errno;
    use nix::libc;

    use super::with_disk;

    /// Sets `errno` if the disk has no room for the write.
    fn is_refused(descriptor: c_int, len: usize, offset: Option<u64>) -> bool {
        let is_refused = with_disk(|disk| disk.admits(descriptor, len, offset)) == Some(false);
        if is_refused {
            Errno::ENOSPC.set();
        }
        is_refused
    }

    #[unsafe(no_mangle)]
    unsafe extern "C" fn write(descriptor: c_int, bytes: *const c_void, len: usize) -> isize {
        if is_refused(descriptor, len, None) {
            return -1;
        }
        unsafe { libc::syscall(libc::SYS_write, descriptor, bytes, len) as isize }
    }

    #[unsafe(no_mangle)]
    unsafe extern "C" fn pwrite64(
        descriptor: c_int,
        bytes: *const c_void,
        len: usize,
        offset: i64,
    ) -> isize {
        if is_refused(descriptor, len, Some(offset as u64)) {
            return -1;
        }
        unsafe { libc::syscall(libc::SYS_pwrite64, descriptor, bytes, len, offset) as isize }
    }

    #[unsafe(no_mangle)]
    extern "C" fn fsync(descriptor: c_int) -> c_int {
        with_disk(|disk| disk.sync_file(descriptor));
        unsafe { libc::syscall(libc::SYS_fsync, descriptor) as c_int }
    }

    #[unsafe(no_mangle)]
    extern "C" fn fdatasync(descriptor: c_int) -> c_int {
        with_disk(|disk| disk.sync_file(descriptor));
        unsafe { libc::syscall(libc::SYS_fdatasync, descriptor) as c_int }
    }

    #[unsafe(no_mangle)]
    extern "C" fn syncfs(descriptor: c_int) -> c_int {
        with_disk(|disk| disk.sync_all(descriptor));
        unsafe { libc::syscall(libc::SYS_syncfs, descriptor) as c_int }
    }
}

#[test]
fn the_disk_refuses_writes_when_full_and_loses_only_what_was_not_synced() {
    use rand::SeedableRng;

    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap();
    attach(vec![root.clone()]);
    for number in 0..20 {
        fs::write(root.join("draft"), "content").unwrap();
        if number % 2 == 0 {
            File::open(root.join("draft")).unwrap().sync_data().unwrap();
        }
        fs::rename(
            root.join("draft"),
            root.join(format!("{}-{number}", number % 2)),
        )
        .unwrap();
    }
    let spoilt = cut_power(&mut ChaCha8Rng::seed_from_u64(1));
    let was_unsynced = |path: &PathBuf| path.file_name().unwrap().as_encoded_bytes()[0] == b'1';
    assert!(
        !spoilt.is_empty() && spoilt.iter().all(was_unsynced),
        "{spoilt:?}"
    );

    set_room(Some(3));
    let error = fs::write(root.join("more"), "content").unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
}
