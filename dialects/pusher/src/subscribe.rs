//! Entering and leaving channels.

use compact_str::CompactString;
use isogloss_core::presence::{Room, Seat};
use isogloss_core::{AuthError, Cause, Denial, Key, Moment, Peer, SubscribeError};
use serde_json::json;
use smallvec::SmallVec;

use crate::App;
use crate::Signer;
use crate::channel::{self, Kind};
use crate::dialect::Shared;
use crate::encode::{self, SUBSCRIPTION_COUNT};
use crate::session::Socket;
use crate::wire::{Subscription, User};

const SUCCEEDED: &str = "pusher_internal:subscription_succeeded";
const TOO_MANY_USERS: &str = "the user has too many sockets, or the socket has been 101 users";

/// A socket's channels, in the order of their names.
#[derive(Default)]
pub(crate) struct Channels(SmallVec<[Joined; 1]>);

pub(crate) struct Joined {
    channel: CompactString,
    user: Option<CompactString>,
    _seat: Seat,
}

/// The `status` and the `error` of a `pusher:subscription_error`.
struct Failure(u16, String);

impl Channels {
    pub(crate) fn get(&self, channel: &str) -> Option<&Joined> {
        self.find(channel).ok().map(|at| &self.0[at])
    }

    fn find(&self, channel: &str) -> Result<usize, usize> {
        (self.0).binary_search_by(|it| it.channel.as_str().cmp(channel))
    }
}

impl Joined {
    pub(crate) fn user(&self) -> Option<&str> {
        self.user.as_deref()
    }
}

impl Socket {
    pub(crate) async fn subscribe(&mut self, peer: &Peer, wanted: Subscription) {
        if let Err(Failure(status, error)) = self.enter(peer, &wanted).await {
            let kind = match status {
                401 => "AuthError",
                413 | 429 => "LimitReached",
                _ => "SubscriptionError",
            };
            peer.send_json(&json!({
                "event": "pusher:subscription_error",
                "channel": wanted.channel,
                "data": { "type": kind, "error": error, "status": status },
            }));
        }
    }

    pub(crate) fn unsubscribe(&mut self, channel: &str) {
        if let Ok(at) = self.channels.find(channel) {
            self.feed.unsubscribe(&Key::topic(channel));
            self.channels.0.remove(at);
        }
    }

    async fn enter(&mut self, peer: &Peer, wanted: &Subscription) -> Result<(), Failure> {
        let channel = &*wanted.channel;
        channel::check(channel, self.shared.bounds.name_bytes).map_err(|it| Failure(400, it))?;
        let member = self.authorize(peer, wanted)?;
        let (room, place) = (self.app.room(channel), self.channels.find(channel));
        let mut joined = None;
        if place.is_err() {
            // Or the others would see a member come and go.
            self.feed.check_room(1)?;
            joined = Some(self.take_seat(peer, &room, member).await?);
        }
        let (shared, app) = (&self.shared, &self.app);
        let acknowledge = |now: Moment<'_>| {
            match Kind::of(channel) {
                Kind::Presence => {
                    let users = now.presence().users(&room);
                    encode::send(peer, SUCCEEDED, channel, &encode::member_list(&users));
                }
                _ => encode::send(peer, SUCCEEDED, channel, &json!({})),
            }
            if place.is_err() {
                welcome(shared, app, peer, &room, now);
            }
        };
        (self.feed.subscribe_and([Key::topic(channel)], acknowledge)).await?;
        if let (Err(at), Some(joined)) = (place, joined) {
            self.channels.0.insert(at, joined);
        }
        Ok(())
    }

    /// Gives the member, in a presence channel.
    fn authorize(&self, peer: &Peer, wanted: &Subscription) -> Result<Option<User>, Failure> {
        let refuse = |cause, problem: &'static str| {
            peer.count_refusal(Denial::new(cause, problem));
            Err(Failure(401, problem.into()))
        };
        let (kind, signed_in) = (Kind::of(&wanted.channel), self.signed_in.as_deref());
        let data = wanted.channel_data.as_deref().filter(|it| !it.is_empty());
        let is_signed = || {
            let text =
                Signer::subscription(&peer.connection_id().to_string(), &wanted.channel, data);
            (wanted.auth.as_ref()).is_some_and(|auth| self.app.signer.vouches(auth, &text))
        };
        match (kind, data, signed_in) {
            (Kind::Public, ..) => Ok(None),
            (Kind::User(id), _, Some(user)) if user.id == id => Ok(None),
            (Kind::User(_), ..) => refuse(
                Cause::Permission,
                "the socket is not signed in as that user",
            ),
            _ if !is_signed() => refuse(
                Cause::Signature,
                "`auth` is not the signature for this socket and channel",
            ),
            (Kind::Private, ..) => Ok(None),
            (Kind::Presence, Some(data), _) => {
                (self.user(data, User::member).map(Some)).map_err(|problem| Failure(400, problem))
            }
            (Kind::Presence, None, Some(user)) => Ok(Some(user.clone())),
            (Kind::Presence, None, None) => refuse(
                Cause::Missing,
                "a presence channel needs `channel_data`, or a sign-in",
            ),
        }
    }

    async fn take_seat(
        &self,
        peer: &Peer,
        room: &Room,
        member: Option<User>,
    ) -> Result<Joined, Failure> {
        let channel = room.topic().into();
        let Some(User { id, info }) = member else {
            let (_seat, user) = (peer.occupy(room).await?, None);
            return Ok(Joined {
                channel,
                user,
                _seat,
            });
        };
        let presence = peer.hub().presence().await.map_err(SubscribeError::from)?;
        let limit = self.shared.bounds.members;
        if presence.occupancy(room).users >= limit
            && !presence.users(room).iter().any(|it| it.user() == id)
        {
            let problem = format!("a channel may have {limit} members, by `pusher.members`");
            return Err(Failure(429, problem));
        }
        (self.identify(peer, &id, false)).map_err(|error| match error {
            AuthError::TooManyConnections => Failure(429, TOO_MANY_USERS.into()),
            error => Failure(401, error.to_string()),
        })?;
        let (_seat, user) = (peer.join(room, &id, info).await?, Some(id.into()));
        Ok(Joined {
            channel,
            user,
            _seat,
        })
    }
}

/// What a newcomer gets after the acknowledgement.
fn welcome(shared: &Shared, app: &App, peer: &Peer, room: &Room, now: Moment<'_>) {
    let channel = room.topic();
    if channel::has_cache(channel) {
        let page = now.latest(&app.cache(channel), 1).ok();
        let last = page.iter().flat_map(|page| page.events());
        match (last.filter(|it| peer.may_see(it))).find_map(|it| shared.frame(it).ok()) {
            Some(frame) => peer.send_json(&frame),
            None => {
                peer.send_json(&json!({ "event": "pusher:cache_miss", "channel": channel }));
                if app.has_hooks() && shared.misses.take(room.clone()).is_ok() {
                    app.hook(|| json!({ "name": "cache_miss", "channel": channel }));
                }
            }
        }
    }
    if app.has_subscription_counts && Kind::of(channel) != Kind::Presence {
        let count = encode::count(now.presence().occupancy(room).connections);
        encode::send(peer, SUBSCRIPTION_COUNT, channel, &count);
    }
}

impl From<SubscribeError> for Failure {
    fn from(error: SubscribeError) -> Self {
        match error {
            SubscribeError::Unavailable(_) => Self(503, "not ready; try again".into()),
            SubscribeError::TooMany(_) | SubscribeError::TooManyRooms(_) => {
                Self(429, error.to_string())
            }
            _ => Self(413, error.to_string()),
        }
    }
}
