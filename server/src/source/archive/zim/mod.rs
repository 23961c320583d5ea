//! A ZIM as a site: its content under the addresses that its own links use.

mod format;

use std::collections::HashMap;
use std::io::{self, Read};
use std::sync::OnceLock;

use anyhow::{anyhow, ensure};
use bdisk_protocol::address::spelling::{beside_folder, key_url, spell};
use bdisk_protocol::{SitePath, redirect};

use super::{Description, Entries, Inflated, Listed, Opened, Span, damaged};
use crate::site::MediaType;
use crate::source::skip;
use format::{Entry, Target, Zim};

/// The number of the redirect from the root to the main page.
const ROOT: u32 = u32::MAX;
/// Browsers give up after twenty.
const MAX_HOPS: usize = 16;
const MAX_METADATA_LEN: u64 = 32 << 10;
const MAX_MEDIA_TYPE_LEN: usize = 200;
/// Articles and media, in the formats before 6.1. The other namespaces hold layout, metadata and categories.
const CONTENT_NAMESPACES: &[u8] = b"ACI";
const METADATA: [&str; 5] = [
    "Title",
    "Description",
    "Date",
    "Tags",
    "Illustration_48x48@1",
];

struct Content {
    zim: Zim,
    prefix: Vec<u8>,
    main_page: Option<u32>,
    /// An archive that has not changed is only listed, which spares it the check.
    verified: OnceLock<Result<(), String>>,
}

impl Content {
    /// The decoded path of an entry's address, unless it is left off the air as indexes are.
    fn key(&self, entry: &Entry) -> Option<Vec<u8>> {
        match (self.zim.has_one_namespace, entry.namespace) {
            (true, b'C') => Some([&self.prefix[..], &entry.key].concat()),
            (true, _) | (false, b'X' | b'Z') => None,
            (false, namespace) => Some([&self.prefix[..], &[namespace, b'/'], &entry.key].concat()),
        }
    }

    /// Follows redirects as far as they lead to what is on air. Gives the entry at their end.
    fn follow(&self, mut number: u32) -> io::Result<Option<u32>> {
        for hop in 0..MAX_HOPS {
            let entry = self.zim.entry(number)?;
            match entry.target {
                _ if hop > 0 && self.key(&entry).is_none() => break,
                Target::Redirect(next) => number = next,
                Target::Blob { .. } => return Ok(Some(number)),
                Target::Nothing => break,
            }
        }
        Ok(None)
    }

    /// The media type and the bytes of a small entry.
    fn read_small(&self, number: u32) -> io::Result<Option<(String, Vec<u8>)>> {
        let entry = self.zim.entry(self.follow(number)?.unwrap_or(number))?;
        let Target::Blob {
            media_type,
            cluster,
            blob,
        } = entry.target
        else {
            return Ok(None);
        };
        let bytes =
            Some(self.zim.blob(cluster, blob)?).filter(|bytes| bytes.len() <= MAX_METADATA_LEN);
        let bytes = bytes
            .map(|bytes| bytes.start(MAX_METADATA_LEN))
            .transpose()?;
        Ok(bytes.map(|bytes| (self.zim.media_types[usize::from(media_type)].clone(), bytes)))
    }

    fn redirect(&self, to: u32, offset: u64) -> io::Result<Box<dyn Read>> {
        let key = self
            .key(&self.zim.entry(to)?)
            .ok_or_else(|| damaged("a redirect leads nowhere"))?;
        let mut document = io::Cursor::new(redirect::document(&key_url(&key)));
        document.set_position(offset);
        Ok(Box::new(document))
    }
}

impl Entries for Content {
    fn open(&self, number: u32, offset: u64) -> io::Result<Box<dyn Read + '_>> {
        let verified = self
            .verified
            .get_or_init(|| self.zim.verify().map_err(|error| error.to_string()));
        verified.clone().map_err(io::Error::other)?;
        if let Some(main_page) = self.main_page.filter(|_| number == ROOT) {
            return self.redirect(main_page, offset);
        }
        match self.zim.entry(number)?.target {
            Target::Blob { cluster, blob, .. } => {
                Ok(Box::new(self.zim.blob(cluster, blob)?.after(offset)?))
            }
            Target::Redirect(to) => self.redirect(to, offset),
            Target::Nothing => Err(damaged("an entry has changed")),
        }
    }

    fn is_metadata(&self, number: u32) -> io::Result<bool> {
        if self.zim.has_one_namespace || number == ROOT {
            return Ok(false);
        }
        Ok(!CONTENT_NAMESPACES.contains(&self.zim.entry(number)?.namespace))
    }

    fn title(&self, number: u32) -> io::Result<Option<String>> {
        let entry = (number != ROOT)
            .then(|| self.zim.entry(number))
            .transpose()?;
        let title = entry.map(|entry| {
            if entry.title.is_empty() {
                entry.key
            } else {
                entry.title
            }
        });
        Ok(title.map(|title| String::from_utf8_lossy(&title).into()))
    }
}

