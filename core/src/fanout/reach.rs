//! Whom an event would reach, with nothing sent.

use foldhash::{HashSet, HashSetExt};

use super::render::{Framing, Renderer};
use super::{group, tailor};
use crate::transport::Mount;
use crate::{Event, Skip};

pub(crate) fn reach(mount: &Mount, event: &Event) -> Result<usize, Skip> {
    mount.dialect().preview(event)?;
    let through_feeds = (0..mount.forms()).map(|form| reach_in_form(mount, form, event));
    Ok(through_feeds.sum::<usize>() + mount.dialect().own_reach(event))
}

fn reach_in_form(mount: &Mount, form: u8, event: &Event) -> usize {
    let registry = mount.registry(form).read();
    let batch = &*tailor(mount, std::slice::from_ref(event));
    let groups = group(mount, &registry, batch);
    let matched = groups.iter().flat_map(|group| &group.events).copied();
    let mut renderer = Renderer::new(mount, form, batch, matched);
    let mut peers = HashSet::new();
    for group in &groups {
        let all = renderer.select(group.events.iter().copied());
        for feed in group.feeds() {
            let gate = feed.gate.lock();
            let admitted = gate.as_ref().map_or(all, |gate| renderer.narrow(all, gate));
            let admitted = renderer.spare(admitted, &feed.peer);
            if renderer.chunks(admitted, Framing::default()).frames > 0 {
                peers.insert(feed.peer.id());
            }
        }
    }
    peers.len()
}
