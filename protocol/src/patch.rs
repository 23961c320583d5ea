//! Patches: a page as its difference from pages of an earlier edition.
//!
//! A *bundle* holds a list of them in the object envelope. It travels as a shard, which receivers
//! that know no patches count and pass over.

use serde::{Deserialize, Serialize};
use zstd::zstd_safe::{CCtx, CParameter, DCtx, compress_bound};

use crate::limits::{MAX_BASES, MAX_BASES_LEN, MAX_OBJECT_LEN};
use crate::object::{decode_list, encode, unwrap, wrap};
use crate::page::Page;
use crate::{BadObject, Compression, SitePath, Tag};

/// The most patches in one bundle.
pub const MAX_BUNDLED: usize = 8192;

/// What patches refer to in a page: only what a mirror of its files knows too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Base(pub Vec<u8>);

impl Base {
    /// Takes the path, offset and content of each entry, in the order of their paths.
    pub fn new<'a>(entries: impl Iterator<Item = (&'a SitePath, u64, &'a [u8])>) -> Base {
        let (mut names, mut contents) = (Vec::new(), Vec::new());
        for (path, offset, content) in entries {
            names.extend(encode(&(path, offset, content.len() as u32)));
            contents.extend_from_slice(content);
        }
        Base([names, contents].concat())
    }

    /// The base that `page` is.
    pub fn of(page: &Page) -> Base {
        Base::new(
            page.entries()
                .map(|(entry, content)| (&entry.path, entry.offset, content)),
        )
    }
}

/// Makes one page from others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Patch {
    target: [u8; 8],
    bases: Vec<[u8; 8]>,
    inflated_len: u32,
    /// One zstd frame, with the bases joined as its prefix.
    frame: Vec<u8>,
}

fn joined<'a>(bases: impl Iterator<Item = &'a Base> + Clone) -> Result<Vec<u8>, BadObject> {
    let bases = bases.map(|base| &base.0[..]);
    if bases.clone().count() > MAX_BASES
        || bases.clone().map(<[u8]>::len).sum::<usize>() > MAX_BASES_LEN
    {
        return Err(BadObject::OverLimit("bases"));
    }
    Ok(bases.collect::<Vec<_>>().concat())
}

impl Patch {
    /// The patch to `page`, whose tag is `target`, at a level of zstd. The last base costs least to refer to.
    pub fn new(
        target: Tag,
        page: &Page,
        bases: &[(Tag, Base)],
        level: i32,
    ) -> Result<Patch, BadObject> {
        let (prefix, body) = (joined(bases.iter().map(|(_, base)| base))?, page.body());
        let mut frame = Vec::with_capacity(compress_bound(body.len()));
        let window = (prefix.len() + body.len())
            .next_power_of_two()
            .ilog2()
            .max(10);
        let mut context = CCtx::create();
        // Without the window and long matching, low levels make no use of a large base.
        [
            CParameter::CompressionLevel(level),
            CParameter::WindowLog(window),
            CParameter::EnableLongDistanceMatching(true),
            CParameter::ContentSizeFlag(false),
        ]
        .into_iter()
        .try_for_each(|parameter| context.set_parameter(parameter).map(drop))
        .and_then(|()| context.ref_prefix(&prefix))
        .and_then(|_| context.compress2(&mut frame, body))
        .map_err(|_| BadObject::Malformed("zstd cannot make the patch"))?;
        frame.shrink_to_fit();
        Ok(Patch {
            target: target.0.to_be_bytes(),
            bases: bases.iter().map(|(tag, _)| tag.0.to_be_bytes()).collect(),
            inflated_len: body.len() as u32,
            frame,
        })
    }

    /// The page that it makes.
    pub fn target(&self) -> Tag {
        Tag(u64::from_be_bytes(self.target))
    }

    /// The pages that it needs, in order.
    pub fn bases(&self) -> impl Iterator<Item = Tag> {
        self.bases.iter().map(|&tag| Tag(u64::from_be_bytes(tag)))
    }

    /// The length of the page that it makes, inflated.
    pub fn inflated_len(&self) -> usize {
        self.inflated_len as usize
    }

