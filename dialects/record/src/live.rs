//! The filters of open subscriptions. Equal ones are one object, so that the core tests a record
//! once for all the subscriptions that share it.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use isogloss_core::Candidate;
use parking_lot::Mutex;

use crate::Filter;
use crate::encode::Accepted;

#[derive(Default)]
pub(crate) struct LiveFilters(Mutex<HashMap<Box<[u8]>, Weak<LiveFilter>>>);

pub(crate) struct LiveFilter {
    filter: Arc<Filter>,
    home: Arc<LiveFilters>,
}

impl LiveFilters {
    pub(crate) fn share(self: &Arc<Self>, filter: &Arc<Filter>) -> Arc<LiveFilter> {
        let mut filters = self.0.lock();
        let known = filters.entry(filter.as_bytes().into()).or_default();
        known.upgrade().unwrap_or_else(|| {
            let (filter, home) = (Arc::clone(filter), Arc::clone(self));
            let live = Arc::new(LiveFilter { filter, home });
            *known = Arc::downgrade(&live);
            live
        })
    }
}

impl isogloss_core::Filter for LiveFilter {
    fn admits(&self, candidate: &Candidate<'_>) -> bool {
        Accepted::of(candidate.event())
            .is_some_and(|accepted| self.filter.matches(&accepted.record, accepted.received))
    }
}

impl Drop for LiveFilter {
    fn drop(&mut self) {
        let mut filters = self.home.0.lock();
        let bytes = self.filter.as_bytes();
        // A successor may have taken the entry since the last reference went.
        if filters
            .get(bytes)
            .is_some_and(|known| known.strong_count() == 0)
        {
            filters.remove(bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_filters_are_shared_until_the_last_is_dropped() {
        let filters = Arc::new(LiveFilters::default());
        let [first, second] = [(); 2].map(|()| filters.share(&Arc::default()));
        assert!(Arc::ptr_eq(&first, &second));
        drop(first);
        assert_eq!(filters.0.lock().len(), 1);
        drop(second);
        assert!(filters.0.lock().is_empty());
    }
}
