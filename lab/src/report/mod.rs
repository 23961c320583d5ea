//! Results for people: tables, plots, and the folder that they go in.

mod plot;
mod table;

use std::path::{Path, PathBuf};

use anyhow::Context;

pub(crate) use plot::{Plot, Point, Series};
pub(crate) use table::Table;

/// A folder of results.
pub(crate) struct Folder(PathBuf);

impl Folder {
    /// Call this before a long run, so that a bad path does not waste it.
    pub(crate) fn create(path: &Path) -> anyhow::Result<Folder> {
        std::fs::create_dir_all(path)
            .with_context(|| format!("cannot make the folder {path:?}"))?;
        Ok(Folder(path.into()))
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> anyhow::Result<()> {
        let path = self.0.join(name);
        std::fs::write(&path, content).with_context(|| format!("cannot write {path:?}"))
    }
}

/// A number with four significant digits, or all of its whole part, and no trailing zeros.
pub(crate) fn figure(value: f64) -> String {
    let decimals = (3.0 - value.abs().log10().floor()).clamp(0.0, 6.0) as usize;
    let text = format!("{value:.decimals$}");
    let text = match decimals {
        0 => &text,
        _ => text.trim_end_matches('0').trim_end_matches('.'),
    };
    if text == "-0" { "0" } else { text }.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_four_digits() {
        let values = [0.0, -1e-9, 0.012_345_6, 1.5, 100.0, 2227.4, 123_450.2];
        let texts = ["0", "0", "0.01235", "1.5", "100", "2227", "123450"];
        assert_eq!(values.map(figure), texts);
    }
}
