//! A limit on the memory that all held bodies take together.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Clone, Debug)]
pub(crate) struct Budget {
    free: Arc<AtomicUsize>,
    per_body: usize,
}

/// One body would pass its limit, or all of them theirs.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct OverBudget;

impl Budget {
    pub(crate) fn new(per_body: usize, total: usize) -> Self {
        Self { free: Arc::new(total.into()), per_body }
    }

    pub(crate) fn empty_body(&self) -> Charged {
        Charged { bytes: Vec::new(), charge: 0, budget: self.clone() }
    }
}

/// Bytes whose memory counts against a budget until they are dropped.
#[derive(Debug)]
pub(crate) struct Charged {
    bytes: Vec<u8>,
    charge: usize,
    budget: Budget,
}

impl Charged {
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Appends all of `data`, or none.
    pub(crate) fn append(&mut self, data: &[u8]) -> Result<(), OverBudget> {
        let needed = self.bytes.len() + data.len();
        if needed > self.budget.per_body {
            return Err(OverBudget);
        }
        if needed > self.charge {
            let charge = needed.max(self.charge * 2).min(self.budget.per_body);
            let more = charge - self.charge;
            self.budget
                .free
                .fetch_update(Relaxed, Relaxed, |free| free.checked_sub(more))
                .map_err(|_| OverBudget)?;
            self.charge = charge;
            self.bytes.reserve_exact(charge - self.bytes.len());
        }
        self.bytes.extend_from_slice(data);
        Ok(())
    }

    /// Swaps in a body made elsewhere. It is never refused, since it already exists; it uses up what is left.
    pub(crate) fn replace(&mut self, bytes: Vec<u8>) {
        let more = bytes.len().saturating_sub(self.charge);
        let (Ok(free) | Err(free)) =
            self.budget.free.fetch_update(Relaxed, Relaxed, |free| Some(free.saturating_sub(more)));
        self.charge += more.min(free);
        self.bytes = bytes;
    }
}

impl Drop for Charged {
    fn drop(&mut self) {
        self.budget.free.fetch_add(self.charge, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bodies_share_the_budget_and_give_it_back() {
        let budget = Budget::new(10, 15);
        let (mut first, mut second) = (budget.empty_body(), budget.empty_body());
        assert_eq!(first.append(&[0; 11]), Err(OverBudget));
        assert_eq!(first.append(&[0; 10]), Ok(()));
        assert_eq!(second.append(&[0; 6]), Err(OverBudget));
        first.replace(vec![0; 99]);
        assert_eq!(second.append(&[0]), Err(OverBudget));
        drop(first);
        assert_eq!(budget.free.load(Relaxed), 15);
    }
}
