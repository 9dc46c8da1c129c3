//! Pusher's sockets and its API, by a [script](isogloss_fuzz::script).
//!
//! A fuzzer cannot guess a signature, so they are put in for it: over an `auth` of `SIGN`, and on
//! each request without a query of its own.

#![no_main]

use std::time::UNIX_EPOCH;

use hmac::{Hmac, KeyInit, Mac};
use isogloss_core::http::{Handshake, Refusal, Request, Route};
use isogloss_core::testing::{TestServer, request};
use isogloss_core::*;
use isogloss_fuzz::{script::Script, stage::Stage};
use isogloss_pusher::{App, Pusher};
use md5::{Digest, Md5};
use serde_json::Value;

struct Signing<T>(T);

#[async_trait]
impl Dialect for Signing<Pusher> {
    fn endpoint(&self) -> Endpoint {
        self.0.endpoint()
    }

    async fn accept(
        &self,
        shake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        Ok(Box::new(Signing(self.0.accept(shake, peer).await?)))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        self.0.encode(event, frame)
    }

    fn keep(&self, event: &Event, add: &mut dyn FnMut(history::Keep)) {
        self.0.keep(event, add);
    }

    fn presence_changed(&self, hub: &Hub, change: &presence::Change, send: &mut dyn FnMut(Event)) {
        self.0.presence_changed(hub, change, send);
    }
}

#[async_trait]
impl Session for Signing<Box<dyn Session>> {
    async fn message(&mut self, peer: &Peer, message: Message) {
        let frame: Value = serde_json::from_slice(message.as_bytes()).unwrap_or_default();
        let (id, field) = (peer.connection_id(), |name| frame["data"][name].as_str());
        let signed = match (field("user_data"), field("channel"), field("channel_data")) {
            (Some(user), ..) => format!("{id}::user::{user}"),
            (_, Some(channel), Some(member)) => format!("{id}:{channel}:{member}"),
            (_, channel, _) => format!("{id}:{}", channel.unwrap_or_default()),
        };
        let text =
            (message.as_text()).map(|it| it.replace("SIGN", &format!("key:{}", sign(&signed))));
        self.0
            .message(peer, text.map_or(message, Message::Text))
            .await;
    }
}

fn sign(text: &str) -> String {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(b"secret").unwrap();
    hex::encode(mac.chain_update(text).finalize().into_bytes())
}

async fn sign_request(mut request: Request) -> Request {
    let body = request.body_mut().read(usize::MAX).await.unwrap();
    let (time, md5) = (
        UNIX_EPOCH.elapsed().unwrap().as_secs(),
        hex::encode(Md5::digest(&body)),
    );
    let query =
        format!("auth_key=key&auth_timestamp={time}&body_md5={md5}&info=cache,subscription_count");
    if request.uri().query().is_none() {
        let path = request.uri().path();
        let signature = sign(&format!("{}\n{path}\n{query}", request.method()));
        *request.uri_mut() = format!("{path}?{query}&auth_signature={signature}")
            .parse()
            .unwrap();
    }
    request.map(|_| body.into())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| isogloss_fuzz::run(play(input)));

async fn play(input: &[u8]) {
    let hub = Hub::new();
    let app = App::new("1", "key", "secret").client_events(true);
    let app = app.subscription_count(true).share(true).webhook(drop);
    let pusher = Pusher::builder().app(app).build();
    let signing = |api: Route| {
        let path = api.path().to_owned();
        Route::with_state(path, api, async |api, request| {
            api.call(sign_request(request).await).await
        })
    };
    let routes = pusher.routes(&hub).into_iter().map(signing).collect();
    let handshake = || request("/app/key", &[]);
    let stage = Stage::new(&hub).seat(
        &TestServer::new(&hub, Signing(pusher)),
        &[handshake, handshake],
    );
    let script = Script {
        hub: hub.clone(),
        stage,
        routes,
        token: "",
        check: |text| assert!(text.contains(r#""event":"#), "{text}"),
    };
    script.play(input).await;
    let rooms = hub.presence().await.unwrap().rooms("default", "");
    assert!(rooms.is_empty(), "a seat outlived its client");
}
