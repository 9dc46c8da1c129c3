//! An app as its backend sees it: the signatures, and the HTTP API.

use std::collections::BTreeMap;

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::Sha256;

use crate::cases::{jwt, prelude::*};

/// The name of the events that the cases publish.
pub(super) const EVENT: &str = "sample";

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

#[derive(Clone, Copy)]
pub(super) struct App<'a> {
    pub(super) cx: &'a Context,
    pub(super) id: Option<&'a str>,
    pub(super) key: &'a str,
    pub(super) secret: Option<&'a str>,
}

/// A request of the API that is yet to be signed.
pub(super) struct Call {
    method: &'static str,
    path: String,
    pub(super) query: BTreeMap<&'static str, String>,
    body: Option<String>,
}

impl<'a> App<'a> {
    pub(super) fn of(cx: &'a Context) -> Verdict<Self> {
        let settings = cx.pusher();
        Ok(Self {
            cx,
            id: settings.app_id.as_ref().map(|id| &*id.0),
            key: need(settings.key.as_deref(), "`pusher.key`")?,
            secret: settings.secret.as_deref(),
        })
    }

    pub(super) fn other(cx: &'a Context) -> Verdict<Self> {
        let other = need(cx.pusher().other_app.as_ref(), "`pusher.other_app`")?;
        Ok(Self {
            cx,
            id: Some(&other.app_id.0),
            key: &other.key,
            secret: other.secret.as_deref(),
        })
    }

    /// The same app, with a secret that no server has.
    pub(super) fn forger(self) -> Self {
        let secret = Some("not the secret of any app");
        Self { secret, ..self }
    }

    pub(super) fn handshake(&self) -> Request {
        let (path, key) = (self.cx.path().trim_end_matches('/'), self.key);
        Request::upgrade(format!("{path}/{key}?protocol=7&client=js&version=8.6.0"))
    }

    /// The `auth` of a subscription or a sign-in.
    pub(super) fn auth(&self, signed: &str) -> Verdict<String> {
        Ok(format!("{}:{}", self.key, self.sign(signed)?))
    }

    /// A POST if there is a body, and otherwise a GET.
    pub(super) fn call(&self, route: &str, body: Option<Value>) -> Verdict<Call> {
        let mut query = BTreeMap::from([
            ("auth_key", self.key.to_owned()),
            ("auth_timestamp", jwt::now().to_string()),
            ("auth_version", "1.0".to_owned()),
        ]);
        let body = body.map(|json| json.to_string());
        query.extend(body.as_deref().map(|body| ("body_md5", digest(body))));
        Ok(Call {
            method: if body.is_some() { "POST" } else { "GET" },
            path: format!("/apps/{}/{route}", need(self.id, "`pusher.app_id`")?),
            query,
            body,
        })
    }

    pub(super) fn signed(&self, call: Call) -> Verdict<Request> {
        let (method, path) = (call.method, &call.path);
        let query = |write: fn(&str) -> String| {
            let pairs = call.query.iter();
            Vec::from_iter(pairs.map(|(name, value)| format!("{name}={}", write(value)))).join("&")
        };
        let signature = self.sign(&format!("{method}\n{path}\n{}", query(str::to_owned)))?;
        let query = query(|value| utf8_percent_encode(value, ESCAPED).to_string());
        let request = Request::new(method, format!("{path}?{query}&auth_signature={signature}"));
        Ok(match call.body {
            Some(body) => request
                .header("Content-Type", "application/json")
                .body(body),
            None => request,
        })
    }

    pub(super) async fn send(&self, request: Request) -> Verdict<Response> {
        self.cx.net.http(&self.cx.run.control, request).await
    }

    pub(super) async fn post(&self, route: &str, body: Value) -> Verdict<Response> {
        self.send(self.signed(self.call(route, Some(body))?)?).await
    }

    pub(super) async fn get(
        &self,
        route: &str,
        query: &[(&'static str, &str)],
    ) -> Verdict<Response> {
        let mut call = self.call(route, None)?;
        for &(name, value) in query {
            call.query.insert(name, value.to_owned());
        }
        self.send(self.signed(call)?).await
    }

    /// Asks until the answer has what the pattern has, since a server may count a moment late.
    pub(super) async fn reports(
        &self,
        route: &str,
        query: &[(&'static str, &str)],
        pattern: Value,
    ) -> Verdict<Value> {
        let ask = || async {
            let answer = accepted(self.get(route, query).await?)?;
            includes(pattern.clone(), &answer).map(|()| answer)
        };
        self.cx.eventually(ask).await
    }

    /// The protocol's only sign that a subscriber has left a channel that is not for presence.
    pub(super) async fn sees_vacated(&self, channel: &str) -> Verdict {
        let (route, vacant) = (format!("channels/{channel}"), json!({"occupied": false}));
        self.reports(&route, &[], vacant).await.map(drop)
    }

    pub(super) async fn publish(&self, channel: &str, data: &str) -> Verdict {
        let response = self.post("events", trigger(channel, data)).await?;
        response.expect_status(200)
    }

    fn sign(&self, text: &str) -> Verdict<String> {
        let signature = signature(need(self.secret, "`pusher.secret`")?, text);
        self.cx.net.transcript.conceal(&signature);
        Ok(signature)
    }
}

/// The body of `POST events`.
pub(super) fn trigger(channel: &str, data: &str) -> Value {
    json!({"name": EVENT, "channels": [channel], "data": data})
}

/// The JSON of an answer with status 200.
pub(super) fn accepted(response: Response) -> Verdict<Value> {
    response.expect_status(200)?;
    response.json()
}

pub(super) fn digest(body: &str) -> String {
    hex::encode(Md5::digest(body))
}

fn signature(secret: &str, text: &str) -> String {
    let mac = Hmac::<Sha256>::new_from_slice(secret.as_bytes());
    let mac = mac.expect("HMAC takes a key of any length");
    hex::encode(mac.chain_update(text).finalize().into_bytes())
}