    /// About the bytes that it takes in a bundle.
    pub fn size(&self) -> usize {
        self.frame.len() + 8 * self.bases.len() + 16
    }

    /// Takes one base for each of [`Patch::bases`].
    ///
    /// A wrong base gives a wrong page without any sign: check [`Page::content_id`].
    pub fn apply(&self, bases: &[&Base]) -> Result<Page, BadObject> {
        self.check()?;
        let (prefix, mut body) = (joined(bases.iter().copied())?, vec![0; self.inflated_len()]);
        let mut context = DCtx::create();
        let made = context
            .ref_prefix(&prefix)
            .and_then(|_| context.decompress(&mut body[..], &self.frame));
        if made != Ok(body.len()) {
            return Err(BadObject::Malformed("a patch does not fit its bases"));
        }
        Page::from_body(body.into())
    }

    fn check(&self) -> Result<(), BadObject> {
        if self.bases.len() > MAX_BASES {
            Err(BadObject::OverLimit("bases"))
        } else if self.inflated_len() > MAX_OBJECT_LEN {
            Err(BadObject::OverLimit("bytes"))
        } else {
            Ok(())
        }
    }
}

/// The object that holds `patches`. Like edits in several pages are compressed away.
pub fn bundle(patches: &[Patch]) -> Result<Vec<u8>, BadObject> {
    if patches.len() > MAX_BUNDLED {
        return Err(BadObject::OverLimit("patches"));
    }
    wrap(&encode(&patches), Compression::Zstd(12), MAX_OBJECT_LEN)
}

/// The patches in an object.
pub fn unbundle(object: Vec<u8>) -> Result<Vec<Patch>, BadObject> {
    let body = unwrap(object.into(), MAX_OBJECT_LEN)?;
    let (patches, _) = decode_list::<Patch>(&body, MAX_BUNDLED, "patches")?;
    patches.iter().try_for_each(Patch::check)?;
    Ok(patches)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::page::Entry;

    fn page(content: &[u8]) -> Page {
        let entry = Entry {
            path: SitePath::new("a").unwrap(),
            offset: 0,
            len: content.len() as u32,
            modified: 5,
            media_type: "text/plain".into(),
        };
        Page::unpack(Page::pack(&[entry], content, Compression::None).unwrap()).unwrap()
    }

    #[test]
    fn a_patch_beyond_the_limits_is_refused_before_it_allocates() {
        let sound = Patch::new(Tag(1), &page(b"new"), &[], 3).unwrap();
        for patch in [
            Patch {
                inflated_len: u32::MAX,
                ..sound.clone()
            },
            Patch {
                bases: vec![[0; 8]; MAX_BASES + 1],
                ..sound
            },
        ] {
            assert!(matches!(patch.apply(&[]), Err(BadObject::OverLimit(_))));
            assert!(matches!(
                unbundle(bundle(&[patch]).unwrap()),
                Err(BadObject::OverLimit(_))
            ));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), cases: 64, ..Default::default() })]

        #[test]
        fn an_insertion_costs_its_own_bytes_and_a_damaged_base_shows(
            old in prop::collection::vec(any::<u8>(), 2000..9000),
            new in prop::collection::vec(any::<u8>(), 0..100),
            place in 0usize..2000,
            level in prop::sample::select(vec![3, 9, 19]),
        ) {
            let target = page(&[&old[..place], &new, &old[place..]].concat());
            let mut base = Base::of(&page(&old));
            let object = bundle(&[Patch::new(Tag(2), &target, &[(Tag(1), base.clone())], level).unwrap()]).unwrap();
            prop_assert!(object.len() < new.len() + 160);
            let patch = unbundle(object).unwrap().remove(0);
            prop_assert_eq!((patch.target(), patch.bases().collect()), (Tag(2), vec![Tag(1)]));
            prop_assert_eq!(patch.apply(&[&base]).unwrap().content_id(), target.content_id());
            base.0[place / 2 + 1200] ^= 1;
            prop_assert_ne!(patch.apply(&[&base]).map(|page| page.content_id()), Ok(target.content_id()));
        }
    }
}
