//! Pusher Channels, protocol 7, with its HTTP API.

mod app;
mod channels;
mod client_events;
mod connection;
mod presence;
mod private;
mod publishing;
mod queries;
mod resuming;
mod settings;
mod signatures;
mod subscriber;
mod users;

use std::ops::Range;

use async_trait::async_trait;

use super::{prelude::*, shared::Client};
use app::{App, EVENT};
use subscriber::{decoded, is_background, subscribe, succeeded};

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "pusher",
    title: "Pusher",
    default_path: "/app/",
    table: Some(Reader::of::<settings::Settings>()),
    client: Some(|cx| Box::new(Pusher(cx))),
    abilities: &[
        Ability::TextCommands,
        Ability::Subscriptions,
        Ability::LargeEvents,
        Ability::Floods,
    ],
    requirements: REQUIREMENTS,
};

const REQUIREMENTS: &[Requirement] = &[
    connection::CONNECTION,
    channels::CHANNELS,
    private::PRIVATE,
    presence::PRESENCE,
    resuming::CACHE,
    resuming::RECONNECT,
    client_events::CLIENT_EVENTS,
    users::USERS,
    publishing::PUBLISH,
    signatures::SIGNATURES,
    queries::QUERIES,
];

/// A channel of this case alone. The prefix gives its kind, or only tells it from others.
fn channel(cx: &Context, prefix: &str) -> String {
    format!("{prefix}isogloss-{}", cx.tag)
}

/// Skips the case unless the target has turned this key of `[pusher]` on.
fn need_feature(is_on: bool, key: &str) -> Verdict {
    need(is_on.then_some(()), &format!("`pusher.{key}`"))
}

struct Pusher<'a>(&'a Context);

#[async_trait]
impl Client for Pusher<'_> {
    async fn handshake(&self) -> Verdict<Request> {
        Ok(App::of(self.0)?.handshake())
    }

    async fn greeting(&self, socket: &mut Socket) -> Verdict {
        subscriber::greeting(socket).await.map(drop)
    }

    fn question(&self) -> Frame {
        Frame::text(json!({"event": "pusher:ping", "data": {"note": "é€"}}))
    }

    async fn answer(&self, socket: &mut Socket) -> Verdict {
        let pong = json!({"event": "pusher:pong"});
        socket.expect(pong).await.map(drop)
    }

    async fn listen(&self, socket: &mut Socket) -> Verdict {
        let news = channel(self.0, "");
        socket.send(subscribe(json!({"channel": news}))).await;
        socket.pluck_json(succeeded(&news)).await
    }

    /// One request after another, since nothing promises that a batch keeps its order.
    async fn emit(&self, numbers: Range<u64>, padding: usize) -> Verdict {
        let (app, news) = (App::of(self.0)?, channel(self.0, ""));
        for n in numbers {
            let data = json!({"n": n, "padding": "x".repeat(padding)}).to_string();
            let is_allowed = data.len() <= self.0.pusher().allowed_event_bytes();
            let setting = format!("`pusher.max_event_bytes` of {} or more", data.len());
            need(is_allowed.then_some(()), &setting)?;
            app.publish(&news, &data).await?;
        }
        Ok(())
    }

    fn numbers(&self, message: &Message) -> Verdict<Vec<u64>> {
        let frame = message.json().map(decoded).unwrap_or_default();
        if is_background(&frame) {
            return Ok(Vec::new());
        }
        let pattern = json!({"event": EVENT, "channel": channel(self.0, "")});
        let number = frame["data"]["n"].as_u64();
        let number = number.filter(|_| fits(&pattern, &frame));
        let expected = format!("at least {pattern}, with a number `n` in its data");
        Ok(vec![number.ok_or_else(|| failure(expected, message))?])
    }
}
