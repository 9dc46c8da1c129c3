//! FreeSDN's event stream.
//!
//! A socket takes five messages a second, so no case sends more than that on one.

mod agents;
mod auth;
mod connection;
mod events;
mod settings;
mod subscriptions;

use std::{ops::Range, sync::atomic::Ordering::Relaxed};

use async_trait::async_trait;
use jsonwebtoken::Algorithm;

use super::{
    jwt,
    prelude::*,
    shared::{Client, number_in},
};

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "freesdn",
    title: "FreeSDN",
    default_path: "/api/v1/ws",
    table: Some(Reader::of::<settings::Settings>()),
    client: Some(|cx| Box::new(FreeSdn::new(cx))),
    abilities: &[
        Ability::TextCommands,
        Ability::Subscriptions,
        Ability::LargeEvents,
        Ability::Floods,
    ],
    requirements: REQUIREMENTS,
};

const REQUIREMENTS: &[Requirement] = &[
    connection::ORIGIN,
    connection::CAPS,
    auth::AUTH,
    auth::TOKENS,
    auth::REVALIDATION,
    connection::MESSAGES,
    connection::RATE,
    subscriptions::SUBSCRIBE,
    subscriptions::PERMISSIONS,
    events::EVENTS,
    events::SITES,
    connection::STATS,
    agents::AGENTS,
];

pub(super) struct FreeSdn<'a> {
    cx: &'a Context,
    user: String,
    token_version: u32,
    organization: String,
    /// An event name that only this case uses.
    name: String,
}

impl<'a> FreeSdn<'a> {
    pub(super) fn new(cx: &'a Context) -> Self {
        let organization = cx.freesdn().organization.clone().unwrap_or_else(uuid);
        let listed = cx.freesdn().lasting_users().next();
        Self {
            cx,
            user: listed.map_or_else(uuid, |user| user.id.clone()),
            token_version: listed.map_or(0, |user| user.token_version),
            organization,
            name: format!("device.{}", cx.tag),
        }
    }

    /// As a user whom no other case meets, and who may be revoked.
    fn disposable(cx: &'a Context) -> Verdict<Self> {
        let users = &cx.freesdn().users;
        if users.is_empty() {
            return Ok(Self::new(cx));
        }
        let mut disposable = users.iter().filter(|user| user.disposable);
        let unspent = disposable.nth(cx.run.spent_users.fetch_add(1, Relaxed));
        let user = need(unspent, "further disposable user in `freesdn.users`")?;
        Ok(Self {
            user: user.id.clone(),
            token_version: user.token_version,
            ..Self::new(cx)
        })
    }

    /// The claims of the listed user at `place`, or of a new one. Cases run as the first.
    fn user_at(&self, place: usize) -> Verdict<Value> {
        let settings = self.cx.freesdn();
        if settings.users.is_empty() {
            return Ok(json!({"sub": uuid()}));
        }
        let wanted = format!(
            "{} users in `freesdn.users` who are not disposable",
            place + 1
        );
        let user = need(settings.lasting_users().nth(place), &wanted)?;
        Ok(json!({"sub": user.id, "tv": user.token_version}))
    }

    fn claims(&self, changes: Value) -> Value {
        let claims = json!({
            "iss": "freesdn", "aud": "freesdn-api", "type": "access",
            "sub": self.user, "org_id": self.organization, "role": "viewer",
            "tv": self.token_version, "iat": jwt::now() - 10, "exp": jwt::now() + 1800,
        });
        with(claims, changes)
    }

    fn mint(&self, changes: Value) -> Verdict<String> {
        let secret = need(self.cx.freesdn().secret.as_ref(), "`freesdn.secret`")?;
        jwt::sign(self.cx, Algorithm::HS256, secret, &self.claims(changes))
    }

    fn token(&self) -> Verdict<String> {
        self.cx
            .freesdn()
            .token
            .clone()
            .map_or_else(|| self.mint(json!({})), Ok)
    }

    fn upgrade(&self) -> Request {
        Request::upgrade(self.cx.path()).header("Origin", self.cx.origin())
    }

    fn by_cookie(&self, token: &str) -> Request {
        self.upgrade()
            .header("Cookie", format!("theme=dark; freesdn_access={token}"))
    }

    fn by_query(&self, token: &str) -> Request {
        Request {
            target: format!("{}?token={token}", self.cx.path()),
            ..self.upgrade()
        }
    }

    /// A socket on which the token has been sent, and nothing read.
    async fn present(&self, token: &str) -> Verdict<Socket> {
        let mut socket = self.cx.connect(self.upgrade()).await?;
        socket.send(auth(token)).await;
        Ok(socket)
    }

    async fn open_with(&self, token: &str) -> Verdict<Socket> {
        connected(self.present(token).await?).await
    }

    async fn open(&self) -> Verdict<Socket> {
        self.open_with(&self.token()?).await
    }

