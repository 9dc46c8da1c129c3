//! Centrifugo's client protocol and server API. Publications are caused through the latter.

mod api;
mod binary;
mod client;
mod connection;
mod history;
mod presence;
mod protobuf;
mod recovery;
mod server_side;
mod settings;
mod subscriptions;
mod tokens;
mod wire;

use std::ops::Range;

use jsonwebtoken::Algorithm;
use settings::Namespace;
use wire::Wire;

use super::{jwt, prelude::*};

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "centrifugo",
    title: "Centrifugo",
    default_path: "/connection/websocket",
    table: Some(Reader::of::<settings::Settings>()),
    client: Some(|cx| Box::new(client::Speaker::new(cx))),
    // Not `TextCommands`: a command is bytes, whose faults have a close code of their own.
    abilities: &[
        Ability::Subscriptions,
        Ability::LargeEvents,
        Ability::Floods,
    ],
    requirements: &[
        connection::CONNECT,
        connection::PING,
        tokens::CONNECTION,
        tokens::SUBSCRIPTION,
        subscriptions::SUBSCRIBE,
        subscriptions::PUBLICATIONS,
        server_side::SERVER_SIDE,
        api::API,
        history::HISTORY,
        recovery::RECOVERY,
        presence::PRESENCE,
        presence::VISITS,
        binary::PROTOBUF,
    ],
};

mod error {
    pub(super) const UNKNOWN_CHANNEL: u64 = 102;
    pub(super) const PERMISSION_DENIED: u64 = 103;
    pub(super) const ALREADY_SUBSCRIBED: u64 = 105;
    pub(super) const BAD_REQUEST: u64 = 107;
    pub(super) const NOT_AVAILABLE: u64 = 108;
    pub(super) const TOKEN_EXPIRED: u64 = 109;
    pub(super) const EXPIRED: u64 = 110;
    pub(super) const UNRECOVERABLE: u64 = 112;
}

mod close {
    pub(super) const EXPIRED: u16 = 3005;
    pub(super) const NO_PONG: u16 = 3012;
    pub(super) const INVALID_TOKEN: u16 = 3500;
    pub(super) const BAD_REQUEST: u16 = 3501;
    pub(super) const STALE: u16 = 3502;
    pub(super) const FORCED: u16 = 3503;
}

/// The number of the publication that shows that nothing else is on its way.
const LAST: u64 = 9999;

struct Server<'a> {
    cx: &'a Context,
    /// The case's usual channel.
    channel: String,
}

impl<'a> Server<'a> {
    /// With a channel that has no namespace, since every server has those.
    fn new(cx: &'a Context) -> Self {
        Self::in_namespace(cx, &Namespace::default())
    }

    fn in_namespace(cx: &'a Context, namespace: &Namespace) -> Self {
        let colon = if namespace.name.is_empty() { "" } else { ":" };
        let channel = format!("{}{colon}conformance-{}", namespace.name, cx.tag);
        Self { cx, channel }
    }

    fn within(cx: &'a Context, kind: &str, fits: impl Fn(&Namespace) -> bool) -> Verdict<Self> {
        Ok(Self::in_namespace(cx, &namespace(cx, kind, fits)?))
    }

    /// With a channel that keeps a stream of at least this many publications.
    fn keeping(cx: &'a Context, count: u64) -> Verdict<Self> {
        let kind = format!("with a history of {count} or more");
        Self::within(cx, &kind, |it| it.history_size >= count && !it.is_cache())
    }

    /// With another channel of the same namespace.
    fn sibling(&self) -> Self {
        Self {
            cx: self.cx,
            channel: format!("{}-other", self.channel),
        }
    }

    fn user(&self, name: &str) -> String {
        format!("{name}-{}", self.cx.tag)
    }

    fn token(&self, user: &str, claims: Value) -> Verdict<String> {
        let secret = need(self.cx.centrifugo().secret.as_ref(), "`centrifugo.secret`")?;
        let claims = with(json!({"sub": user, "iat": jwt::now()}), claims);
        jwt::sign(self.cx, Algorithm::HS256, secret, &claims)
    }

    /// The parameters of a `subscribe` to the channel, with a token that has these claims too.
    fn subscription(&self, user: &str, claims: Value) -> Verdict<Value> {
        let token = self.token(user, with(json!({"channel": self.channel}), claims))?;
        Ok(json!({"channel": self.channel, "token": token}))
    }

    /// A socket on which nothing has been said.
    async fn open(&self) -> Verdict<Wire> {
        Ok(Wire::new(
            self.cx.connect(Request::upgrade(self.cx.path())).await?,
        ))
    }

    async fn connect_as(&self, name: &str, claims: Value) -> Verdict<Wire> {
        let user = self.user(name);
        let token = self.token(&user, claims)?;
        let mut wire = self.open().await?;
        wire.connected = wire.result("connect", json!({"token": token})).await?;
        wire.user = user;
        Ok(wire)
    }

