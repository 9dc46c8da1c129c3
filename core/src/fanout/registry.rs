//! Which feeds want which events: by tenant, then by topic, topic and id, or prefix.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use compact_str::CompactString;
use indexmap::IndexMap;
use smallvec::SmallVec;

use crate::broker::Broker;
use crate::feed::{FeedId, Subscriber};
use crate::key::Reach;
use crate::{Dialect, Event, Key};

/// The feeds that hold one key. Ids are ours, so a fast hasher is safe here.
pub(crate) type Bucket = IndexMap<FeedId, Arc<Subscriber>, foldhash::fast::FixedState>;

/// One dialect's subscriptions. Nothing empty is kept.
#[derive(Default)]
pub(crate) struct Registry {
    tenants: HashMap<CompactString, Tenant>,
    subscriptions: usize,
}

#[derive(Default)]
struct Tenant {
    topics: HashMap<CompactString, Topic>,
    /// By length first, so that a topic is looked up once for each length in use.
    prefixes: BTreeMap<usize, HashMap<CompactString, Bucket>>,
}

#[derive(Default)]
struct Topic {
    whole: Bucket,
    items: HashMap<SmallVec<[u8; 16]>, Bucket>,
}

impl Registry {
    pub(crate) fn subscriptions(&self) -> usize {
        self.subscriptions
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.tenants.is_empty()
    }

    pub(crate) fn insert(&mut self, key: &Key, feed: &Arc<Subscriber>, broker: &dyn Broker) {
        let tenant = self.tenants.entry(feed.tenant().into()).or_default();
        let announce = || broker.add_interest(key.interest(feed.tenant()));
        let bucket = if key.is_prefix() {
            let prefixes = tenant.prefixes.entry(key.topic.len()).or_default();
            prefixes.entry(key.topic.clone()).or_insert_with(|| {
                announce();
                Bucket::default()
            })
        } else {
            let topic = tenant.topics.entry(key.topic.clone()).or_insert_with(|| {
                announce();
                Topic::default()
            });
            match &key.reach {
                Reach::Item(id) => topic.items.entry(id.clone()).or_default(),
                _ => &mut topic.whole,
            }
        };
        if bucket.is_empty() {
            // Many keys never get a second subscriber.
            bucket.reserve_exact(1);
        }
        bucket.insert(feed.id, Arc::clone(feed));
        self.subscriptions += 1;
    }

    /// Undoes one [`insert`](Self::insert).
    pub(crate) fn remove(&mut self, key: &Key, feed: &Subscriber, broker: &dyn Broker) {
        let Some(tenant) = self.tenants.get_mut(feed.tenant()) else {
            return;
        };
        self.subscriptions -= 1;
        if tenant.remove(key, feed.id) == Some(true) {
            broker.remove_interest(key.interest(feed.tenant()));
        }
        if tenant.topics.is_empty() && tenant.prefixes.is_empty() {
            self.tenants.remove(feed.tenant());
        }
    }

    /// Calls `found` with each bucket whose key selects `event`, perhaps more than once.
    pub(crate) fn find<'a>(
        &'a self,
        event: &Event,
        dialect: &dyn Dialect,
        mut found: impl FnMut(&'a Bucket),
    ) {
        let Some(tenant) = self.tenants.get(event.tenant()) else {
            return;
        };
        for name in event.topics() {
            tenant.find(name, event, dialect, &mut found);
        }
    }
}

impl Tenant {
    fn find<'a>(
        &'a self,
        name: &str,
        event: &Event,
        dialect: &dyn Dialect,
        mut found: impl FnMut(&'a Bucket),
    ) {
        if let Some(topic) = self.topics.get(name) {
            if !topic.whole.is_empty() {
                found(&topic.whole);
            }
            if !topic.items.is_empty() {
                let mut find_item =
                    |id: &[u8]| topic.items.get(id).into_iter().for_each(&mut found);
                event
                    .id()
                    .into_iter()
                    .for_each(|id| find_item(id.as_bytes()));
                dialect.index_ids(event, &mut find_item);
            }
        }
        for (&len, prefixes) in self.prefixes.range(..=name.len()) {
            if let Some(bucket) = name.get(..len).and_then(|start| prefixes.get(start)) {
                found(bucket);
            }
        }
    }

    /// Tells whether the key's topic or prefix has lost its last subscriber.
    fn remove(&mut self, key: &Key, feed: FeedId) -> Option<bool> {
        if key.is_prefix() {
            let prefixes = self.prefixes.get_mut(&key.topic.len())?;
            let emptied = leave(prefixes.get_mut(&key.topic)?, feed);
            if emptied {
                prefixes.remove(&key.topic);
            }
            if prefixes.is_empty() {
                self.prefixes.remove(&key.topic.len());
            }
            return Some(emptied);
        }
        let topic = self.topics.get_mut(&key.topic)?;
        if let Reach::Item(id) = &key.reach {
            if leave(topic.items.get_mut(id)?, feed) {
                topic.items.remove(id);
            }
        } else {
            leave(&mut topic.whole, feed);
        }
        let emptied = topic.whole.is_empty() && topic.items.is_empty();
        if emptied {
            self.topics.remove(&key.topic);
        }
        Some(emptied)
    }
}

/// Tells whether the bucket is now empty.
fn leave(bucket: &mut Bucket, feed: FeedId) -> bool {
    bucket.swap_remove(&feed);
    if bucket.len() < bucket.capacity() / 8 {
        bucket.shrink_to(bucket.len() * 2);
    }
    bucket.is_empty()
}
