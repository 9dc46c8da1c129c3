//! Mercure 0.x. Updates are caused by posting them to the hub.

mod auth;
mod delivery;
mod origins;
mod permissions;
mod publishing;
mod resuming;
mod settings;
mod subscribing;

use std::ops::Range;

use jsonwebtoken::Algorithm;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{jwt, prelude::*};
use crate::net::{Event, EventStream};

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "mercure",
    title: "Mercure",
    default_path: "/.well-known/mercure",
    table: Some(Reader::of::<settings::Settings>()),
    client: None,
    abilities: &[],
    requirements: &[
        subscribing::SUBSCRIBE,
        subscribing::SELECTORS,
        publishing::PUBLISH,
        publishing::DATA,
        auth::TOKENS,
        permissions::PUBLISHERS,
        permissions::PRIVATE,
        origins::ORIGINS,
        resuming::RESUME,
        delivery::DELIVERY,
    ],
};

const LAST_EVENT_ID: &str = "Last-Event-ID";
/// The data of the update that shows that nothing else is on its way.
const LAST: &str = "last";

type Fields<'a> = &'a [(&'a str, &'a str)];

struct Hub<'a> {
    cx: &'a Context,
    /// The case's usual topic, and the start of its others.
    topic: String,
}

impl<'a> Hub<'a> {
    fn new(cx: &'a Context) -> Self {
        let topic = format!("https://conformance.invalid/{}", cx.tag);
        Self { cx, topic }
    }

    fn topic(&self, ending: &str) -> String {
        format!("{}{ending}", self.topic)
    }

    fn publisher_token(&self, claims: &Value) -> Verdict<String> {
        let secret = need(self.cx.mercure().secret.as_ref(), "`mercure.secret`")?;
        jwt::sign(self.cx, Algorithm::HS256, secret, claims)
    }

    fn subscriber_token(&self, claims: &Value) -> Verdict<String> {
        match &self.cx.mercure().subscriber_secret {
            Some(secret) => jwt::sign(self.cx, Algorithm::HS256, secret, claims),
            None => self.publisher_token(claims),
        }
    }

    /// A token for the private updates of these selectors.
    fn reader(&self, selectors: &[&str]) -> Verdict<String> {
        self.subscriber_token(&json!({"mercure": {"subscribe": selectors}}))
    }

    fn writer(&self, selectors: &[&str]) -> Verdict<String> {
        self.publisher_token(&json!({"mercure": {"publish": selectors}}))
    }

    /// A subscription with no token yet.
    fn get(&self, query: Fields<'_>) -> Request {
        Request::new("GET", format!("{}?{}", self.cx.path(), form(query)))
    }

    /// A subscription to the usual topic, with no token yet.
    fn get_usual(&self) -> Request {
        self.get(&[("topic", &self.topic)])
    }

    async fn open(&self, request: Request) -> Verdict<EventStream> {
        let answer = self.cx.net.listen(&self.cx.run.server, request).await?;
        answer.map_err(|response| failure("status 200", response))
    }

    async fn refusal(&self, request: Request) -> Verdict<Response> {
        let answer = self.cx.net.listen(&self.cx.run.server, request).await?;
        answer
            .err()
            .ok_or_else(|| failure("a refused subscription", "status 200"))
    }

    /// A stream of public updates.
    async fn subscribe(&self, selectors: &[&str]) -> Verdict<EventStream> {
        let query = Vec::from_iter(selectors.iter().map(|it| ("topic", *it)));
        self.open(self.get(&query).bearer(&self.reader(&[])?)).await
    }

    async fn subscribed(&self) -> Verdict<EventStream> {
        self.subscribe(&[&self.topic]).await
    }

    /// An update with no token yet.
    fn post(&self, fields: Fields<'_>) -> Request {
        Request::new("POST", self.cx.path())
            .header("Content-Type", "application/x-www-form-urlencoded")
            .body(form(fields))
    }

