//! The block list, and the allow list that beats it.

use overt_net::{Host, Pattern, PatternMap};

/// Which hosts are blocked.
#[derive(Debug)]
pub struct Lists {
    block: PatternMap,
    allow: PatternMap,
}

/// What the lists say of a host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Listing {
    /// No block applies.
    Unlisted,
    /// This entry blocks it.
    Blocked(Pattern),
    /// This entry saves it from a block.
    Allowed(Pattern),
}

impl Lists {
    /// Lists of the given entries.
    pub fn new(block: &[Pattern], allow: &[Pattern]) -> Self {
        Self { block: block.iter().cloned().collect(), allow: allow.iter().cloned().collect() }
    }

    /// Looks `host` up.
    pub fn judge(&self, host: &Host) -> Listing {
        match self.block.matching(host) {
            None => Listing::Unlisted,
            Some(block) => self.allow.matching(host).map_or(Listing::Blocked(block), Listing::Allowed),
        }
    }

    /// The number of distinct entries that block.
    pub fn block_size(&self) -> usize {
        self.block.len()
    }

    /// The number of distinct entries that allow.
    pub fn allow_size(&self) -> usize {
        self.allow.len()
    }
}
