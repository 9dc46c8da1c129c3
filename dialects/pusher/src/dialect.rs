//! Pusher, as the core sees it.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use isogloss_core::history::Keep;
use isogloss_core::http::{Handshake, Refusal, Route};
use isogloss_core::presence::{Change, Room};
use isogloss_core::{
    Dialect, Encoder, Endpoint, Event, Hub, Limits, Message, Peer, Session, Skip, Throttle,
    async_trait,
};
use serde_json::json;

use crate::builder::Bounds;
use crate::channel::{self, Kind};
use crate::counts::Counts;
use crate::departures::Departures;
use crate::encode::{self, Frame, Meta};
use crate::{App, PusherBuilder, routes, session};

pub(crate) const NAME: &str = "pusher";

/// The Pusher dialect: its apps' sockets and their HTTP API. Cloning is cheap.
///
/// An event of the hub reaches the channel that its topic names, in every app of its tenant, under
/// the name in `meta.event`. It reaches a public channel only if `meta` has `"public": true`.
#[derive(Clone)]
pub struct Pusher(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) by_id: HashMap<String, Arc<App>>,
    pub(crate) by_key: HashMap<String, Arc<App>>,
    pub(crate) limits: Limits,
    pub(crate) bounds: Bounds,
    pub(crate) departures: Arc<Departures>,
    pub(crate) counts: Arc<Counts>,
    /// Lets simultaneous misses of a cache make one webhook.
    pub(crate) misses: Throttle<Room>,
}

impl Pusher {
    /// Starts on the dialect's settings.
    pub fn builder() -> PusherBuilder {
        PusherBuilder::new()
    }

    /// Waits, for about three seconds at most, until no webhook is held back for a client's return.
    /// Call it after a drain.
    pub async fn finish_webhooks(&self) {
        self.0.departures.finish().await;
    }
}

#[async_trait]
impl Dialect for Pusher {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new(NAME)
            .path("/app/*")
            .keeps_history()
            .keeps_presence()
            .limits(self.0.limits.clone())
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        Ok(session::open(&self.0, handshake.request(), peer))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        self.0.frame(event)?.write(frame)
    }

    fn keep(&self, event: &Event, add: &mut dyn FnMut(Keep)) {
        let is_from_client = || event.dialect().is_some() && Meta::of(event).from_client;
        // An event for some users must not take the place of what all may see.
        let is_cached = channel::has_cache(event.topic()) && event.audience().is_none();
        if is_cached && !is_from_client() && self.0.frame(event).is_ok() {
            let age = self.0.bounds.cache_age;
            for app in self.0.by_id.values().filter(|app| app.gets(event)) {
                add(Keep::new(app.cache(event.topic()), 1)
                    .age(age)
                    .remember(age));
            }
        }
    }

    fn presence_changed(&self, hub: &Hub, change: &Change, send: &mut dyn FnMut(Event)) {
        let room = change.room();
        let app = self.0.by_id.get(room.scope());
        let Some(app) = app.filter(|app| app.tenant == room.tenant()) else {
            return;
        };
        let is_of_a_user = change.before().users != change.after().users;
        if let Some(member) = change.joined().filter(|_| is_of_a_user) {
            let (name, data) = ("pusher_internal:member_added", encode::member_added(member));
            send(encode::internal(app, name, room.topic(), &data));
        } else if let Some(member) = change.left().filter(|_| is_of_a_user) {
            let (name, data) = (
                "pusher_internal:member_removed",
                json!({ "user_id": member.user() }),
            );
            send(encode::internal(app, name, room.topic(), &data));
        }
        if app.has_hooks() {
            self.0.departures.note(app, change);
        }
        if app.has_subscription_counts && Kind::of(room.topic()) != Kind::Presence {
            self.0
                .counts
                .note(hub, app, change)
                .into_iter()
                .for_each(send);
        }
    }

    fn routes(&self, hub: &Hub) -> Vec<Route> {
        vec![routes::api(&self.0, hub)]
    }

    fn has_effect(&self, message: &Message) -> bool {
        // A name could be spelt with escapes.
        (message.as_text()).is_some_and(|text| text.contains("client-") || text.contains("\\u"))
    }
}

impl Shared {
    pub(crate) fn frame<'a>(&self, event: &'a Event) -> Result<Frame<'a>, Skip> {
        Frame::of(event, self.bounds.name_bytes)
    }
}

impl fmt::Debug for Pusher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pusher").field(&self.0.by_id).finish()
    }
}
