//! A client's socket, read as leniently as pusher-js reads it.

use super::{
    app::{App, EVENT},
    channel,
};
use crate::cases::prelude::*;

pub(super) const SUBSCRIPTION_COUNT: &str = "pusher_internal:subscription_count";
const REFUSAL: &str = "an error frame, or a close";

pub(super) struct Subscriber<'a> {
    app: App<'a>,
    pub(super) socket: Socket,
    pub(super) id: String,
}

impl<'a> App<'a> {
    pub(super) async fn connect(self) -> Verdict<Subscriber<'a>> {
        let mut socket = self.cx.connect(self.handshake()).await?;
        let greeting = decoded(greeting(&mut socket).await?);
        Ok(Subscriber {
            id: text(&greeting["data"], "socket_id")?.to_owned(),
            app: self,
            socket,
        })
    }

    /// A new socket in a public or private channel.
    pub(super) async fn subscriber(self, channel: &str) -> Verdict<Subscriber<'a>> {
        let mut subscriber = self.connect().await?;
        subscriber.join(channel).await?;
        Ok(subscriber)
    }

    /// A new socket in a presence channel.
    pub(super) async fn member(self, channel: &str, user: &str) -> Verdict<Subscriber<'a>> {
        let mut subscriber = self.connect().await?;
        subscriber.join_as(channel, &member(user)).await?;
        Ok(subscriber)
    }
}

impl Subscriber<'_> {
    /// The data of a `pusher:subscribe`, signed if the channel needs it.
    pub(super) fn subscription(&self, channel: &str) -> Verdict<Value> {
        if !channel.starts_with("private-") && !channel.starts_with("presence-") {
            return Ok(json!({"channel": channel}));
        }
        let auth = self.app.auth(&format!("{}:{channel}", self.id))?;
        Ok(json!({"channel": channel, "auth": auth}))
    }

    pub(super) fn membership(&self, channel: &str, member: &str) -> Verdict<Value> {
        let auth = self.app.auth(&format!("{}:{channel}:{member}", self.id))?;
        Ok(json!({"channel": channel, "auth": auth, "channel_data": member}))
    }

    /// Gives the acknowledgement's data. What came before it is left to be read, since a cached
    /// event may.
    pub(super) async fn enter(&mut self, subscription: Value) -> Verdict<Value> {
        let pattern = succeeded(text(&subscription, "channel")?);
        self.socket.send(subscribe(subscription)).await;
        Ok(self.pluck(pattern).await?["data"].take())
    }

    pub(super) async fn join(&mut self, channel: &str) -> Verdict {
        self.enter(self.subscription(channel)?).await.map(drop)
    }

    /// Gives the list of members.
    pub(super) async fn join_as(&mut self, channel: &str, member: &str) -> Verdict<Value> {
        let data = self.enter(self.membership(channel, member)?).await?;
        Ok(data["presence"].clone())
    }

    pub(super) async fn leave(&mut self, channel: &str) {
        let frame = json!({"event": "pusher:unsubscribe", "data": {"channel": channel}});
        self.socket.send(frame).await;
    }

    pub(super) async fn close(mut self) -> Verdict {
        self.socket.send_frame(&Frame::close(1000, b"")).await;
        self.socket.end().await.map(drop)
    }

    pub(super) async fn ping(&mut self) -> Verdict {
        let ping = json!({"event": "pusher:ping", "data": {}});
        self.socket.send(ping).await;
        self.expect(json!({"event": "pusher:pong"})).await.map(drop)
    }

    /// The next message that a server may not send at any time.
    pub(super) async fn next(&mut self, expected: &str) -> Verdict<Message> {
        let pick = |message: &Message| {
            let is_passed_over = message.json().is_some_and(|it| is_background(&it));
            (!is_passed_over).then(|| message.clone())
        };
        self.socket.find_map(expected, pick).await
    }

    /// The next frame must fit the pattern once its data is decoded. Gives it as it was sent.
    pub(super) async fn expect(&mut self, pattern: Value) -> Verdict<Value> {
        let expected = format!("at least {pattern}");
        let message = self.next(&expected).await?;
        let frame = message.json();
        let frame = frame.filter(|it| fits(&pattern, &decoded(it.clone())));
        frame.ok_or_else(|| failure(expected, message))
    }

    /// Waits for a frame, where no order is promised, and gives it decoded. Those before it are
    /// left to be read.
    pub(super) async fn pluck(&mut self, pattern: Value) -> Verdict<Value> {
        let found = parking_lot::Mutex::new(Value::Null);
        let ends_the_wait = |message: &Message| {
            let frame = message.json().map(decoded).unwrap_or_default();
            let is_last = fits(&pattern, &frame) || is_error(&frame);
            *found.lock() = frame;
            is_last
        };
        let expected = format!("at least {pattern}");
        self.socket.pluck(&expected, ends_the_wait).await?;
        let frame = found.into_inner();
        includes(pattern, &frame).map(|()| frame)
    }

    /// An event that is published now is the next frame.
    pub(super) async fn hears(&mut self, channel: &str) -> Verdict {
        self.app.publish(channel, "heard").await?;
        self.expect(event(channel, "heard")).await.map(drop)
    }

    /// Shows that nothing is on its way: the next frame is an event of a channel joined only now.
    pub(super) async fn has_nothing_more(&mut self) -> Verdict {
        let marker = channel(self.app.cx, &format!("{}-", hex::encode(random::<4>())));
        self.join(&marker).await?;
        self.hears(&marker).await
    }

    pub(super) async fn refusal(&mut self) -> Verdict {
        is_refusal(self.next(REFUSAL).await?)
    }

    /// Expects the subscription to be refused, and to bring no event even so.
    pub(super) async fn is_kept_out(&mut self, subscription: Value) -> Verdict {
        is_refusal(self.subscribes_in_vain(subscription).await?)
    }

    /// Expects the subscription to bring no event, whatever the answer to it is. Gives that answer.
    pub(super) async fn subscribes_in_vain(&mut self, subscription: Value) -> Verdict<Message> {
        const EXPECTED: &str = "no event of the forbidden channel";
        let forbidden = text(&subscription, "channel")?.to_owned();
        let marker = channel(self.app.cx, "marker-");
        self.join(&marker).await?;
        self.socket.send(subscribe(subscription)).await;
        let answer = self.next("an answer to the subscription").await?;
        if answer.is_end() {
            return Ok(answer);
        }
        self.app.publish(&forbidden, SEALED).await?;
        self.app.publish(&marker, "last").await?;
        let pick = |message: &Message| {
            let is_event = message.json().is_some_and(|it| it["event"] == EVENT);
            (is_event || message.is_end()).then(|| message.clone())
        };
        let next = self.socket.find_map(EXPECTED, pick).await?;
        let is_marker = next.json().is_some_and(|it| it["channel"] == marker);
        ensure(is_marker || next.is_end(), EXPECTED, next).map(|()| answer)
    }
}

