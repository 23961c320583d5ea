//! A set of up to 64 items, which is all that an exact solver could visit the subsets of.

pub(super) const MAX_ITEMS: usize = 64;

/// Sets order as their bit masks do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Set(u64);

impl Set {
    pub(crate) fn contains(self, item: usize) -> bool {
        self.0 >> item & 1 == 1
    }

    pub(crate) fn with(self, item: usize) -> Set {
        Set(self.0 | 1 << item)
    }

    pub(crate) fn without(self, item: usize) -> Set {
        Set(self.0 & !(1 << item))
    }

    pub(super) fn minus(self, other: Set) -> Set {
        Set(self.0 & !other.0)
    }

    /// Lowest first.
    pub(crate) fn items(self) -> impl Iterator<Item = usize> {
        let mut rest = self;
        std::iter::from_fn(move || {
            let item = (rest.0 != 0).then(|| rest.0.trailing_zeros() as usize)?;
            rest = rest.without(item);
            Some(item)
        })
    }

    /// Every subset, this one and the empty one included.
    pub(super) fn subsets(self) -> impl Iterator<Item = Set> {
        std::iter::successors(Some(self), move |last| {
            Some(Set(last.0.checked_sub(1)? & self.0))
        })
    }
}

impl FromIterator<usize> for Set {
    fn from_iter<I: IntoIterator<Item = usize>>(items: I) -> Set {
        items.into_iter().fold(Set::default(), Set::with)
    }
}
