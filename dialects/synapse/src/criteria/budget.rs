//! How much matching one connection may cause at a time. It is done under the table's lock.

/// A unit is about a nanosecond.
const UNITS: usize = 200_000_000;

pub(crate) const TOO_COSTLY: &str = "the criteria take too long to test on so many resources; use fewer patterns, or name a `torrent_id`";

#[derive(Debug, Default)]
pub(crate) struct Budget {
    spent: usize,
}

impl Budget {
    /// Gives `None` from the first time that it is overdrawn.
    pub(super) fn spend(&mut self, units: usize) -> Option<()> {
        self.spent = self.spent.saturating_add(units);
        (self.spent <= UNITS).then_some(())
    }
}
