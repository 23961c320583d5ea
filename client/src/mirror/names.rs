//! Names that the mirror's file system cannot hold, or cannot tell apart. Sticks are mostly FAT, exFAT or NTFS.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};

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
}