pub(super) fn open(whole: Span, inflated: Inflated, prefix: &[u8]) -> anyhow::Result<Opened> {
    let mut content = Content {
        zim: Zim::open(whole, inflated)?,
        prefix: prefix.into(),
        main_page: None,
        verified: OnceLock::new(),
    };
    let (mut listed, mut metadata) = list(&content)?;
    let icon = metadata.remove("Illustration_48x48@1");
    let text = |name| Some(String::from_utf8_lossy(&metadata.get(name)?.1).into_owned());
    ensure!(
        !text("Tags").is_some_and(|tags| tags.split(';').any(|tag| tag == "_sw:yes")),
        "it was made by the first version of zimit, and needs a service worker; get a newer copy"
    );
    let is_document = |entry: &&Listed| {
        (content.zim.media_types.get(usize::from(entry.media_type)))
            .is_some_and(|kind| kind.starts_with("text/html"))
    };
    let stated = content
        .zim
        .main_page
        .map(|number| content.follow(number))
        .transpose()?
        .flatten();
    let index = [prefix, b"index.html"].concat();
    let main_page = (listed.iter().find(|entry| Some(entry.number) == stated))
        .or_else(|| listed.iter().find(|entry| entry.path.as_bytes() == index))
        .or_else(|| listed.iter().find(is_document));
    let root = spell(prefix)?;
    if let Some(page) = main_page.filter(|page| page.path.as_bytes() != index)
        && listed.iter().all(|entry| entry.path != root)
    {
        content.main_page = Some(page.number);
        listed.push(Listed {
            path: root,
            number: ROOT,
            media_type: content.zim.media_types.len() as u16,
            size: 0,
            modified: None,
        });
    }
    let date = text("Date").and_then(|date| {
        format!("{}T00:00Z", date.trim())
            .parse::<jiff::Timestamp>()
            .ok()
    });
    (listed.iter_mut()).for_each(|entry| entry.modified = date.map(jiff::Timestamp::as_second));
    let types = content
        .zim
        .media_types
        .iter()
        .map(String::as_str)
        .chain([redirect::MEDIA_TYPE]);
    let is_fit = |kind: &str| {
        kind.len() <= MAX_MEDIA_TYPE_LEN && kind.bytes().all(|byte| (b' '..=b'~').contains(&byte))
    };
    Ok(Opened {
        media_types: types
            .map(|kind| {
                MediaType::new(if is_fit(kind) {
                    kind
                } else {
                    "application/octet-stream"
                })
            })
            .collect(),
        listed: fit_for_folders(listed),
        description: Description {
            title: text("Title"),
            text: text("Description"),
            icon,
        },
        entries: Box::new(content),
    })
}

type Metadata = HashMap<&'static str, (String, Vec<u8>)>;

fn list(content: &Content) -> anyhow::Result<(Vec<Listed>, Metadata)> {
    let (zim, mut metadata) = (&content.zim, Metadata::new());
    let (mut listed, mut left_out) = (Vec::with_capacity(zim.entry_count() as usize + 1), 0);
    let mut last = None;
    for number in 0..zim.entry_count() {
        let entry = zim.entry(number)?;
        // This also keeps a small file from naming one long entry a million times.
        let place = Some((entry.namespace, entry.key.clone()));
        ensure!(
            std::mem::replace(&mut last, place) <= last,
            damaged("its entries are out of order")
        );
        let name = match (entry.namespace, &entry.key[..]) {
            (b'-', b"favicon") => METADATA.last().copied(),
            (b'M', key) => METADATA.into_iter().find(|name| name.as_bytes() == key),
            _ => None,
        };
        if let Some(name) = name {
            metadata.extend(content.read_small(number)?.map(|value| (name, value)));
        }
        let Some(key) = content.key(&entry) else {
            continue;
        };
        let media_type = match entry.target {
            Target::Blob { media_type, .. } => Some(media_type),
            _ => content
                .follow(number)?
                .map(|_| zim.media_types.len() as u16),
        };
        match (spell(&key), media_type) {
            (Ok(path), Some(media_type))
                if listed.last().is_none_or(|last: &Listed| last.path != path) =>
            {
                listed.push(Listed {
                    path,
                    number,
                    media_type,
                    size: 0,
                    modified: None,
                })
            }
            _ => left_out += 1,
        }
    }
    if left_out > 0 {
        skip(anyhow!(
            "{left_out} entries of a ZIM, which lead nowhere or whose names are too long or taken"
        ))?;
    }
    Ok((listed, metadata))
}

/// Renames what a mirror could not store, or would store under an odd name for no reason.
fn fit_for_folders(mut listed: Vec<Listed>) -> Vec<Listed> {
    listed.sort_unstable_by(|a, b| a.path.cmp(&b.path));
    let first_from = |name: &[u8]| {
        let index = listed.partition_point(|entry| entry.path.as_bytes() < name);
        listed
            .get(index)
            .map_or(&[][..], |entry| entry.path.as_bytes())
    };
    let is_folder = |name: &[u8]| {
        let folder = [name, b"/"].concat();
        first_from(&folder).starts_with(&folder)
    };
    let rename = |path: &SitePath| {
        let folder = (path.as_bytes().strip_suffix(b"%"))
            .filter(|folder| folder.last().is_none_or(|&end| end == b'/'));
        let index = folder.map(|folder| [folder, b"index.html"].concat());
        match index.filter(|index| bdisk_protocol::address::spelling::is_plain(index)) {
            Some(index) if first_from(&index) != index && !is_folder(&index) => {
                SitePath::new(index).ok()
            }
            _ => beside_folder(Some(path).filter(|path| is_folder(path.as_bytes()))?).ok(),
        }
    };
    let renamed: Vec<_> = (listed.iter().enumerate())
        .filter_map(|(index, entry)| Some((index, rename(&entry.path)?)))
        .collect();
    (renamed.into_iter()).for_each(|(index, path)| listed[index].path = path);
    listed
}