    async fn open_as(&self, claims: Value) -> Verdict<Socket> {
        self.open_with(&self.mint(claims)?).await
    }

    async fn subscribed(&self, patterns: &[&str]) -> Verdict<Socket> {
        let mut socket = self.open().await?;
        subscribe(&mut socket, patterns).await?;
        Ok(socket)
    }

    fn event(&self, changes: Value) -> Value {
        with(
            json!({"tenant": self.organization, "topic": self.name, "data": {}}),
            changes,
        )
    }

    /// Causes the events, and expects only those marked `true` to arrive. The last must be one.
    async fn delivers(&self, socket: &mut Socket, events: &[(Value, bool)]) -> Verdict {
        let numbered = events.iter().enumerate().map(|(n, (changes, _))| {
            let mut event = self.event(changes.clone());
            event["data"]["n"] = n.into();
            event
        });
        let numbered: Vec<_> = numbered.collect();
        self.cx.cause(numbered.clone()).await?;
        for (event, _) in numbered
            .iter()
            .zip(events)
            .filter(|(_, (_, wanted))| *wanted)
        {
            let event = json!({"event_type": event["topic"], "payload": event["data"]});
            socket
                .expect(json!({"type": "event", "event": event}))
                .await?;
        }
        Ok(())
    }
}

fn uuid() -> String {
    let digits = hex::encode(random::<15>());
    let part = |range: Range<usize>| &digits[range];
    format!(
        "{}-{}-4{}-8{}-{}",
        part(0..8),
        part(8..12),
        part(12..15),
        part(15..18),
        part(18..30)
    )
}

fn auth(token: &str) -> Value {
    json!({"type": "auth", "token": token})
}

fn ping() -> Value {
    json!({"type": "ping"})
}

async fn connected(mut socket: Socket) -> Verdict<Socket> {
    socket.expect(json!({"type": "connected"})).await?;
    Ok(socket)
}

/// Shows that the socket works, and that nothing else was waiting to be read.
async fn pong_is_next(socket: &mut Socket) -> Verdict {
    socket.send(ping()).await;
    socket.expect(json!({"type": "pong"})).await.map(drop)
}

async fn subscribe(socket: &mut Socket, patterns: &[&str]) -> Verdict {
    socket
        .send(json!({"type": "subscribe", "subscriptions": patterns}))
        .await;
    let answer = socket.expect(json!({"type": "subscribed"})).await?;
    same(sorted(&json!(patterns)), &sorted(&answer["subscriptions"]))
}

/// No order is described for the lists in an answer.
fn sorted(list: &Value) -> Value {
    let mut list = list.clone();
    if let Some(items) = list.as_array_mut() {
        items.sort_by_cached_key(Value::to_string);
    }
    list
}

/// Expects the connection to end without `connected`, and returns how it ended.
async fn turned_away(socket: &mut Socket) -> Verdict<Message> {
    const EXPECTED: &str = "a close, without `connected`";
    let decisive = |message: &Message| {
        let welcome = message
            .json()
            .is_some_and(|json| json["type"] == "connected");
        (welcome || message.is_end()).then(|| message.clone())
    };
    let message = socket.find_map(EXPECTED, decisive).await?;
    ensure(message.is_end(), EXPECTED, &message).map(|()| message)
}

async fn turned_away_with(socket: &mut Socket, code: u16) -> Verdict {
    match turned_away(socket).await? {
        Message::Close {
            code: Some(received),
            ..
        } if received == code => Ok(()),
        other => Err(failure(format!("close {code}"), other)),
    }
}

#[async_trait]
impl Client for FreeSdn<'_> {
    async fn handshake(&self) -> Verdict<Request> {
        Ok(self.upgrade())
    }

    fn introduction(&self) -> Verdict<Option<Frame>> {
        Ok(Some(Frame::text(auth(&self.token()?))))
    }

    async fn greeting(&self, socket: &mut Socket) -> Verdict {
        socket.expect(json!({"type": "connected"})).await.map(drop)
    }

    fn question(&self) -> Frame {
        Frame::text(json!({"type": "ping", "note": "é€"}))
    }

    async fn answer(&self, socket: &mut Socket) -> Verdict {
        socket.expect(json!({"type": "pong"})).await.map(drop)
    }

    async fn listen(&self, socket: &mut Socket) -> Verdict {
        socket
            .send(json!({"type": "subscribe", "subscriptions": [self.name]}))
            .await;
        socket.pluck_json(json!({"type": "subscribed"})).await
    }

    async fn emit(&self, numbers: Range<u64>, padding: usize) -> Verdict {
        let event = |n| self.event(json!({"data": {"n": n, "padding": "x".repeat(padding)}}));
        self.cx.cause(numbers.map(event)).await
    }

    fn numbers(&self, message: &Message) -> Verdict<Vec<u64>> {
        let pattern = json!({"type": "event", "event": {"event_type": self.name}});
        number_in(message, pattern, "/event/payload/n")
    }
}
