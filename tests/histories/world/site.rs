//! Editing the site, in its folder and in whatever holds `m/`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rand::RngExt;
use rand::rngs::ChaCha8Rng;

use super::World;
use crate::step::{Extra, Name};

/// `d` is sometimes a file and sometimes a folder.
pub(crate) const NAMES: [Name; 11] = [
    "index.html",
    "a",
    "b",
    "d",
    "d/x",
    "e/f/g",
    DOCUMENT,
    PICTURES[0],
    PICTURES[1],
    "m/film",
    "m/notes",
];
/// The page that embeds the pictures.
pub(crate) const DOCUMENT: Name = "page.html";
pub(crate) const PICTURES: [Name; 2] = ["one.png", "two.png"];
/// The document plays this file, so a wish for the document must get it too.
pub(super) const VIDEO: Name = "b";
/// These are never removed, so that no source is empty.
pub(super) const PERMANENT: [Name; 2] = ["index.html", "m/film"];
const MARKUP: &[u8] = b"<!doctype html><img src=one.png><img src=two.png><video src=b></video><p>";

pub(super) type Site = BTreeMap<String, Vec<u8>>;

/// Random bytes with a few short repeats, which only the server's thorough compression finds. Without them
/// a patched copy would come out as the very page that was aired, and never be kept as a copy.
fn barely_compressible(rng: &mut ChaCha8Rng) -> [u8; 32] {
    let mut bytes: [u8; 32] = rng.random();
    bytes.copy_within(0..4, 12);
    bytes.copy_within(4..8, 24);
    bytes
}

impl World {
    /// Keeps up to `kept_len` bytes at the start of the file, and fills it up to `len` with new ones.
    pub(super) fn write(&mut self, name: Name, len: usize, kept_len: usize) {
        let mut content = self.site.get(name).cloned().unwrap_or_default();
        content.truncate(kept_len);
        if name == DOCUMENT {
            content = MARKUP.to_vec();
            content.extend((0..len).map(|_| self.rng.random_range(b'a'..=b'z')));
        } else {
            while content.len() < len {
                content.extend(barely_compressible(&mut self.rng));
            }
            content.truncate(len);
        }
        self.put(name, content);
    }

    pub(super) fn revise(&mut self, from: Name, to: Name) {
        // Only the document may embed the pictures, and it always must.
        if from == DOCUMENT || to == DOCUMENT {
            return self.write(DOCUMENT, 200, 0);
        }
        let mut content = self.site.get(from).cloned().unwrap_or_default();
        // Every piece after the new bytes changes, so an early place makes more patches.
        let place = self.rng.random_range(0..=content.len() / 2);
        content.splice(place..place, self.rng.random::<[u8; 9]>());
        self.put(to, content);
    }

    pub(super) fn remove(&mut self, name: Name) {
        if PERMANENT.contains(&name)
            || self.is_out_of_reach(name)
            || self.site.remove(name).is_none()
        {
            return;
        }
        match self.file_of(name) {
            Some(file) => fs::remove_file(file).unwrap(),
            None => self.write_archive(),
        }
        // An empty folder `d` would be in the way of the file `d`.
        let _ = fs::remove_dir(self.path("site/d"));
    }

    fn put(&mut self, name: Name, content: Vec<u8>) {
        if self.is_out_of_reach(name) {
            return;
        }
        match name {
            "d" => self.remove("d/x"),
            "d/x" => self.remove("d"),
            _ => {}
        }
        self.site.insert(name.into(), content);
        match self.file_of(name) {
            Some(file) => {
                fs::create_dir_all(file.parent().unwrap()).unwrap();
                fs::write(&file, &self.site[name]).unwrap();
                self.touch(&file);
            }
            None => self.write_archive(),
        }
        self.log_request(name);
    }

    fn is_out_of_reach(&self, name: Name) -> bool {
        self.is_unplugged && name.starts_with("m/")
    }

    /// The folder or archive that holds `m/`.
    pub(super) fn extra_source(&self) -> PathBuf {
        self.path(match self.setup.extra {
            Extra::Folder | Extra::MountPoint => "site/m",
            Extra::Drive => "drive",
            Extra::Tar => "extra.tar",
            Extra::Zip => "extra.zip",
        })
    }

    /// `None` for a file in an archive.
    fn file_of(&self, name: Name) -> Option<PathBuf> {
        match (name.strip_prefix("m/"), self.setup.extra) {
            (None, _) => Some(self.path("site").join(name)),
            (Some(_), Extra::Tar | Extra::Zip) => None,
            (Some(rest), _) => Some(self.extra_source().join(rest)),
        }
    }

    fn write_archive(&mut self) {
        let path = self.extra_source();
        let file = File::create(&path).unwrap();
        let members = self
            .site
            .iter()
            .filter_map(|(name, content)| Some((name.strip_prefix("m/")?, content)));
        if self.setup.extra == Extra::Tar {
            let mut archive = tar::Builder::new(file);
            for (name, content) in members {
                let mut header = tar::Header::new_gnu();
                header.set_size(content.len() as u64);
                header.set_mode(0o644);
                archive
                    .append_data(&mut header, name, &content[..])
                    .unwrap();
            }
            archive.finish().unwrap();
        } else {
            let mut archive = zip::ZipWriter::new(file);
            let options = zip::write::SimpleFileOptions::DEFAULT
                .compression_method(zip::CompressionMethod::Stored);
            for (name, content) in members {
                archive.start_file(name, options).unwrap();
                archive.write_all(content).unwrap();
            }
            archive.finish().unwrap();
        }
        self.touch(&path);
    }

    /// Dates a file by the server's clock, so that the real time decides nothing.
    fn touch(&mut self, file: &Path) {
        self.clock += Duration::from_secs(1);
        File::open(file).unwrap().set_modified(self.clock).unwrap();
    }

    pub(super) fn log_request(&self, name: &str) {
        let mut log = File::options()
            .create(true)
            .append(true)
            .open(self.path("log"))
            .unwrap();
        let line = format!("h - - [01/Jan/2020:00:00:00 +0000] \"GET /{name} HTTP/1.1\" 200 1\n");
        log.write_all(line.as_bytes()).unwrap();
    }
}
