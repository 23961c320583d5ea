//! The root: the one signed object, from which all others hang.
//!
//! ```text
//! format (1) | key (32) | signature (64) | fields
//! ```

use serde::{Deserialize, Serialize};

use super::Version;
use crate::key::Purpose;
use crate::limits::{MAX_BUNDLES, MAX_CATALOGUE_PARTS, MAX_HOT_SHARDS, MAX_SHARDS};
use crate::object::{FORMAT, decode_appended, decode_front, encode};
use crate::{BadObject, ObjectId, ObjectRef, PublicKey, SecretKey, SitePath, Tag};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct RootFields {
    pub(super) version: Version,
    /// Mixed into path keys; the server changes it if two of them collide.
    pub(super) salt: u32,
    pub(super) file_count: u64,
    pub(super) site_bytes: u64,
    pub(super) file_shards: Vec<ObjectRef>,
    pub(super) page_shards: Vec<ObjectRef>,
    pub(super) program_shards: Vec<ObjectRef>,
    #[serde(skip)]
    pub(super) added: AddedFields,
    #[serde(skip)]
    pub(super) library: LibraryFields,
}

/// Follows the added fields, unless it is all defaults.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct LibraryFields {
    pub(super) has_spelt_names: bool,
    pub(super) catalogue: Vec<ObjectRef>,
    pub(super) hot_shards: Vec<ObjectRef>,
}

/// Follows the fields, unless it is all defaults.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct AddedFields {
    pub(super) base: Vec<u8>,
    pub(super) ignores_case: bool,
    /// Whether the last program shard holds rules, and no program.
    pub(super) has_rules: bool,
    pub(super) bundles: Vec<ObjectRef>,
    /// The name of the cache policy that the program is planned for; empty for the default.
    pub(super) policy: String,
}

impl RootFields {
    pub(super) fn sign(&self, key: &SecretKey) -> Result<Vec<u8>, BadObject> {
        self.check()?;
        let mut fields = encode(self);
        if self.library != LibraryFields::default() {
            fields.extend(encode(&(&self.added, &self.library)));
        } else if self.added != AddedFields::default() {
            fields.extend(encode(&self.added));
        }
        Ok([
            &[FORMAT],
            &key.public().0[..],
            &key.sign(Purpose::Root, &fields),
            &fields,
        ]
        .concat())
    }

    fn check(&self) -> Result<(), BadObject> {
        let counts = [
            self.file_shards.len(),
            self.page_shards.len(),
            self.program_shards.len(),
        ];
        if counts.iter().any(|&count| count > MAX_SHARDS) {
            Err(BadObject::OverLimit("shards"))
        } else if self.added.base.len() > SitePath::MAX_LEN {
            Err(BadObject::OverLimit("bytes of sub-path"))
        } else if self.added.bundles.len() > MAX_BUNDLES {
            Err(BadObject::OverLimit("bundles of patches"))
        } else if self.library.catalogue.len() > MAX_CATALOGUE_PARTS {
            Err(BadObject::OverLimit("parts of the catalogue"))
        } else if self.library.hot_shards.len() > MAX_HOT_SHARDS {
            Err(BadObject::OverLimit("hot shards"))
        } else if counts.contains(&0) || !self.file_shards.len().is_power_of_two() {
            Err(BadObject::Malformed("a wrong number of shards"))
        } else {
            Ok(())
        }
    }
}

/// A root that was signed by the key it names. Whether to trust that key is the caller's question.
#[derive(Clone, Debug)]
pub struct Root {
    key: PublicKey,
    pub(super) fields: RootFields,
    pub(super) object: Vec<u8>,
}

impl Root {
    /// Checks the signature, and only then reads the fields.
    pub fn verify(object: Vec<u8>) -> Result<Root, BadObject> {
        let cut_short = BadObject::Malformed("no signature");
        let (&format, rest) = object.split_first().ok_or(cut_short.clone())?;
        if format != FORMAT {
            return Err(BadObject::Format(format));
        }
        let (key, rest) = rest.split_first_chunk().ok_or(cut_short.clone())?;
        let (signature, fields) = rest.split_first_chunk().ok_or(cut_short)?;
        let key = PublicKey(*key);
        if !key.verifies(Purpose::Root, fields, signature) {
            return Err(BadObject::Signature);
        }
        let (mut fields, mut rest) = decode_front::<RootFields>(fields)?;
        fields.added = decode_appended(&mut rest)?;
        fields.library = decode_appended(&mut rest)?;
        fields.check()?;
        Ok(Root {
            key,
            fields,
            object,
        })
    }

    /// The key that signed it.
    pub fn key(&self) -> PublicKey {
        self.key
    }

    /// The directory's version.
    pub fn version(&self) -> Version {
        self.fields.version
    }

    /// The root as packets name it.
    pub fn tag(&self) -> Tag {
        ObjectId::of(&self.object).tag()
    }

    /// The [bundles of patches](crate::patch) on air.
    pub fn bundles(&self) -> &[ObjectRef] {
        &self.fields.added.bundles
    }

    /// The parts of the [catalogue](crate::catalogue), in the order of their names.
    pub fn catalogue(&self) -> &[ObjectRef] {
        &self.fields.library.catalogue
    }

    /// The name of the cache policy that the server has planned for, unless that is the default.
    pub fn policy(&self) -> Option<&str> {
        Some(&self.fields.added.policy[..]).filter(|name| !name.is_empty())
    }

    /// The number of files in the site.
    pub fn file_count(&self) -> u64 {
        self.fields.file_count
    }

    /// The size of those files together.
    pub fn site_bytes(&self) -> u64 {
        self.fields.site_bytes
    }
}
