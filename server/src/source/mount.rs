//! A folder or an archive, and where in the site it appears.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bdisk_daemon::exit::WrongCall;
use bdisk_protocol::address::{spelling, url_path};

#[derive(Clone, Debug)]
pub(crate) struct Mount {
    /// Empty, or a path with a slash at its end and none at its start.
    pub(crate) prefix: Vec<u8>,
    pub(crate) source: PathBuf,
}

impl Mount {
    /// Fails if there is nothing to read.
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        let found = match self.source.is_dir() {
            true => std::fs::read_dir(&self.source).map(drop),
            false => super::archive::Parts::find(&self.source).map(drop),
        };
        Ok(found.map_err(|error| WrongCall(format!("cannot read {self}: {error}")))?)
    }

    /// The same however its source is spelt.
    pub(crate) fn identity(&self) -> Vec<u8> {
        let source = self
            .source
            .canonicalize()
            .or_else(|_| std::path::absolute(&self.source));
        [
            &self.prefix,
            source.unwrap_or_default().as_os_str().as_bytes(),
        ]
        .join(&0)
    }

    pub(crate) fn root(source: &Path) -> Mount {
        Mount {
            prefix: Vec::new(),
            source: source.into(),
        }
    }

    /// Reads `/PREFIX=SOURCE`.
    pub(crate) fn parse(text: OsString) -> Result<Mount, &'static str> {
        let text = text.as_bytes();
        let equals = memchr::memchr(b'=', text).filter(|equals| equals + 1 < text.len());
        let equals = equals.ok_or("write /PREFIX=SOURCE, such as /wiki=wikipedia.zim")?;
        let prefix = text[..equals].strip_prefix(b"/").unwrap_or(&text[..equals]);
        let mut mount = Mount::root(Path::new(OsStr::from_bytes(&text[equals + 1..])));
        match prefix.strip_suffix(b"/").unwrap_or(prefix) {
            b"" => {}
            prefix if spelling::is_plain(prefix) => mount.prefix = [prefix, b"/"].concat(),
            _ => {
                return Err(
                    "no part of the prefix may be empty, . or .., or start with % or .bdisk",
                );
            }
        }
        Ok(mount)
    }
}

/// As on the command line.
impl fmt::Display for Mount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.prefix.split_last() {
            None => write!(f, "--pages {}", self.source.display()),
            Some((_, prefix)) => {
                write!(f, "--mount {}={}", url_path(prefix), self.source.display())
            }
        }
    }
}
