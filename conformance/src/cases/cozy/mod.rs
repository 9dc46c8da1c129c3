//! Cozy's realtime API.

mod auth;
mod events;
mod notify;
mod permissions;
mod settings;
mod subscriptions;

use std::ops::Range;

use async_trait::async_trait;
use jsonwebtoken::Algorithm;

use super::{
    jwt,
    prelude::*,
    shared::{Client, number_in},
};

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "cozy",
    title: "Cozy",
    default_path: "/realtime/",
    table: Some(Reader::of::<settings::Settings>()),
    client: Some(|cx| Box::new(Cozy::new(cx))),
    abilities: &[
        Ability::TextCommands,
        Ability::Subscriptions,
        Ability::LargeEvents,
        Ability::Floods,
    ],
    requirements: REQUIREMENTS,
};

const REQUIREMENTS: &[Requirement] = &[
    auth::HANDSHAKE,
    auth::AUTH,
    subscriptions::SUBSCRIBE,
    permissions::PERMISSIONS,
    subscriptions::UNSUBSCRIBE,
    subscriptions::COMMANDS,
    events::EVENTS,
    notify::NOTIFY,
];

const SUBPROTOCOL: &str = "io.cozy.websocket";
/// Covers every doctype that the cases make up.
const SCOPE: &str = "io.isogloss.conformance.*";
/// No token of ours covers it.
const FORBIDDEN: &str = "io.isogloss.forbidden";

pub(super) struct Cozy<'a> {
    cx: &'a Context,
    host: &'a str,
    doctype: String,
    /// A second doctype that the usual token covers.
    other: String,
}

impl<'a> Cozy<'a> {
    pub(super) fn new(cx: &'a Context) -> Self {
        let host = cx
            .cozy()
            .host
            .as_deref()
            .unwrap_or(cx.run.server.authority());
        let doctype = |letter| format!("io.isogloss.conformance.{letter}{}", cx.tag);
        Self {
            cx,
            host,
            doctype: doctype('a'),
            other: doctype('b'),
        }
    }

    fn tenant(&self) -> String {
        self.cx
            .cozy()
            .tenant
            .clone()
            .unwrap_or_else(|| self.host.to_ascii_lowercase())
    }

    fn claims(&self, changes: Value) -> Value {
        let (iss, sub) = (self.host.to_ascii_lowercase(), &self.cx.tag);
        with(
            json!({"aud": "cli", "iss": iss, "sub": sub, "iat": jwt::now(), "scope": SCOPE}),
            changes,
        )
    }

    fn mint(&self, changes: Value) -> Verdict<String> {
        let secret = need(self.cx.cozy().secret.as_ref(), "`cozy.secret`")?;
        jwt::sign(self.cx, Algorithm::HS512, secret, &self.claims(changes))
    }

    fn token(&self) -> Verdict<String> {
        self.cx
            .cozy()
            .token
            .clone()
            .map_or_else(|| self.mint(json!({})), Ok)
    }

    fn upgrade(&self) -> Request {
        let request = Request::upgrade(self.cx.path()).header("Host", self.host);
        request.header("Sec-WebSocket-Protocol", SUBPROTOCOL)
    }

    async fn open_with(&self, token: &str) -> Verdict<Socket> {
        let mut socket = self.cx.connect(self.upgrade()).await?;
        socket.send(command("AUTH", token)).await;
        Ok(socket)
    }

    async fn open(&self) -> Verdict<Socket> {
        self.open_with(&self.token()?).await
    }

    async fn open_scoped(&self, scope: &str) -> Verdict<Socket> {
        self.open_with(&self.mint(json!({"scope": scope}))?).await
    }

    /// A socket on which these commands have taken effect without an answer.
    async fn after(&self, commands: &[Value]) -> Verdict<Socket> {
        let mut socket = self.open().await?;
        silently(&mut socket, commands).await?;
        Ok(socket)
    }

    async fn subscribed(&self) -> Verdict<Socket> {
        self.after(&[subscribe(&self.doctype, None)]).await
    }

    fn event(&self, changes: Value) -> Value {
        with(
            json!({"tenant": self.tenant(), "topic": self.doctype, "id": "a", "data": {}}),
            changes,
        )
    }

    fn post(&self, doctype: &str, id: &str) -> Request {
        let path = format!("{}/{doctype}/{id}", self.cx.path().trim_end_matches('/'));
        Request::new("POST", path).header("Host", self.host)
    }