    /// An update on the usual topic, with no token yet.
    fn post_usual(&self, fields: Fields<'_>) -> Request {
        self.post(&[&[("topic", &*self.topic)], fields].concat())
    }

    async fn send(&self, request: Request) -> Verdict<Response> {
        self.cx.net.http(&self.cx.run.control, request).await
    }

    /// Sends an update with a token for every topic.
    async fn attempt(&self, request: Request) -> Verdict<Response> {
        self.send(request.bearer(&self.writer(&["*"])?)).await
    }

    /// Returns the update's id.
    async fn publish(&self, fields: Fields<'_>) -> Verdict<String> {
        accepted(&self.attempt(self.post(fields)).await?)
    }

    async fn publish_usual(&self, fields: Fields<'_>) -> Verdict<String> {
        accepted(&self.attempt(self.post_usual(fields)).await?)
    }

    /// Publishes updates whose data are these numbers, and returns their ids.
    async fn emit(&self, numbers: Range<u64>) -> Verdict<Vec<String>> {
        let mut ids = Vec::new();
        for number in numbers {
            ids.push(self.publish_usual(&[("data", &number.to_string())]).await?);
        }
        Ok(ids)
    }

    /// Expects updates with this data on a stream of the usual topic, and no others.
    async fn has_only(&self, stream: &mut EventStream, data: &[&str]) -> Verdict {
        self.publish_usual(&[("data", LAST)]).await?;
        for data in data {
            expect(stream, data).await?;
        }
        expect(stream, LAST).await.map(drop)
    }

    /// Expects an update to be refused as `judge` wants, and to reach nobody.
    async fn refuses(&self, request: Request, judge: fn(&Response) -> Verdict) -> Verdict {
        let mut stream = self.subscribed().await?;
        judge(&self.send(request).await?)?;
        self.has_only(&mut stream, &[]).await
    }

    /// Expects a subscription to the usual topic to get its private updates, or not to.
    async fn gets_private(&self, request: Request, is_allowed: bool) -> Verdict {
        let mut stream = self.open(request).await?;
        self.publish_usual(&[("data", "private"), ("private", "on")])
            .await?;
        let due: &[&str] = if is_allowed { &["private"] } else { &[] };
        self.has_only(&mut stream, due).await
    }
}

fn form(fields: Fields<'_>) -> String {
    let pair = |(name, value): &(&str, &str)| {
        format!("{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC))
    };
    Vec::from_iter(fields.iter().map(pair)).join("&")
}

fn with_cookie(request: Request, token: &str) -> Request {
    request.header(
        "Cookie",
        format!("theme=dark; mercureAuthorization={token}"),
    )
}

/// The id in the answer to a publisher.
fn accepted(response: &Response) -> Verdict<String> {
    let is_success = (200..300).contains(&response.status);
    ensure(is_success, "a status from 200 to 299", response)?;
    Ok(String::from_utf8_lossy(&response.body).trim().to_owned())
}

/// The specification only recommends a status, and hubs differ.
fn denied(response: &Response) -> Verdict {
    ensure(
        matches!(response.status, 401 | 403),
        "status 401 or 403",
        response,
    )
}

/// The next event, which must have this data.
async fn expect(stream: &mut EventStream, data: &str) -> Verdict<Event> {
    let expected = format!("an event with the data {data:?}");
    let event = stream.next(&expected).await?;
    ensure(event.data == data, expected, &event).map(|()| event)
}

/// Expects exactly these numbered updates next.
async fn receive(stream: &mut EventStream, numbers: Range<u64>) -> Verdict {
    for number in numbers {
        expect(stream, &number.to_string()).await?;
    }
    Ok(())
}

/// Reads up to an event with this data.
async fn find(stream: &mut EventStream, data: &str) -> Verdict {
    let expected = format!("an event with the data {data:?}");
    while stream.next(&expected).await?.data != data {}
    Ok(())
}
