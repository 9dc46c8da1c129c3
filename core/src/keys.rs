//! The set of keys that a feed holds.

use std::hash::{BuildHasher, RandomState};

use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::Key;

/// Up to this many keys, moving them all aside for a new one is cheaper than an index.
const MAX_SORTED: usize = 256;

/// A list in which adding, finding and removing a key take a time that its length does not change.
#[derive(Default)]
pub(crate) struct Keys {
    /// Sorted while there is no index.
    list: SmallVec<[Key; 1]>,
    index: Option<Box<Index>>,
}

#[derive(Default)]
struct Index {
    places: HashTable<usize>,
    /// Clients choose the keys, so the hash is a keyed one.
    hasher: RandomState,
}

impl Keys {
    pub(crate) fn as_slice(&self) -> &[Key] {
        &self.list
    }

    pub(crate) fn contains(&self, key: &Key) -> bool {
        let Some(index) = &self.index else {
            return self.list.binary_search(key).is_ok();
        };
        let hash = index.hasher.hash_one(key);
        index
            .places
            .find(hash, |&at| self.list[at] == *key)
            .is_some()
    }

    /// Adds a key that is not held.
    pub(crate) fn insert(&mut self, key: Key) {
        if self.index.is_none() && self.list.len() < MAX_SORTED {
            let at = self.list.partition_point(|held| *held < key);
            return self.list.insert(at, key);
        }
        self.list.push(key);
        let Index { places, hasher } = &mut **self.index.get_or_insert_default();
        let hash = |&at: &usize| hasher.hash_one(&self.list[at]);
        for at in places.len()..self.list.len() {
            places.insert_unique(hash(&at), at, hash);
        }
    }

    pub(crate) fn remove(&mut self, key: &Key) -> Option<Key> {
        let Some(Index { places, hasher }) = self.index.as_deref_mut() else {
            return Some(self.list.remove(self.list.binary_search(key).ok()?));
        };
        let entry = places.find_entry(hasher.hash_one(key), |&at| self.list[at] == *key);
        let (at, _) = entry.ok()?.remove();
        let removed = self.list.swap_remove(at);
        if let Some(moved) = self.list.get(at) {
            let was_at = self.list.len();
            *places.find_mut(hasher.hash_one(moved), |&at| at == was_at)? = at;
        }
        if self.list.len() < self.list.capacity() / 8 {
            *self = std::mem::take(&mut self.list).into_iter().collect();
        }
        Some(removed)
    }

    /// Removes the keys that `keep` refuses, and gives them.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&Key) -> bool) -> Vec<Key> {
        let gone: Vec<_> = self.list.iter().filter(|key| !keep(key)).cloned().collect();
        for key in &gone {
            self.remove(key);
        }
        gone
    }
}

impl FromIterator<Key> for Keys {
    fn from_iter<I: IntoIterator<Item = Key>>(distinct: I) -> Self {
        let mut keys = Self::default();
        distinct.into_iter().for_each(|key| keys.insert(key));
        keys
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn agrees_with_a_set_while_it_grows_and_shrinks() {
        let key = |number: u32| Key::item("a", (number * 7919 % 3001).to_be_bytes());
        let (mut keys, mut model) = (Keys::default(), BTreeSet::new());
        for number in 0..3000 {
            assert!(!keys.contains(&key(number)));
            keys.insert(key(number));
            model.insert(key(number));
            if number % 3 == 0 {
                assert_eq!(keys.remove(&key(number / 2)), model.take(&key(number / 2)));
            }
        }
        assert!(keys.index.is_some());
        assert!(
            (0..3000)
                .map(key)
                .all(|key| keys.contains(&key) == model.contains(&key))
        );

        let kept: Vec<_> = model.iter().take(10).cloned().collect();
        assert_eq!(
            keys.retain(|key| kept.contains(key)).len(),
            model.len() - 10
        );
        assert!(keys.index.is_none());
        assert_eq!(keys.as_slice(), kept);
    }
}
