//! Which of the updates that a subscriber's keys find it gets.

use std::collections::HashSet;
use std::sync::Arc;

use isogloss_core::{Candidate, Filter};
use parking_lot::Mutex;

use crate::encode::Public;
use crate::selector::Selectors;

#[derive(PartialEq, Eq, Hash)]
struct Access {
    /// `None` where the keys find exactly what is wanted.
    wanted: Option<Selectors>,
    granted: Selectors,
}

/// The filters in use. Subscribers with equal ones get the same one, and so share its verdicts.
#[derive(Default)]
pub(crate) struct Filters(Mutex<Known>);

#[derive(Default)]
struct Known {
    filters: HashSet<Arc<Access>>,
    /// At this count, those that no one holds are dropped.
    sweep_at: usize,
}

impl Filters {
    pub(crate) fn get(&self, wanted: Selectors, granted: Selectors) -> Arc<dyn Filter> {
        let wanted = Some(wanted).filter(|wanted| wanted.expressions() > 0);
        let access = Access { wanted, granted };
        let known = &mut *self.0.lock();
        if let Some(equal) = known.filters.get(&access) {
            return equal.clone();
        }
        if known.filters.len() >= known.sweep_at {
            known.filters.retain(|filter| Arc::strong_count(filter) > 1);
            known.sweep_at = 2 * known.filters.len() + 16;
        }
        let access = Arc::new(access);
        known.filters.insert(Arc::clone(&access));
        access
    }
}

impl Filter for Access {
    /// The topic that is wanted need not be the one that is granted.
    fn admits(&self, candidate: &Candidate<'_>) -> bool {
        let selects = |selectors: &Selectors| {
            let mut topics = candidate.event().topics();
            topics.any(|topic| selectors.matches(topic))
        };
        (candidate.attachment::<Public>().is_some() || selects(&self.granted))
            && self.wanted.as_ref().is_none_or(selects)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_filters_are_one_and_unused_ones_go() {
        let filters = Filters::default();
        let get = |wanted, granted: &str| {
            filters.get(Selectors::new([wanted]), Selectors::new([granted]))
        };
        let held = get("a", "*");
        for user in 0..1000 {
            get("a", &user.to_string());
        }
        assert!(Arc::ptr_eq(&held, &get("b", "*")));
        assert!(!Arc::ptr_eq(&held, &get("{b}", "*")));
        assert!(filters.0.lock().filters.len() < 20);
    }
}