/// Data that any kind of channel takes, an encrypted one too.
pub(super) const SEALED: &str =
    r#"{"nonce":"AAECAwQFBgcICQoLDA0ODxAREhMUFRYX","ciphertext":"bm90IHJlYWxseSBzZWFsZWQ+/w=="}"#;

pub(super) async fn greeting(socket: &mut Socket) -> Verdict<Value> {
    let established = json!({"event": "pusher:connection_established"});
    socket.expect(established).await
}

pub(super) fn subscribe(subscription: Value) -> Value {
    json!({"event": "pusher:subscribe", "data": subscription})
}

pub(super) fn succeeded(channel: &str) -> Value {
    json!({"event": "pusher_internal:subscription_succeeded", "channel": channel})
}

/// The pattern of a published event whose data is not JSON.
pub(super) fn event(channel: &str, data: &str) -> Value {
    json!({"event": EVENT, "channel": channel, "data": data})
}

/// A `channel_data`.
pub(super) fn member(user: &str) -> String {
    json!({"user_id": user, "user_info": {"name": user}}).to_string()
}

/// The frame, with any JSON in the string of its `data` parsed.
pub(super) fn decoded(frame: Value) -> Value {
    match frame["data"].as_str().map(serde_json::from_str::<Value>) {
        Some(Ok(data)) => with(frame, json!({"data": data})),
        _ => frame,
    }
}

pub(super) fn is_background(frame: &Value) -> bool {
    frame["event"] == SUBSCRIPTION_COUNT || frame["event"] == "pusher:ping"
}

/// Servers refuse with either of two error frames, or by closing.
fn is_refusal(message: Message) -> Verdict {
    let refuses = message.is_end() || message.json().is_some_and(|it| is_error(&it));
    ensure(refuses, REFUSAL, message)
}

fn is_error(frame: &Value) -> bool {
    frame["event"] == "pusher:error" || frame["event"] == "pusher:subscription_error"
}
