//! The command line.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};

use crate::link::Link;

pub const USAGE: &str = "usage: flute-wait DIR [--rate-bits 256000] [--loss 0] [--seed 1]";

const MIN_RATE_BITS: u64 = 1_000;
const MAX_LOSS: f64 = 0.5;

pub struct Options {
    pub folder: PathBuf,
    pub link: Link,
    pub seed: u64,
}

impl Options {
    pub fn parse(arguments: impl IntoIterator<Item = String>) -> Result<Self> {
        let mut arguments = arguments.into_iter();
        let (mut folder, mut rate_bits, mut loss, mut seed) = (None, 256_000, 0.0, 1);
        while let Some(argument) = arguments.next() {
            match argument.as_str() {
                "--rate-bits" => rate_bits = value(&argument, arguments.next(), "a whole number")?,
                "--loss" => loss = value(&argument, arguments.next(), "a fraction")?,
                "--seed" => seed = value(&argument, arguments.next(), "a whole number")?,
                _ if argument.starts_with('-') || folder.is_some() => {
                    bail!("unexpected argument {argument:?}\n{USAGE}")
                }
                _ => folder = Some(PathBuf::from(argument)),
            }
        }
        ensure!(
            rate_bits >= MIN_RATE_BITS,
            "--rate-bits must be at least {MIN_RATE_BITS}"
        );
        ensure!(
            (0.0..=MAX_LOSS).contains(&loss),
            "--loss must be from 0 to {MAX_LOSS}"
        );
        Ok(Self {
            folder: folder.with_context(|| format!("no folder given\n{USAGE}"))?,
            link: Link {
                bytes_per_second: rate_bits as f64 / 8.0,
                loss,
            },
            seed,
        })
    }
}

fn value<T: FromStr>(flag: &str, text: Option<String>, kind: &str) -> Result<T> {
    let text = text.with_context(|| format!("{flag} needs {kind}"))?;
    text.parse()
        .ok()
        .with_context(|| format!("{flag} needs {kind}, not {text:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bad_arguments_are_named() {
        for (line, complaint) in [
            ("", "no folder"),
            ("site other", "\"other\""),
            ("site --loss", "--loss needs"),
            ("site --loss NaN", "--loss must"),
            ("site --rate-bits 256k", "\"256k\""),
            ("site --rate-bits 0", "--rate-bits must"),
        ] {
            let error = Options::parse(line.split_whitespace().map(String::from)).err();
            assert!(error.unwrap().to_string().contains(complaint), "{line}");
        }
    }
}
