//! From a log's events to one feed, by the same steps as live ones.

use super::render::{Renderer, SelectionId};
use super::{batches, tailor};
use crate::Event;
use crate::feed::{Gate, Subscriber};
use crate::outbox::Prefix;

/// Queues those of `events` that the feed may get, past what it holds.
pub(crate) fn send(feed: &Subscriber, events: &[Event]) {
    select(feed, events, |renderer, selection, gate| {
        let prefix = gate.prefix.as_ref();
        let rendered = renderer.chunks(selection, prefix.map_or(0, Prefix::len));
        feed.peer.deliver(&rendered.chunks, prefix);
    });
}

/// Those of `events` that the feed may get.
pub(crate) fn admitted(feed: &Subscriber, events: &[Event]) -> Vec<Event> {
    let mut admitted = Vec::new();
    select(feed, events, |renderer, selection, _| {
        admitted.extend(renderer.events(selection).cloned());
    });
    admitted
}

fn select(
    feed: &Subscriber,
    events: &[Event],
    mut take: impl FnMut(&mut Renderer<'_>, SelectionId, &Gate),
) {
    let mount = feed.peer.mount();
    let Some(principal) = feed.peer.principal() else {
        return;
    };
    // Held to the end, so that nothing reaches a feed once its unsubscribing has returned.
    let registry = mount.registry().read();
    for batch in batches(events) {
        let batch = &*tailor(mount, batch);
        let is_matched = |event: &Event| {
            let mut is_held = false;
            registry.find(event, mount.dialect(), |bucket| {
                is_held |= bucket.contains_key(&feed.id);
            });
            is_held && event.is_visible(mount.name(), &principal)
        };
        let matched = (0..).zip(batch).filter(|(_, event)| is_matched(event));
        let matched: Vec<u32> = matched.map(|(place, _)| place).collect();
        let mut renderer = Renderer::new(mount, batch, matched.iter().copied());
        let selection = renderer.select(matched.into_iter());
        if let Some(gate) = &*feed.gate.lock() {
            let selection = renderer.narrow(selection, gate);
            take(&mut renderer, selection, gate);
        }
    }
}
