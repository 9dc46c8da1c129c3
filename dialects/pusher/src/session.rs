//! One socket: its greeting, its user, its client events and its close.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use isogloss_core::http::Request;
use isogloss_core::{
    AuthError, Cause, CloseFrame, CloseReason, Denial, Feed, Json, Message, Peer, Principal,
    PublishError, Session, async_trait,
};
use percent_encoding::percent_decode_str;
use serde_json::json;
use tokio::time::Instant;

use crate::App;
use crate::channel::Kind;
use crate::dialect::Shared;
use crate::encode::{self, Meta};
use crate::subscribe::Channels;
use crate::wire::{self, Frame, SignIn, Subscription, User};

/// After so many seconds of silence a client pings.
const ACTIVITY_TIMEOUT: u32 = 30;

const UNKNOWN_KEY: u16 = 4001;
const UNAUTHORIZED: u16 = 4009;
const OVER_CAPACITY: u16 = 4100;
const CLIENT_EVENT_REFUSED: u16 = 4301;

pub(crate) struct Socket {
    pub(crate) shared: Arc<Shared>,
    pub(crate) app: Arc<App>,
    pub(crate) feed: Feed,
    pub(crate) channels: Channels,
    pub(crate) signed_in: Option<Box<User>>,
    /// No signature for this socket can be older.
    opened: SystemTime,
    /// When the present second of client events began, and how many it has had.
    rate: Option<Box<(Instant, usize)>>,
}

/// A socket that is upgraded only to be told why not.
struct Refused(u16, String);

pub(crate) fn open(shared: &Arc<Shared>, request: &Request, peer: &Peer) -> Box<dyn Session> {
    let refuse = |code, reason, text: String| {
        encode::send_error(peer, Some(code), &text);
        peer.close(reason);
        Box::new(Refused(code, text))
    };
    let key = request.uri().path().trim_start_matches("/app/");
    let key = percent_decode_str(key.trim_end_matches('/')).decode_utf8_lossy();
    let Some(app) = shared.by_key.get(&*key) else {
        let problem = "no app has this key";
        peer.count_refusal(Denial::new(Cause::Invalid, problem));
        return refuse(UNKNOWN_KEY, CloseReason::Unauthorized, problem.into());
    };
    let feed = match peer.admit(app.anyone().clone()) {
        Ok(admitted) => admitted.feed(),
        Err(error) => return refuse(OVER_CAPACITY, error.into(), error.to_string()),
    };
    feed.set_filter(Some(app.clone()));
    let data = json!({ "socket_id": peer.connection_id(), "activity_timeout": ACTIVITY_TIMEOUT });
    peer.send_json(&json!({ "event": "pusher:connection_established", "data": data.to_string() }));
    Box::new(Socket {
        shared: Arc::clone(shared),
        app: Arc::clone(app),
        feed,
        channels: Channels::default(),
        signed_in: None,
        opened: SystemTime::now(),
        rate: None,
    })
}

#[async_trait]
impl Session for Socket {
    async fn message(&mut self, peer: &Peer, message: Message) {
        if let Err(problem) = self.run(peer, &message).await {
            encode::send_error(peer, None, &problem);
        }
    }

    fn farewell(&mut self, peer: &Peer, reason: CloseReason) -> CloseFrame {
        let code = match reason {
            CloseReason::Revoked => {
                encode::send_error(
                    peer,
                    Some(UNAUTHORIZED),
                    "the user's connections were ended",
                );
                UNAUTHORIZED
            }
            CloseReason::Slow | CloseReason::TryAgain | CloseReason::TooManyConnections => {
                OVER_CAPACITY
            }
            CloseReason::Shutdown | CloseReason::Normal => 4200,
            CloseReason::Unresponsive => 4201,
            CloseReason::Idle => 4202,
            _ => reason.code(),
        };
        CloseFrame::new(code, reason.name())
    }
}

#[async_trait]
impl Session for Refused {
    async fn message(&mut self, _: &Peer, _: Message) {}

    fn farewell(&mut self, _: &Peer, _: CloseReason) -> CloseFrame {
        CloseFrame::new(self.0, std::mem::take(&mut self.1))
    }
}

impl Socket {
    /// Has `to` and `revoke` find the socket as this user. The role of one who is signed in is the
    /// app's id.
    pub(crate) fn identify(
        &self,
        peer: &Peer,
        user: &str,
        signs_in: bool,
    ) -> Result<(), AuthError> {
        let new = Principal::new(&self.app.tenant, user).with_issued_at(self.opened);
        let known = peer.principal().filter(|it| !it.user().is_empty());
        let identified = match known {
            Some(known) if !signs_in && known.user() == user => Ok(()),
            Some(_) if !signs_in => peer.admit_alias(new),
            None if !signs_in => peer.admit(new).map(drop),
            known => (known.into_iter())
                .try_for_each(|known| peer.admit_alias(known))
                .and_then(|()| peer.admit(new.with_role(&self.app.id)).map(drop)),
        };
        if identified == Err(AuthError::Revoked) {
            // The signature may be from before the revocation. On a new socket the backend decides anew.
            peer.close(CloseReason::TryAgain);
        }
        identified
    }

