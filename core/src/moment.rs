//! Subscribing in one step with the acknowledgement.

use crate::broker::{Broker, Interest};
use crate::history::Page;
use crate::presence::Presence;
use crate::{CloseReason, Feed, Key, Peer, SubscribeError, Unavailable};

/// The instant at which a subscription starts. What it shows and what the feed gets afterwards join
/// up: nothing is in both, and nothing in neither.
#[derive(Debug, Clone, Copy)]
pub struct Moment<'a> {
    peer: &'a Peer,
    tenant: &'a str,
}

/// Keeps the keys' events coming to this node before any feed holds them.
struct Announced<'a> {
    broker: &'a dyn Broker,
    interests: Vec<Interest<'a>>,
}

impl Feed {
    /// Adds keys, and calls `acknowledge` just before their first event can be queued. So what it
    /// sends comes first, and the connection's other events are neither held up nor overtaken.
    ///
    /// The dialect delivers nothing during the call. Keep it short, and do not subscribe or
    /// unsubscribe in it. On an error it is not called, and no key is added.
    pub async fn subscribe_and<T>(
        &mut self,
        keys: impl IntoIterator<Item = Key>,
        acknowledge: impl FnOnce(Moment<'_>) -> T,
    ) -> Result<T, SubscribeError> {
        let mut fresh: Vec<_> = keys.into_iter().filter(|key| !self.holds(key)).collect();
        fresh.sort_unstable();
        fresh.dedup();
        fresh.iter().try_for_each(Key::check)?;
        let subscriber = self.subscriber().clone();
        let (peer, tenant) = (&subscriber.peer, subscriber.tenant());
        let (hub, mount) = (peer.hub(), peer.mount());

        let announced = Announced::new(hub.broker(), tenant, &fresh);
        let history_turn = async {
            hub.broker().settle().await?;
            hub.broker().catch_up(tenant).await?;
            if mount.keeps_presence() {
                hub.presence().await?;
            }
            match mount.keeps_history() {
                true => hub.history().pause().await.map(Some),
                false => Ok::<_, Unavailable>(None),
            }
        };
        let history_turn = history_turn.await;
        let history_turn = history_turn.inspect_err(|_| peer.close(CloseReason::TryAgain))?;
        peer.add_subscriptions(fresh.len())?;

        let presence_turn = mount.keeps_presence().then(|| hub.known_presence().pause());
        let mut registry = subscriber.registry().write();
        for key in &fresh {
            registry.insert(key, &subscriber, hub.broker());
        }
        let outcome = acknowledge(Moment { peer, tenant });
        drop((registry, presence_turn, history_turn, announced));
        fresh.into_iter().for_each(|key| self.note(key));
        Ok(outcome)
    }
}

impl Moment<'_> {
    /// Who is where, for a dialect that [keeps presence](crate::Endpoint::keeps_presence).
    pub fn presence(&self) -> &Presence {
        self.peer.hub().known_presence()
    }

    /// Up to `limit` of the named log's latest events, the newest first, for a dialect that
    /// [keeps history](crate::Endpoint::keeps_history). They are not filtered for any reader: see
    /// [`Peer::may_see`].
    pub fn latest(&self, log: &str, limit: usize) -> Result<Page, Unavailable> {
        self.peer.hub().log(self.tenant, log).latest_here(limit)
    }

    /// As [`latest`](Self::latest), of the events above `offset`, the oldest first.
    pub fn after(&self, log: &str, offset: u64, limit: usize) -> Result<Page, Unavailable> {
        let log = self.peer.hub().log(self.tenant, log);
        log.after_here(offset, limit)
    }
}

impl<'a> Announced<'a> {
    fn new(broker: &'a dyn Broker, tenant: &'a str, keys: &'a [Key]) -> Self {
        let interests: Vec<_> = keys.iter().map(|key| key.interest(tenant)).collect();
        interests.iter().for_each(|it| broker.add_interest(*it));
        Self { broker, interests }
    }
}

impl Drop for Announced<'_> {
    fn drop(&mut self) {
        let interests = self.interests.iter();
        interests.for_each(|it| self.broker.remove_interest(*it));
    }
}
