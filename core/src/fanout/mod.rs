//! From a batch of events to the outboxes of one dialect's subscribers.
//!
//! The work per subscriber is per batch, not per event. Events are grouped by the bucket that
//! they match; feeds in the same buckets get the same selection of events; and each distinct
//! selection is framed once, into a chunk that those outboxes share.

mod delivery;
mod reach;
mod registry;
mod render;
pub(crate) mod replay;

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};
use smallvec::SmallVec;

pub(crate) use reach::reach;
use registry::Bucket;
pub(crate) use registry::Registry;

use crate::feed::{FeedId, Subscriber};
use crate::outbox::LARGE_PAYLOAD;
use crate::transport::Mount;
use crate::{Event, Peer};

/// A larger publish is cut into batches of this weight, and may wait between them.
const BATCH_WEIGHT: usize = 256 * 1024;

/// A list that takes no allocation for a publish of one event.
type Few<T> = SmallVec<[T; 1]>;

/// Cuts `events` into batches. A large event is a batch of its own, so that it is never copied.
pub(crate) fn batches(events: &[Event]) -> impl Iterator<Item = &[Event]> {
    let mut rest = events;
    std::iter::from_fn(move || {
        let mut room = BATCH_WEIGHT;
        let small = rest.iter().map(Event::weight).take_while(|&weight| {
            let fits = weight < 2 * LARGE_PAYLOAD && weight <= room;
            room = room.saturating_sub(weight);
            fits
        });
        rest.split_off(..small.count().max(1))
    })
}

/// Queues `batch` for its subscribers, and adds those that the publisher should wait for to
/// `congested`. Tells whether there were any subscribers.
pub(crate) fn fan_out(mount: &Mount, batch: &[Event], congested: &mut Vec<Peer>) -> bool {
    let mut has_subscribers = false;
    for form in 0..mount.forms() {
        // Held to the end, so that nothing reaches a feed once its unsubscribing has returned.
        let registry = mount.registry(form).read();
        if registry.is_empty() {
            continue;
        }
        let batch = &*tailor(mount, batch);
        let groups = group(mount, &registry, batch);
        if !groups.is_empty() {
            let frames = delivery::deliver(mount, form, batch, &groups, congested);
            mount.counters().deliveries.add(frames);
            has_subscribers = true;
        }
    }
    has_subscribers
}

/// The batch as the dialect wants it. It is copied only if some event is replaced.
fn tailor<'a>(mount: &Mount, batch: &'a [Event]) -> Cow<'a, [Event]> {
    let mut tailored: Option<Vec<Event>> = None;
    for (place, event) in batch.iter().enumerate() {
        let is_ours = event.is_for(mount.name());
        if let Some(forms) = is_ours.then(|| mount.dialect().tailor(event)).flatten() {
            let events = tailored.get_or_insert_with(|| batch[..place].to_vec());
            events.extend(forms.into_iter().map(|mut form| {
                form.set_stamp(event.stamp().cloned());
                form
            }));
        } else if let Some(events) = &mut tailored {
            events.push(event.clone());
        }
    }
    tailored.map_or(Cow::Borrowed(batch), Cow::Owned)
}

/// Events, by their place in the batch, and the feeds that all of them match.
struct Group<'a> {
    events: SmallVec<[u32; 4]>,
    bucket: Option<&'a Bucket>,
    addressed: Vec<&'a Arc<Subscriber>>,
}

impl<'a> Group<'a> {
    fn feeds(&self) -> impl Iterator<Item = &'a Subscriber> {
        let everyone = self.bucket.into_iter().flat_map(Bucket::values);
        everyone
            .chain(self.addressed.iter().copied())
            .map(Arc::as_ref)
    }

    fn ids_and_feeds(&self) -> impl Iterator<Item = (FeedId, &'a Subscriber)> {
        let everyone = self
            .bucket
            .into_iter()
            .flatten()
            .map(|(id, feed)| (*id, &**feed));
        everyone.chain(self.addressed.iter().map(|feed| (feed.id, &***feed)))
    }
}

fn group<'a>(mount: &Mount, registry: &'a Registry, batch: &[Event]) -> Few<Group<'a>> {
    let mut groups: Few<Group<'a>> = Few::new();
    let mut group_of_bucket = HashMap::<*const Bucket, usize>::new();
    for (place, event) in (0..).zip(batch) {
        if !event.is_for(mount.name()) {
            continue;
        }
        if let Some(users) = event.audience() {
            let addressed = addressed_feeds(mount, registry, event, users);
            if !addressed.is_empty() {
                groups.push(Group {
                    events: SmallVec::from_elem(place, 1),
                    bucket: None,
                    addressed,
                });
            }
            continue;
        }
        registry.find(event, mount.dialect(), |bucket| {
            let at = *group_of_bucket.entry(bucket).or_insert_with(|| {
                groups.push(Group {
                    events: SmallVec::new(),
                    bucket: Some(bucket),
                    addressed: Vec::new(),
                });
                groups.len() - 1
            });
            groups[at].events.push(place);
        });
    }
    groups
}

/// Starts from the users' connections, so that the cost does not grow with the topic's audience.
fn addressed_feeds<'a>(
    mount: &Mount,
    registry: &'a Registry,
    event: &Event,
    users: &[String],
) -> Vec<&'a Arc<Subscriber>> {
    let mut buckets = SmallVec::<[&Bucket; 4]>::new();
    registry.find(event, mount.dialect(), |bucket| buckets.push(bucket));
    if buckets.is_empty() {
        return Vec::new();
    }
    let peers = users
        .iter()
        .flat_map(|user| mount.roster().of_user(event.tenant(), user));
    let mut ids: Vec<FeedId> = peers.flat_map(|peer| peer.feed_ids()).collect();
    ids.sort_unstable();
    ids.dedup();
    let subscribed = |id| buckets.iter().find_map(|&bucket| bucket.get(id));
    ids.iter().filter_map(subscribed).collect()
}