    /// Reads a signed `channel_data` or `user_data`.
    pub(crate) fn user(&self, text: &str, read: fn(&str) -> Option<User>) -> Result<User, String> {
        let bounds = &self.shared.bounds;
        if text.len() > bounds.member_bytes {
            let limit = bounds.member_bytes;
            return Err(format!(
                "a user's data may be {limit} bytes, by `pusher.member_size`"
            ));
        }
        let user = read(text).filter(|user| user.id.len() <= bounds.user_id_bytes);
        let limit = bounds.user_id_bytes;
        user.ok_or_else(|| {
            format!("a user's data is a JSON object with an id of 1 to {limit} bytes")
        })
    }

    async fn run(&mut self, peer: &Peer, message: &Message) -> Result<(), String> {
        let frame: Frame = serde_json::from_slice(message.as_bytes())
            .map_err(|error| format!("the frame is malformed: {error}"))?;
        match &*frame.event {
            "pusher:ping" => peer.send(r#"{"event":"pusher:pong","data":"{}"}"#),
            "pusher:pong" => {}
            "pusher:subscribe" => self.subscribe(peer, frame.arguments()?).await,
            "pusher:unsubscribe" => self.unsubscribe(&frame.arguments::<Subscription>()?.channel),
            "pusher:signin" => {
                if let Err(problem) = self.sign_in(peer, frame.arguments()?) {
                    encode::send_error(peer, Some(UNAUTHORIZED), &problem);
                }
            }
            name if name.starts_with("client-") => {
                if let Err(problem) = self.relay(peer, frame).await {
                    encode::send_error(peer, Some(CLIENT_EVENT_REFUSED), &problem);
                }
            }
            _ => return Err("no such event; a client's own start with `client-`".into()),
        }
        Ok(())
    }

    fn sign_in(&mut self, peer: &Peer, SignIn { auth, user_data }: SignIn) -> Result<(), String> {
        let text = format!("{}::user::{user_data}", peer.connection_id());
        if !self.app.signer.vouches(&auth, &text) {
            let problem = "the signature of the sign-in is wrong";
            peer.count_refusal(Denial::new(Cause::Signature, problem));
            return Err(problem.into());
        }
        let user = self.user(&user_data, User::signed_in)?;
        if self.signed_in.as_ref().is_some_and(|it| it.id != user.id) {
            return Err("the socket is signed in as another user".into());
        }
        (self.identify(peer, &user.id, true)).map_err(|error| error.to_string())?;
        self.signed_in = Some(Box::new(user));
        let data = json!({ "user_data": user_data });
        peer.send_json(&json!({ "event": "pusher:signin_success", "data": data }));
        Ok(())
    }

    async fn relay(&mut self, peer: &Peer, frame: Frame) -> Result<(), String> {
        let channel = frame.channel.as_deref().unwrap_or_default();
        self.check_client_event(&frame, channel)?;
        let joined = self.channels.get(channel);
        let user = joined.ok_or("the socket is not in that channel")?.user();
        let meta = Meta {
            event: frame.event.as_str().into(),
            from_client: true,
            user_id: user.map(Into::into),
        };
        let event = meta.event(&self.app, channel, frame.data.clone());
        let event = event.without_connection(peer.connection_id());
        peer.hub()
            .publish([event])
            .await
            .map_err(|error| match error {
                PublishError::Invalid { problem, .. } => format!("its data {problem}"),
                _ => "the event could not be sent; try again".into(),
            })?;
        self.app.hook(|| {
            let mut hook = json!({
                "name": "client_event",
                "channel": channel,
                "event": frame.event,
                "data": frame.data.as_ref().map_or("null".into(), wire::text),
                "socket_id": peer.connection_id(),
            });
            if let Some(user) = user {
                hook["user_id"] = user.into();
            }
            hook
        });
        Ok(())
    }

    fn check_client_event(&mut self, frame: &Frame, channel: &str) -> Result<(), String> {
        let (bounds, now) = (&self.shared.bounds, Instant::now());
        self.rate.take_if(|it| now - it.0 >= Duration::from_secs(1));
        let sent = &mut self.rate.get_or_insert_with(|| Box::new((now, 0))).1;
        *sent += 1;
        Err(if !self.app.has_client_events {
            "this app has no `client_events`".into()
        } else if !matches!(Kind::of(channel), Kind::Private | Kind::Presence) {
            "client events need a private or presence channel".into()
        } else if frame.event.len() > bounds.name_bytes {
            format!("an event's name may be {} bytes", bounds.name_bytes)
        } else if frame.data.as_ref().map_or("", Json::as_str).len() > bounds.event_bytes {
            let limit = bounds.event_bytes;
            format!("an event's data may be {limit} bytes, by `pusher.event_size`")
        } else if *sent > bounds.client_events_per_second {
            let limit = bounds.client_events_per_second;
            format!("a socket may send {limit} client events a second")
        } else {
            return Ok(());
        })
    }
}
