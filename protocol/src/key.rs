//! The server's Ed25519 key, and the channel named after it.

use std::fmt;
use std::str::FromStr;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};

/// What a signature vouches for. It is signed too, so one kind cannot pass for the other.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Root,
    Beacon,
}

impl Purpose {
    fn message(self, body: &[u8]) -> Vec<u8> {
        let prefix: &[u8] = match self {
            Purpose::Root => b"bdisk root 1\0",
            Purpose::Beacon => b"bdisk beacon 1\0",
        };
        [prefix, body].concat()
    }
}

/// A short fingerprint of a key. It sorts packets by server, and proves nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Channel(pub(crate) [u8; 4]);

/// The key that a client trusts. Its text form is 64 hex digits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PublicKey(pub(crate) [u8; 32]);

/// Text that is not a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a key is 64 hex digits, as `bdserve --print-key` prints them")]
pub struct BadKey;

impl PublicKey {
    /// The channel on which this key's owner sends.
    pub fn channel(&self) -> Channel {
        let [a, b, c, d, ..] = *blake3::hash(&self.0).as_bytes();
        Channel([a, b, c, d])
    }

    pub(crate) fn verifies(&self, purpose: Purpose, body: &[u8], signature: &[u8; 64]) -> bool {
        let signature = Signature::from_bytes(signature);
        VerifyingKey::from_bytes(&self.0).is_ok_and(|key| {
            key.verify_strict(&purpose.message(body), &signature)
                .is_ok()
        })
    }
}

impl FromStr for PublicKey {
    type Err = BadKey;

    fn from_str(text: &str) -> Result<PublicKey, BadKey> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text.trim(), &mut bytes).map_err(|_| BadKey)?;
        Ok(PublicKey(bytes))
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The key that a server signs with.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

impl SecretKey {
    /// The key made from 32 random bytes.
    pub fn from_seed(seed: [u8; 32]) -> SecretKey {
        SecretKey(SigningKey::from_bytes(&seed))
    }

    /// The matching public key.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    pub(crate) fn sign(&self, purpose: Purpose, body: &[u8]) -> [u8; 64] {
        self.0.sign(&purpose.message(body)).to_bytes()
    }
}
