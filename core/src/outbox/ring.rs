//! A deque that holds its first item in itself.

use std::collections::VecDeque;

/// Most outboxes hold one chunk or none. Those need no allocation, and cost no cache miss for one.
#[derive(Debug)]
pub(super) struct Ring<T> {
    /// `None` only if `rest` is empty too.
    first: Option<T>,
    rest: VecDeque<T>,
}

impl<T> Ring<T> {
    pub(super) fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    pub(super) fn len(&self) -> usize {
        usize::from(self.first.is_some()) + self.rest.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        self.first.iter().chain(&self.rest)
    }

    pub(super) fn get(&self, at: usize) -> Option<&T> {
        match at {
            0 => self.first.as_ref(),
            _ => self.rest.get(at - 1),
        }
    }

    /// Panics if `at` is past the end.
    pub(super) fn insert(&mut self, at: usize, item: T) {
        if at > 0 {
            self.rest.insert(at - 1, item);
        } else if let Some(second) = self.first.replace(item) {
            self.rest.push_front(second);
        }
    }

    pub(super) fn remove(&mut self, at: usize) -> Option<T> {
        if at > 0 {
            return self.rest.remove(at - 1);
        }
        let second = self.rest.pop_front();
        if second.is_none() {
            // An idle connection keeps no buffer.
            self.rest = VecDeque::new();
        }
        std::mem::replace(&mut self.first, second)
    }
}

impl<T> Default for Ring<T> {
    fn default() -> Self {
        Self {
            first: None,
            rest: VecDeque::new(),
        }
    }
}
