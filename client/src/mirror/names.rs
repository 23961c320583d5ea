//! Names that the mirror's file system cannot hold, or cannot tell apart. Sticks are mostly FAT, exFAT or NTFS.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bdisk_protocol::SitePath;
use nix::libc;
use unicode_normalization::UnicodeNormalization;

use super::folder::Folder;

const REMEDY: &str = "put the mirror on a file system such as ext4";
/// The letters that FAT and its like allow in no name.
const FORBIDDEN: &str = "\"*:<>?\\|";

/// How the file system compares names.
pub(super) enum Spellings {
    /// No file has been written since the folder was last looked at.
    Unknown,
    /// Names that differ in any byte are different files.
    Exact,
    /// Case is ignored. The map has the file that was last written under each folded name.
    Folded(HashMap<String, SitePath>),
}

/// A form of `path` that is equal for all names that a file system which ignores case may take for
/// one. FAT also drops the dots at a name's end.
fn fold(path: &SitePath) -> String {
    let name = String::from_utf8_lossy(path.as_bytes());
    let segments: Vec<&str> = name
        .split('/')
        .map(|segment| segment.trim_end_matches('.'))
        .collect();
    segments.join("/").to_uppercase().nfc().collect()
}

impl Spellings {
    /// Fails if putting a file at `path` would overwrite another of the `written` files.
    pub(super) fn claim<T>(
        &mut self,
        path: &SitePath,
        folder: &Folder,
        written: &BTreeMap<SitePath, T>,
    ) -> io::Result<()> {
        if matches!(self, Spellings::Unknown) {
            *self = if folder.ignores_case() {
                Spellings::Folded(
                    written
                        .keys()
                        .map(|path| (fold(path), path.clone()))
                        .collect(),
                )
            } else {
                Spellings::Exact
            };
        }
        let Spellings::Folded(owners) = self else {
            return Ok(());
        };
        let folded = fold(path);
        // File systems differ in what they fold, so this one is asked whether the name is taken.
        if let Some(owner) = owners.get(&folded)
            && !written.contains_key(path)
            && written.contains_key(owner)
            && folder.stamp(path).is_some()
        {
            return Err(io::Error::other(format!(
                "the mirror's file system cannot tell this name from {owner}; {REMEDY}"
            )));
        }
        owners.insert(folded, path.clone());
        Ok(())
    }
}

/// Gives each of `paths` that opens only because the file system takes it for another of them.
///
/// If `a` and `A` have equal bytes, a hash finds both in one file. Only the folder's listing tells which is there.
pub(super) fn aliases<'a>(
    paths: impl Iterator<Item = &'a SitePath>,
    folder: &Folder,
) -> Vec<SitePath> {
    let mut folded: Vec<_> = paths.map(|path| (fold(path), path)).collect();
    folded.sort_unstable();
    let mut listings = Listings::default();
    let mut aliases = Vec::new();
    for alike in folded.chunk_by(|a, b| a.0 == b.0) {
        if alike.len() == 1 {
            continue;
        }
        let mut unlisted: Vec<SitePath> = alike.iter().map(|&(_, path)| path.clone()).collect();
        unlisted.retain(|path| !listings.spell_exactly(&folder.path, path));
        // A third name may have given a folder on the way its spelling. The file still belongs to one of them.
        if unlisted.len() == alike.len() {
            unlisted.pop();
        }
        aliases.append(&mut unlisted);
    }
    aliases
}

/// The names in each folder that has been read, so that a folder of many files is read only once.
#[derive(Default)]
struct Listings(HashMap<PathBuf, HashSet<OsString>>);

impl Listings {
    /// Whether every name on the way from `root` to `path` is listed in just that spelling.
    fn spell_exactly(&mut self, root: &Path, path: &SitePath) -> bool {
        let mut folder = root.to_owned();
        for name in Path::new(OsStr::from_bytes(path.as_bytes())) {
            let names = self.0.entry(folder.clone()).or_insert_with(|| {
                let entries = folder.read_dir().into_iter().flatten().flatten();
                entries.map(|entry| entry.file_name()).collect()
            });
            if !names.contains(name) {
                return false;
            }
            folder.push(name);
        }
        true
    }
}

/// Explains an `error` from putting a file at `path`, if the name has caused it. Some drivers say only "No such file".
pub(super) fn blame(error: io::Error, path: &SitePath, spellings: &Spellings) -> io::Error {
    let is_refusal = matches!(
        error.raw_os_error(),
        Some(libc::ENOENT | libc::EINVAL | libc::EILSEQ)
    );
    let is_forbidden = |letter: &char| FORBIDDEN.contains(*letter) || letter.is_ascii_control();
    let is_in_the_way = matches!(
        error.kind(),
        ErrorKind::NotADirectory | ErrorKind::IsADirectory
    );
    let cause = match str::from_utf8(path.as_bytes()).map(|name| name.chars().find(is_forbidden)) {
        Ok(Some(letter)) if is_refusal => format!("allows no {letter:?} in a name"),
        Err(_) if is_refusal => "allows only names in Unicode".into(),
        _ if is_refusal && error.kind() != ErrorKind::NotFound => "refuses this name".into(),
        _ if is_in_the_way && matches!(spellings, Spellings::Folded(_)) => {
            format!("ignores case, and may take a file and a folder for one ({error})")
        }
        _ => return error,
    };
    io::Error::other(format!("the mirror's file system {cause}; {REMEDY}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_name_is_blamed_on_the_file_system_and_a_full_disk_is_not() {
        let blamed = |code, name: &[u8]| {
            let path = SitePath::new(name).unwrap();
            blame(io::Error::from_raw_os_error(code), &path, &Spellings::Exact).to_string()
        };
        assert!(blamed(libc::ENOENT, b"at 10:30.txt").contains("file system allows no ':'"));
        assert!(blamed(libc::EINVAL, b"why?/a.txt").contains("file system allows no '?'"));
        assert!(blamed(libc::EILSEQ, b"caf\xe9").contains("only names in Unicode"));
        assert!(blamed(libc::ENOSPC, b"why?").starts_with("No space"));
        assert!(blamed(libc::ENOENT, b"plain").starts_with("No such file"));
    }

    #[test]
    fn one_file_counts_for_one_of_the_names_that_open_it() {
        let top = tempfile::tempdir().unwrap();
        let folder = Folder::open(&top.path().join("mirror"), top.path()).unwrap();
        std::fs::create_dir(folder.path.join("Wiki")).unwrap();
        for name in ["A", "b", "B", "Wiki/c", "Wiki/d", "Wiki/e"] {
            std::fs::write(folder.path.join(name), "equal").unwrap();
        }
        let names = "A a B b Wiki/c wiki/c wiki/D wiki/d wiki/e".split(' ');
        let opened: Vec<_> = names.map(|name| SitePath::new(name).unwrap()).collect();
        let aliases = aliases(opened.iter(), &folder);
        let aliases: Vec<_> = aliases.iter().map(ToString::to_string).collect();
        assert_eq!(aliases, ["a", "wiki/c", "wiki/D"]);
    }
}
