//! Queueing a batch for the feeds that it has matched.

use foldhash::{HashMap, HashMapExt};
use smallvec::SmallVec;

use super::Group;
use super::render::{Framing, Renderer, SelectionId};
use crate::feed::Subscriber;
use crate::outbox::Pushed;
use crate::transport::Mount;
use crate::{CloseReason, Event, Peer};

/// How many outboxes are brought into the cache at a time.
const PRELOADED: usize = 64;

struct Delivery<'a> {
    renderer: Renderer<'a>,
    /// The feeds whose connections have others, which come last. `None` where order is no concern.
    siblings: Option<Vec<(&'a Subscriber, SelectionId)>>,
    congested: &'a mut Vec<Peer>,
    frames: usize,
}

/// Gives the number of frames that were queued.
pub(super) fn deliver<'a>(
    mount: &'a Mount,
    form: u8,
    batch: &'a [Event],
    groups: &[Group<'a>],
    congested: &'a mut Vec<Peer>,
) -> usize {
    let matched = groups.iter().flat_map(|group| &group.events).copied();
    let mut delivery = Delivery {
        renderer: Renderer::new(mount, form, batch, matched),
        siblings: (batch.len() > 1 && mount.has_several_feeds()).then(Vec::new),
        congested,
        frames: 0,
    };
    if let [only] = groups {
        let selection = delivery.renderer.select(only.events.iter().copied());
        delivery.push_all(only, selection);
    } else {
        delivery.push_merged(groups);
    }
    delivery.push_siblings();
    delivery.frames
}

impl<'a> Delivery<'a> {
    fn push_all(&mut self, group: &Group<'a>, selection: SelectionId) {
        let mut ahead = group.feeds();
        for (count, feed) in group.feeds().enumerate() {
            preload(count, &mut ahead);
            self.push(feed, selection);
        }
    }

    /// Gives each feed the events of all its groups, once each and in order.
    fn push_merged(&mut self, groups: &[Group<'a>]) {
        let mut memberships = Vec::new();
        for (at, group) in (0u32..).zip(groups) {
            memberships.extend(group.ids_and_feeds().map(|(id, feed)| (id, at, feed)));
        }
        memberships.sort_unstable_by_key(|&(id, at, _)| (id, at));
        let of_group: Vec<_> = (groups.iter())
            .map(|group| self.renderer.select(group.events.iter().copied()))
            .collect();
        let mut of_several = HashMap::<SmallVec<[u32; 4]>, SelectionId>::new();
        let by_feed = || memberships.chunk_by(|a, b| a.0 == b.0);
        let mut ahead = by_feed().map(|of_one_feed| of_one_feed[0].2);
        for (count, of_one_feed) in by_feed().enumerate() {
            preload(count, &mut ahead);
            let selection = match *of_one_feed {
                [(_, only, _)] => of_group[only as usize],
                _ => {
                    let its_groups = of_one_feed.iter().map(|&(_, at, _)| at).collect();
                    *of_several
                        .entry(its_groups)
                        .or_insert_with_key(|its_groups| {
                            let events =
                                (its_groups.iter()).flat_map(|&at| &groups[at as usize].events);
                            self.renderer.select(events.copied())
                        })
                }
            };
            self.push(of_one_feed[0].2, selection);
        }
    }

    fn push(&mut self, feed: &'a Subscriber, selection: SelectionId) {
        match &mut self.siblings {
            Some(siblings) if feed.peer.has_several_feeds() => siblings.push((feed, selection)),
            _ => self.push_now(feed, selection),
        }
    }

    /// Gives the feeds of each connection their events by turns, so that the batch keeps its order.
    fn push_siblings(&mut self) {
        let mut siblings = self.siblings.take().unwrap_or_default();
        siblings.sort_unstable_by_key(|(feed, _)| (feed.peer.id(), feed.id));
        for of_one_peer in siblings.chunk_by(|a, b| a.0.peer.id() == b.0.peer.id()) {
            let mut turns = Vec::new();
            for (at, &(feed, mut selection)) in of_one_peer.iter().enumerate() {
                if let Some(gate) = &*feed.gate.lock() {
                    selection = self.renderer.narrow(selection, gate);
                }
                let places = self.renderer.places(selection).iter();
                turns.extend(places.map(|&place| (place, at)));
            }
            turns.sort_unstable();
            for run in turns.chunk_by(|a, b| a.1 == b.1) {
                let selection = self.renderer.select(run.iter().map(|it| it.0));
                self.push_now(of_one_peer[run[0].1].0, selection);
            }
        }
    }

    fn push_now(&mut self, feed: &Subscriber, selection: SelectionId) {
        // Held while pushing, so that a feed that resumes cannot be overtaken.
        let mut gate = feed.gate.lock();
        let mut selection = self.renderer.spare(selection, &feed.peer);
        let mut prefix = None;
        if let Some(gate) = &mut *gate {
            selection = self.renderer.narrow(selection, gate);
            if gate.is_holding() {
                let framing = Framing::of(&feed.peer, gate.prefix.as_ref());
                for held in self.renderer.one_by_one(selection, framing) {
                    match held {
                        Some((event, chunk)) => gate.hold(&feed.peer, event, chunk),
                        None => feed.peer.close(CloseReason::Unsupported),
                    }
                }
                return;
            }
            prefix = gate.prefix.as_ref();
        }
        let rendered = self
            .renderer
            .chunks(selection, Framing::of(&feed.peer, prefix));
        if !rendered.chunks.is_empty() {
            match feed.peer.outbox().push_events(&rendered.chunks, prefix) {
                Pushed::Refused => return,
                Pushed::Congested => self.congested.push(feed.peer.clone()),
                Pushed::Queued => {}
            }
            self.frames += rendered.frames;
        }
        if rendered.is_fatal {
            feed.peer.close(CloseReason::Unsupported);
        }
    }
}

/// Has the feeds that come next brought into the cache, when the `count`th is about to be served.
fn preload<'a>(count: usize, ahead: &mut impl Iterator<Item = &'a Subscriber>) {
    if count.is_multiple_of(PRELOADED) {
        (ahead.take(PRELOADED)).for_each(|feed| feed.peer.outbox().preload());
    }
}
