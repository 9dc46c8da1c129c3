//! Whom an event would reach, with nothing sent.

use foldhash::{HashSet, HashSetExt};

use super::render::Renderer;
use super::{group, tailor};
use crate::transport::Mount;
use crate::{Event, Skip};

pub(crate) fn reach(mount: &Mount, event: &Event) -> Result<usize, Skip> {
    mount.dialect().preview(event)?;
    let outside_feeds = mount.dialect().own_reach(event);
    let registry = mount.registry().read();
    let batch = &*tailor(mount, std::slice::from_ref(event));
    let groups = group(mount, &registry, batch);
    let matched = groups.iter().flat_map(|group| &group.events).copied();
    let mut renderer = Renderer::new(mount, batch, matched);
    let mut peers = HashSet::new();
    for group in &groups {
        let all = renderer.select(group.events.iter().copied());
        for feed in group.feeds() {
            let gate = feed.gate.lock();
            let admitted = gate.as_ref().map_or(all, |gate| renderer.narrow(all, gate));
            if renderer.chunks(admitted, 0).frames > 0 {
                peers.insert(feed.peer.id());
            }
        }
    }
    Ok(peers.len() + outside_feeds)
}
