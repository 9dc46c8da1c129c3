//! A deque that holds its first item in itself.

use std::collections::VecDeque;

/// Most outboxes hold one chunk or none. Those need no allocation, and cost no cache miss for one.
#[derive(Debug)]
pub(super) struct Ring<T> {
    /// `None` only if `rest` is too.
    first: Option<T>,
    #[expect(
        clippy::box_collection,
        reason = "an idle connection pays for a pointer alone"
    )]
    rest: Option<Box<VecDeque<T>>>,
}

impl<T> Ring<T> {
    pub(super) fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    pub(super) fn len(&self) -> usize {
        usize::from(self.first.is_some()) + self.rest.as_ref().map_or(0, |rest| rest.len())
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        let rest = self.rest.iter().flat_map(|rest| rest.iter());
        self.first.iter().chain(rest)
    }

    pub(super) fn get(&self, at: usize) -> Option<&T> {
        match at {
            0 => self.first.as_ref(),
            _ => self.rest.as_ref()?.get(at - 1),
        }
    }

    /// Panics if `at` is past the end.
    pub(super) fn insert(&mut self, at: usize, item: T) {
        if at > 0 {
            self.rest.get_or_insert_default().insert(at - 1, item);
        } else if let Some(second) = self.first.replace(item) {
            self.rest.get_or_insert_default().push_front(second);
        }
    }

    pub(super) fn remove(&mut self, at: usize) -> Option<T> {
        if at > 0 {
            return self.rest.as_mut()?.remove(at - 1);
        }
        let second = self.rest.as_mut().and_then(|rest| rest.pop_front());
        if second.is_none() {
            self.rest = None;
        }
        std::mem::replace(&mut self.first, second)
    }
}

impl<T> Default for Ring<T> {
    fn default() -> Self {
        Self {
            first: None,
            rest: None,
        }
    }
}
