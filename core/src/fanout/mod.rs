//! From a batch of events to the outboxes of one dialect's subscribers.
//!
//! The work per subscriber is per batch, not per event. Events are grouped by the bucket that
//! they match; feeds in the same buckets get the same selection of events; and each distinct
//! selection is framed once, into a chunk that those outboxes share.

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
use render::{Chunks, Renderer, SelectionId};

use crate::feed::{FeedId, Subscriber};
use crate::outbox::{LARGE_PAYLOAD, Prefix, Pushed};
use crate::transport::Mount;
use crate::{Event, Peer};

/// A larger publish is cut into batches of this weight, and may wait between them.
const BATCH_WEIGHT: usize = 256 * 1024;

/// How many outboxes are brought into the cache at a time.
const PRELOADED: usize = 64;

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
    // Held to the end, so that nothing reaches a feed once its unsubscribing has returned.
    let registry = mount.registry().read();
    if registry.is_empty() {
        return false;
    }
    let batch = &*tailor(mount, batch);
    let groups = group(mount, &registry, batch);
    if groups.is_empty() {
        return false;
    }
    let matched = groups.iter().flat_map(|group| &group.events).copied();
    let mut delivery = Delivery {
        renderer: Renderer::new(mount, batch, matched),
        congested,
        frames: 0,
    };
    if let [only] = &groups[..] {
        let selection = delivery.renderer.select(only.events.iter().copied());
        delivery.push_all(only, selection);
    } else {
        delivery.push_merged(&groups);
    }
    mount.counters().deliveries.add(delivery.frames);
    true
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

fn group<'a>(mount: &Mount, registry: &'a Registry, batch: &[Event]) -> Vec<Group<'a>> {
    let mut groups: Vec<Group<'a>> = Vec::new();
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

struct Delivery<'a> {
    renderer: Renderer<'a>,
    congested: &'a mut Vec<Peer>,
    frames: usize,
}

impl Delivery<'_> {
    fn push_all(&mut self, group: &Group<'_>, selection: SelectionId) {
        let mut ahead = group.feeds();
        for (count, feed) in group.feeds().enumerate() {
            if count % PRELOADED == 0 {
                let next = ahead.by_ref().take(PRELOADED);
                next.for_each(|feed| feed.peer.outbox().preload());
            }
            self.push(feed, selection);
        }
    }

    /// Gives each feed the events of all its groups, once each and in order.
    fn push_merged(&mut self, groups: &[Group<'_>]) {
        let mut memberships = Vec::new();
        for (at, group) in (0u32..).zip(groups) {
            memberships.extend(group.ids_and_feeds().map(|(id, feed)| (id, at, feed)));
        }
        memberships.sort_unstable_by_key(|&(id, at, _)| (id, at));
        let mut selections = HashMap::<SmallVec<[u32; 4]>, SelectionId>::new();
        for of_one_feed in memberships.chunk_by(|a, b| a.0 == b.0) {
            let its_groups = of_one_feed.iter().map(|&(_, at, _)| at).collect();
            let selection = *selections
                .entry(its_groups)
                .or_insert_with_key(|its_groups| {
                    let events = its_groups
                        .iter()
                        .flat_map(|&at| &groups[at as usize].events);
                    self.renderer.select(events.copied())
                });
            self.push(of_one_feed[0].2, selection);
        }
    }

    fn push(&mut self, feed: &Subscriber, selection: SelectionId) {
        // Held while pushing, so that a feed that resumes cannot be overtaken.
        let mut gate = feed.gate.lock();
        let mut selection = selection;
        let (mut prefix, mut gap) = (None, 0);
        if let Some(gate) = &mut *gate {
            selection = self.renderer.narrow(selection, gate);
            gap = gate.prefix.as_ref().map_or(0, Prefix::len);
            if gate.is_holding() {
                for (event, chunk) in self.renderer.one_by_one(selection, gap) {
                    gate.hold(&feed.peer, event, chunk);
                }
                return;
            }
            prefix = gate.prefix.as_ref();
        }
        let Chunks { chunks, frames } = self.renderer.chunks(selection, gap);
        if chunks.is_empty() {
            return;
        }
        match feed.peer.outbox().push_events(chunks, prefix) {
            Pushed::Refused => return,
            Pushed::Congested => self.congested.push(feed.peer.clone()),
            Pushed::Queued => {}
        }
        self.frames += frames;
    }
}