    async fn connect(&self) -> Verdict<Wire> {
        self.connect_as("ann", json!({})).await
    }

    async fn subscribe(&self, wire: &mut Wire, claims: Value) -> Verdict<Value> {
        wire.result("subscribe", self.subscription(&wire.user, claims)?)
            .await
    }

    async fn subscriber(&self, name: &str, claims: Value) -> Verdict<Wire> {
        let mut wire = self.connect_as(name, json!({})).await?;
        self.subscribe(&mut wire, claims).await?;
        Ok(wire)
    }

    async fn subscribed(&self) -> Verdict<Wire> {
        self.subscriber("ann", json!({})).await
    }

    /// Parameters that name the channel.
    fn about(&self, more: Value) -> Value {
        with(json!({"channel": self.channel}), more)
    }

    fn api_key(&self) -> Verdict<&str> {
        need(
            self.cx.centrifugo().api_key.as_deref(),
            "`centrifugo.api_key`",
        )
    }

    fn request(&self, method: &str, body: &Value) -> Verdict<Request> {
        let request = Request::new("POST", format!("/api/{method}")).json(body);
        Ok(request.header("X-API-Key", self.api_key()?))
    }

    async fn send(&self, request: Request) -> Verdict<Response> {
        self.cx.net.http(&self.cx.run.control, request).await
    }

    /// The API's whole answer, which may be an error.
    async fn call(&self, method: &str, body: Value) -> Verdict<Value> {
        let response = self.send(self.request(method, &body)?).await?;
        response.expect_status(200)?;
        response.json()
    }

    async fn api(&self, method: &str, body: Value) -> Verdict<Value> {
        object(&self.call(method, body).await?, "result")
    }

    async fn publish(&self, number: u64, options: Value) -> Verdict<Value> {
        self.api(
            "publish",
            with(self.about(json!({"data": {"n": number}})), options),
        )
        .await
    }

    /// Publishes in order, and returns the last result.
    async fn emit_padded(&self, numbers: Range<u64>, padding: usize) -> Verdict<Value> {
        let data = |n| json!({"data": {"n": n, "padding": "x".repeat(padding)}});
        let commands = Vec::from_iter(numbers.map(|n| json!({"publish": self.about(data(n))})));
        let answer = self.call("batch", json!({"commands": commands})).await?;
        let replies = list(&answer, "replies")?;
        equal("the number of replies", commands.len(), replies.len())?;
        replies
            .iter()
            .try_fold(Value::Null, |_, reply| object(reply, "publish"))
    }

    async fn emit(&self, numbers: Range<u64>) -> Verdict<Value> {
        self.emit_padded(numbers, 0).await
    }

    /// Expects these publications of the channel, and no others.
    async fn has_only(&self, wire: &mut Wire, numbers: &[u64]) -> Verdict {
        self.publish(LAST, json!({})).await?;
        for &number in numbers {
            wire.publication(&self.channel, number).await?;
        }
        wire.publication(&self.channel, LAST).await.map(drop)
    }
}

fn namespace(cx: &Context, kind: &str, fits: impl Fn(&Namespace) -> bool) -> Verdict<Namespace> {
    let found = cx.centrifugo().namespaces().into_iter().find(fits);
    need(found, &format!("entry in `centrifugo.namespaces` {kind}"))
}

/// The claim that sets options for one subscription.
fn overriding(options: &[(&str, bool)]) -> Value {
    let options = options
        .iter()
        .map(|&(name, value)| (name, json!({"value": value})));
    json!({"override": Value::from_iter(options)})
}

fn object(parent: &Value, key: &str) -> Verdict<Value> {
    ensure(
        parent[key].is_object(),
        format_args!("an object in `{key}`"),
        parent,
    )?;
    Ok(parent[key].clone())
}

fn is_error(code: u64, reply: &Value) -> Verdict {
    includes(json!({"error": {"code": code}}), reply)
}

/// Like `includes` for an object's own fields, where zero and false may be left out.
fn has_fields(fields: Value, received: &Value) -> Verdict {
    let holds = |(key, value): (&String, &Value)| {
        received[key] == *value || received[key].is_null() && (*value == 0 || *value == false)
    };
    let all_hold = fields.as_object().is_some_and(|it| it.iter().all(holds));
    ensure(all_hold, format_args!("at least {fields}"), received)
}

/// Expects exactly these publications in a result. Each one's number is its offset.
fn has_publications(result: &Value, offsets: &[u64]) -> Verdict {
    let due = Vec::from_iter(
        offsets
            .iter()
            .map(|n| json!({"offset": n, "data": {"n": n}})),
    );
    match result["publications"] {
        Value::Null if due.is_empty() => Ok(()),
        _ => includes(json!({"publications": due}), result),
    }
}
