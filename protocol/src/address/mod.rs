//! Which file an address means. The gateway and the server ask the same [`resolve`].

mod resolve;
mod rule;
pub mod spelling;

use unicode_normalization::UnicodeNormalization;

pub use crate::path::url_path;
use crate::path::{INDEX, decoded_path};
use crate::{BadTarget, SitePath};
pub use resolve::{Held, Names, Resolved, Unknown, follow, resolve};
pub use rule::Rule;

/// What a request or a link asks for, on the site's own host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    file: SitePath,
    is_folder: bool,
    /// As it was written, without the `?`.
    query: Option<Vec<u8>>,
    /// The [`spelling`] of its path, if that is no plain name.
    spelt: Option<SitePath>,
}

/// `decoded` is the path of `target`. An escaped slash at its start belongs to the key.
fn spelt(target: &[u8], decoded: &[u8]) -> Result<Option<SitePath>, BadTarget> {
    let key = &decoded[usize::from(target.starts_with(b"/"))..];
    (!spelling::is_plain(key))
        .then(|| spelling::spell(key))
        .transpose()
}

impl Address {
    /// Reads a request's target, as [`SitePath::from_target`] does, and keeps its query.
    pub fn parse(target: &[u8]) -> Result<Address, BadTarget> {
        let decoded = decoded_path(target)?;
        let (file, is_folder) = SitePath::from_decoded(&decoded)?;
        let unmarked = target
            .split(|&byte| byte == b'#')
            .next()
            .unwrap_or_default();
        let query = unmarked
            .splitn(2, |&byte| byte == b'?')
            .nth(1)
            .map(Vec::from);
        Ok(Address {
            file,
            is_folder,
            query,
            spelt: spelt(target, &decoded).ok().flatten(),
        })
    }

    /// The same for a site with archives' keys, where a path may also climb above the root.
    pub fn parse_key(target: &[u8]) -> Result<Address, BadTarget> {
        match Address::parse(target) {
            Err(fault @ BadTarget::AboveRoot) => {
                Ok(spelt(target, &decoded_path(target)?)?.ok_or(fault)?.into())
            }
            parsed => parsed,
        }
    }

    /// The name of its file, if it is an archive's key.
    pub fn spelt(&self) -> &SitePath {
        self.spelt.as_ref().unwrap_or(&self.file)
    }

    /// The file that it names exactly.
    pub fn file(&self) -> &SitePath {
        &self.file
    }

    /// The decoded path without its first slash. A folder's ends with a slash, or is empty.
    pub fn name(&self) -> &[u8] {
        let name = self.file.as_bytes();
        &name[..name.len() - usize::from(self.is_folder) * INDEX.len()]
    }

    /// Where to send a request that has left out a folder's last slash.
    pub fn with_slash(&self) -> String {
        format!("{}/{}", self.file.to_url_path(), self.query_text())
    }

    /// With its `?`, or empty.
    fn query_text(&self) -> String {
        let text = self.query.as_deref().map(String::from_utf8_lossy);
        text.map_or(String::new(), |query| format!("?{query}"))
    }
}

impl From<SitePath> for Address {
    fn from(file: SitePath) -> Address {
        Address {
            file,
            is_folder: false,
            query: None,
            spelt: None,
        }
    }
}

/// How a site's addresses differ from the names of its files. The server works it out, and airs it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Addressing {
    /// The sub-path that the site was built for, such as `course/`, or empty.
    pub base: Vec<u8>,
    /// Whether letter case is ignored where no file has the exact name.
    pub ignores_case: bool,
    /// Files that are found by their [`fold`]ed name too.
    pub aliases: Vec<SitePath>,
    /// From `_redirects`, in order.
    pub rules: Vec<Rule>,
    /// Whether some file's name is the [`spelling`] of another address.
    pub has_spelt_names: bool,
}

/// One spelling for names that differ only in letter case or Unicode form.
pub fn fold(name: &[u8]) -> Vec<u8> {
    match str::from_utf8(name) {
        Ok(text) if !text.is_ascii() => text.to_lowercase().nfc().collect::<String>().into(),
        _ => name.to_ascii_lowercase(),
    }
}

#[cfg(test)]
mod tests;
