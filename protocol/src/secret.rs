//! Sealing packets under a shared secret.
//!
//! ```text
//! "BD" | version (1) | kind 5 (1) | secret's fingerprint (4) | nonce (24) | packet, encrypted | tag (16)
//! ```

use argon2::{Algorithm, Argon2, Params, Version};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

use crate::packet::{BadPacket, SEALED_KIND, kind_of, start_of};

const PREFIX_LEN: usize = 8;
const NONCE_LEN: usize = 24;
const TAG_LEN: usize = 16;
/// There is no way to agree on a salt over a one-way link.
const SALT: &[u8] = b"bdisk secret 1";

/// The key that encrypts and authenticates every packet.
#[derive(Clone)]
pub struct Secret {
    key: [u8; 32],
    prefix: [u8; PREFIX_LEN],
}

impl Secret {
    /// The bytes that sealing adds to a datagram.
    pub const OVERHEAD: usize = PREFIX_LEN + NONCE_LEN + TAG_LEN;

    /// Stretches a passphrase or a random key, of less than 4 GiB.
    pub fn derive(passphrase: &[u8]) -> Secret {
        let mut key = [0; 32];
        Params::new(19 << 10, 2, 1, Some(key.len()))
            .map(|params| Argon2::new(Algorithm::Argon2id, Version::V0x13, params))
            .and_then(|argon| argon.hash_password_into(passphrase, SALT, &mut key))
            .expect("the parameters are fixed and valid");
        let fingerprint = blake3::derive_key("bdisk secret 1 fingerprint", &key);
        let mut prefix = [0; PREFIX_LEN];
        prefix[..4].copy_from_slice(&start_of(SEALED_KIND));
        prefix[4..].copy_from_slice(&fingerprint[..4]);
        Secret {
            key: blake3::derive_key("bdisk secret 1 packets", &key),
            prefix,
        }
    }

    /// Decrypts a datagram in place, and gives the packet inside.
    pub fn open<'a>(&self, datagram: &'a mut [u8]) -> Result<&'a [u8], BadPacket> {
        if kind_of(datagram)? != SEALED_KIND {
            return Err(BadPacket::Unsealed);
        }
        let parts = datagram
            .split_first_chunk_mut::<PREFIX_LEN>()
            .and_then(|(prefix, rest)| {
                let (nonce, rest) = rest.split_first_chunk_mut::<NONCE_LEN>()?;
                let (packet, tag) = rest.split_last_chunk_mut::<TAG_LEN>()?;
                Some((*prefix, *nonce, packet, *tag))
            });
        let (prefix, nonce, packet, tag) = parts.ok_or(BadPacket::Malformed)?;
        if prefix != self.prefix {
            return Err(BadPacket::WrongSecret);
        }
        let (cipher, nonce) = self.cipher(nonce);
        cipher
            .open_in_place_separate_tag(nonce, Aad::from(prefix), tag.into(), packet, 0..)
            .map_err(|_| BadPacket::Forged)?;
        Ok(packet)
    }

    /// XChaCha20-Poly1305 is ChaCha20-Poly1305 under a key that HChaCha20 makes from the start of the
    /// nonce. ring has only the latter cipher, and on single packets is far faster than the crate with both.
    fn cipher(&self, nonce: [u8; NONCE_LEN]) -> (LessSafeKey, Nonce) {
        let start: [u8; 16] = std::array::from_fn(|index| nonce[index]);
        let subkey = chacha20::hchacha::<chacha20::R20>(&self.key.into(), &start.into());
        let key = UnboundKey::new(&CHACHA20_POLY1305, &subkey).expect("it has 32 bytes");
        let mut short = [0; 12];
        short[4..].copy_from_slice(&nonce[16..]);
        (LessSafeKey::new(key), Nonce::assume_unique_for_key(short))
    }
}

/// Seals packets, each under a nonce of its own.
pub struct Sealer {
    secret: Secret,
    session: [u8; 16],
    sealed: u64,
}

impl Sealer {
    /// `session` must be random, so that no nonce repeats after a restart.
    pub fn new(secret: Secret, session: [u8; 16]) -> Sealer {
        Sealer {
            secret,
            session,
            sealed: 0,
        }
    }

    /// Appends to `out` the sealed form of the packet that `write` appends.
    pub fn seal(&mut self, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
        let mut nonce = [0; NONCE_LEN];
        nonce[..16].copy_from_slice(&self.session);
        nonce[16..].copy_from_slice(&self.sealed.to_be_bytes());
        self.sealed += 1;
        out.extend_from_slice(&self.secret.prefix);
        out.extend_from_slice(&nonce);
        let start = out.len();
        write(out);
        let (cipher, nonce) = self.secret.cipher(nonce);
        let tag = cipher
            .seal_in_place_separate_tag(nonce, Aad::from(self.secret.prefix), &mut out[start..])
            .expect("a datagram is far below the cipher's limit");
        out.extend_from_slice(tag.as_ref());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Format 1, which every release must open. The `chacha20poly1305` crate sealed it.
    const GOLDEN: &str = "42440105131d042e0707070707070707070707070707070700000000000000004bde9b78d7ed7541530dbd17166ed8dca1380fc22b84";

    fn sealed(sealer: &mut Sealer) -> Vec<u8> {
        let mut out = Vec::new();
        sealer.seal(&mut out, |out| out.extend_from_slice(b"packet"));
        out
    }

    #[test]
    fn only_the_untouched_datagram_opens_and_only_under_its_secret() {
        let secret = Secret::derive(b"open sesame");
        let mut sealer = Sealer::new(secret.clone(), [7; 16]);
        let datagram = sealed(&mut sealer);
        assert_eq!(hex::encode(&datagram), GOLDEN);
        assert_ne!(sealed(&mut sealer)[32..38], datagram[32..38]);
        assert_eq!(secret.open(&mut datagram.clone()), Ok(&b"packet"[..]));
        for index in 0..datagram.len() {
            let mut changed = datagram.clone();
            changed[index] ^= 1;
            assert!(secret.open(&mut changed).is_err());
            assert!(secret.open(&mut datagram.clone()[..index]).is_err());
        }
        let other = Secret::derive(b"open barley");
        assert_eq!(
            other.open(&mut datagram.clone()),
            Err(BadPacket::WrongSecret)
        );
        assert_eq!(
            crate::packet::parse(&datagram).err(),
            Some(BadPacket::Sealed)
        );
    }
}
