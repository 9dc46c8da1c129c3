//! From a log's events to one feed, by the same steps as live ones.

use super::render::{Framing, Renderer};
use super::{batches, tailor};
use crate::feed::Subscriber;
use crate::{CloseReason, Event};

/// Queues those of `events` that the feed may get, past what it holds.
pub(crate) fn send(feed: &Subscriber, events: &[Event]) {
    let (peer, mount) = (&feed.peer, feed.peer.mount());
    // Held to the end, so that nothing reaches a feed once its unsubscribing has returned.
    let registry = feed.registry().read();
    for batch in batches(events) {
        let batch = &*tailor(mount, batch);
        let is_matched = |event: &Event| {
            let mut is_held = false;
            registry.find(event, mount.dialect(), |bucket| {
                is_held |= bucket.contains_key(&feed.id);
            });
            is_held && peer.may_see(event)
        };
        let matched = (0..).zip(batch).filter(|(_, event)| is_matched(event));
        let matched: Vec<u32> = matched.map(|(place, _)| place).collect();
        let mut renderer = Renderer::new(mount, peer.form(), batch, matched.iter().copied());
        let selection = renderer.select(matched.into_iter());
        if let Some(gate) = &*feed.gate.lock() {
            let (selection, prefix) = (renderer.narrow(selection, gate), gate.prefix.as_ref());
            let rendered = renderer.chunks(selection, Framing::of(peer, prefix));
            peer.deliver(&rendered.chunks, prefix);
            if rendered.is_fatal {
                peer.close(CloseReason::Unsupported);
            }
        }
    }
}