    /// Causes NOTIFIED events: through the target's hook, or else by the protocol's own route.
    async fn notify_with(&self, documents: Vec<(&str, &str, Value)>) -> Verdict {
        if self.cx.can_cause_events() {
            let event =
                |(topic, id, data)| self.event(json!({"topic": topic, "id": id, "data": data}));
            return self.cx.cause(documents.into_iter().map(event)).await;
        }
        let token = self.token()?;
        for (doctype, id, doc) in documents {
            self.cx
                .http(self.post(doctype, id).bearer(&token).json(&doc))
                .await?
                .expect_status(204)?;
        }
        Ok(())
    }

    /// Causes an event for each doctype and id, and expects only those marked `true` to arrive.
    /// The last must be one of them.
    async fn delivers(&self, socket: &mut Socket, events: &[(&str, &str, bool)]) -> Verdict {
        let documents = events
            .iter()
            .map(|&(doctype, id, _)| (doctype, id, json!({"seen": true})));
        self.notify_with(documents.collect()).await?;
        for (doctype, id, _) in events.iter().filter(|(_, _, wanted)| *wanted) {
            socket
                .expect(json!({"event": "NOTIFIED", "payload": {"type": doctype, "id": id}}))
                .await?;
        }
        Ok(())
    }
}

fn command(method: &str, payload: impl Into<Value>) -> Value {
    json!({"method": method, "payload": payload.into()})
}

fn selector(doctype: &str, id: Option<&str>) -> Value {
    id.map_or_else(
        || json!({"type": doctype}),
        |id| json!({"type": doctype, "id": id}),
    )
}

fn subscribe(doctype: &str, id: Option<&str>) -> Value {
    command("SUBSCRIBE", selector(doctype, id))
}

fn unsubscribe(doctype: &str, id: Option<&str>) -> Value {
    command("UNSUBSCRIBE", selector(doctype, id))
}

fn error(status: &str) -> Value {
    json!({"event": "error", "payload": {"status": status}})
}

fn forbidden(doctype: &str) -> Value {
    let source = json!({"payload": {"type": doctype}});
    json!({"event": "error", "payload": {"status": "403 Forbidden", "source": source}})
}

/// Success has no answer, so a forbidden subscription follows, and its error must come first.
async fn silently(socket: &mut Socket, commands: &[Value]) -> Verdict {
    let commands = commands.iter().cloned().chain([subscribe(FORBIDDEN, None)]);
    socket
        .send_together(&commands.map(Frame::text).collect::<Vec<_>>())
        .await;
    socket.expect(forbidden(FORBIDDEN)).await.map(drop)
}

/// Expects the connection to end, after one error at most, rather than to take commands.
async fn turned_away(socket: &mut Socket) -> Verdict {
    const EXPECTED: &str = "the end of the connection";
    socket.send(subscribe(FORBIDDEN, None)).await;
    let mut message = socket.next(EXPECTED).await?;
    let is_refusal =
        |json| fits(&json!({"event": "error"}), &json) && !fits(&forbidden(FORBIDDEN), &json);
    if message.json().is_some_and(is_refusal) {
        message = socket.next(EXPECTED).await?;
    }
    ensure(message.is_end(), EXPECTED, message)
}

#[async_trait]
impl Client for Cozy<'_> {
    async fn handshake(&self) -> Verdict<Request> {
        Ok(self.upgrade())
    }

    fn introduction(&self) -> Verdict<Option<Frame>> {
        Ok(Some(Frame::text(command("AUTH", self.token()?))))
    }

    fn question(&self) -> Frame {
        Frame::text(subscribe(FORBIDDEN, Some("é€")))
    }

    async fn answer(&self, socket: &mut Socket) -> Verdict {
        socket.expect(forbidden(FORBIDDEN)).await.map(drop)
    }

    async fn listen(&self, socket: &mut Socket) -> Verdict {
        socket.send(subscribe(&self.doctype, None)).await;
        socket.send(subscribe(FORBIDDEN, None)).await;
        socket.pluck_json(forbidden(FORBIDDEN)).await
    }

    async fn emit(&self, numbers: Range<u64>, padding: usize) -> Verdict {
        let document = |n| {
            (
                &*self.doctype,
                "a",
                json!({"n": n, "padding": "x".repeat(padding)}),
            )
        };
        self.notify_with(numbers.map(document).collect()).await
    }

    fn numbers(&self, message: &Message) -> Verdict<Vec<u64>> {
        let pattern = json!({"event": "NOTIFIED", "payload": {"type": self.doctype, "id": "a"}});
        number_in(message, pattern, "/payload/doc/n")
    }
}
