//! Numbers for paths and visitors, given in order of first appearance.

use std::collections::HashMap;
use std::sync::Arc;

use crate::error::Problem;

const MAX_NAMES: usize = 10_000_000;
const MAX_BYTES: usize = 1 << 30;

/// A value for each distinct name, in bounded memory and a repeatable order.
#[derive(Clone, Debug, Default)]
pub(crate) struct Names<T> {
    numbers: HashMap<Arc<[u8]>, u32>,
    entries: Vec<(Arc<[u8]>, T)>,
    bytes: usize,
}

impl<T: Default> Names<T> {
    /// The name's number and value, both made if it is new.
    pub(crate) fn entry(&mut self, name: &[u8]) -> Result<(u32, &mut T), Problem> {
        let number = match self.number(name) {
            Some(number) => number,
            None => self.insert(name)?,
        };
        Ok((number, &mut self.entries[number as usize].1))
    }

    fn insert(&mut self, name: &[u8]) -> Result<u32, Problem> {
        self.bytes += name.len();
        if self.entries.len() == MAX_NAMES {
            return Err(Problem::TooMany {
                what: "distinct paths or visitors",
                limit: MAX_NAMES,
            });
        }
        if self.bytes > MAX_BYTES {
            return Err(Problem::TooMany {
                what: "bytes of distinct paths or visitors",
                limit: MAX_BYTES,
            });
        }
        let number = self.entries.len() as u32;
        let name = Arc::<[u8]>::from(name);
        self.numbers.insert(name.clone(), number);
        self.entries.push((name, T::default()));
        Ok(number)
    }

    pub(crate) fn number(&self, name: &[u8]) -> Option<u32> {
        self.numbers.get(name).copied()
    }

    pub(crate) fn get(&self, number: u32) -> (&[u8], &T) {
        let (name, value) = &self.entries[number as usize];
        (name, value)
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], &T)> {
        self.entries.iter().map(|(name, value)| (&**name, value))
    }
}
