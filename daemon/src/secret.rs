//! Reading `--secret-file`.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{anyhow, bail};
use bdisk_protocol::Secret;
use encoding_rs::{Encoding, UTF_8};

use crate::exit::WrongCall;
use crate::runtime::is_service;

/// The longest file, in bytes.
pub const MAX_LEN: u64 = 64 << 10;

/// The secret in the file, if one is named.
pub fn read(path: Option<&Path>) -> anyhow::Result<Option<Secret>> {
    Ok(path
        .map(read_passphrase)
        .transpose()?
        .map(|passphrase| Secret::derive(&passphrase)))
}

/// What the file says, less what an editor may have added.
pub fn read_passphrase(path: &Path) -> anyhow::Result<Vec<u8>> {
    let wrong = |fault: &str| WrongCall(format!("--secret-file {} {fault}", path.display()));
    let mut bytes = Vec::new();
    let about = File::open(path)
        .and_then(|file| {
            (&file).take(MAX_LEN + 1).read_to_end(&mut bytes)?;
            file.metadata()
        })
        .map_err(|error| match wrong(&format!("cannot be read: {error}")) {
            // It may be on a mount that is late, and a service is not started again after a wrong call.
            WrongCall(fault) if is_service() => anyhow!(fault),
            fault => fault.into(),
        })?;
    if bytes.len() as u64 > MAX_LEN {
        bail!(wrong("is longer than 64 KiB"));
    }
    let passphrase = without_editor_marks(bytes);
    if passphrase.is_empty() {
        bail!(wrong(
            "is empty; fill it with `head -c 32 /dev/urandom | base64`"
        ));
    }
    if about.is_file() && about.permissions().mode() & 0o004 != 0 {
        tracing::warn!(
            "--secret-file {} can be read by every user; chmod 600 it",
            path.display()
        );
    }
    Ok(passphrase)
}

/// One secret gives one key, whichever editor saved it on either end.
pub fn without_editor_marks(bytes: Vec<u8>) -> Vec<u8> {
    let (encoding, mark_len) = Encoding::for_bom(&bytes).unwrap_or((UTF_8, 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark_len..]);
    match text {
        Some(text) => text
            .trim_start_matches('\u{feff}')
            .trim_ascii()
            .replace("\r\n", "\n")
            .into_bytes(),
        None => bytes.trim_ascii().to_vec(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn line_ends_and_encodings_do_not_change_a_secret() {
        for saved in [
            &b"ab"[..],
            b"ab\n",
            b"\xef\xbb\xbfab \r\n",
            b"\xff\xfea\0b\0\n\0",
            b"\xfe\xff\0a\0b",
        ] {
            assert_eq!(without_editor_marks(saved.into()), b"ab");
        }
        assert_eq!(
            without_editor_marks(b"\xff\xfe\x01".into()),
            b"\xff\xfe\x01"
        );
    }
}
