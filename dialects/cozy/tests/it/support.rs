use std::time::{SystemTime, UNIX_EPOCH};

use isogloss_core::jwt::{Algorithm, Keyring};
use isogloss_core::testing::{TestClient, TestServer, request};
use isogloss_core::{Event, Hub};
use isogloss_cozy::wire::{ClientMessage, Selector, ServerMessage};
use isogloss_cozy::{Cozy, CozyBuilder, Token};
use serde_json::{Value, json};

pub(crate) const HOST: &str = "alice.example:8080";

pub(crate) struct Stack {
    pub(crate) hub: Hub,
    pub(crate) cozy: Cozy,
    pub(crate) server: TestServer,
}

impl Stack {
    pub(crate) fn new() -> Self {
        Self::with(|builder| builder)
    }

    pub(crate) fn with(configure: impl FnOnce(CozyBuilder) -> CozyBuilder) -> Self {
        let (hub, cozy) = (Hub::new(), configure(Cozy::builder().keys(keys())).build());
        let server = TestServer::new(&hub, cozy.clone());
        Self { hub, cozy, server }
    }

    pub(crate) async fn connect(&self, host: &str) -> TestClient {
        let request = request("/realtime/", &[("host", host)]);
        self.server.connect_with(request).await.unwrap()
    }

    pub(crate) async fn present(&self, host: &str, token: &str) -> TestClient {
        let mut client = self.connect(host).await;
        client
            .send(ClientMessage::Auth(token.into()).encode())
            .await;
        client
    }

    pub(crate) async fn admits(&self, host: &str, token: &str) -> bool {
        let client = self.present(host, token).await;
        client.peer().close_reason().is_none()
    }

    pub(crate) async fn open(&self, scope: &str) -> TestClient {
        self.present(HOST, &token(scope)).await
    }

    pub(crate) async fn publish(&self, doctype: &str, id: &str) {
        let event = Event::new(doctype).with_id(id).with_tenant(HOST);
        self.hub.publish([event]).await.unwrap();
    }
}

fn keys() -> Keyring {
    Keyring::new("the secret")
}

pub(crate) fn token(scope: &str) -> String {
    let token = Token::new(HOST, scope).unwrap().with_user("alice");
    token.sign(&keys()).unwrap()
}

pub(crate) fn now() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs()
}

/// A `cli` token with some claims changed, or removed by `null`.
pub(crate) fn token_with(changes: Value) -> String {
    let mut claims = json!({"aud": "cli", "iss": HOST, "iat": now(), "scope": "io.cozy.files"});
    let fields = claims.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    keys().sign(Algorithm::Hs256, &claims).unwrap()
}

/// Tells whether the subscription was taken in silence.
pub(crate) async fn subscribe(client: &mut TestClient, doctype: &str, id: &str) -> bool {
    let selector = Selector::new(doctype).with_id(id);
    client
        .send(ClientMessage::Subscribe(selector).encode())
        .await;
    client.pending().await.is_empty()
}

/// The ids of the events that have come.
pub(crate) async fn received(client: &mut TestClient) -> Vec<String> {
    let id =
        |message: isogloss_core::Message| match ServerMessage::decode(message.as_text().unwrap()) {
            Ok(ServerMessage::Notified(change)) => change.id,
            other => panic!("{other:?}"),
        };
    client.pending().await.into_iter().map(id).collect()
}

/// The status of the next message, an error, and the close code after it.
pub(crate) async fn last_words(client: &mut TestClient) -> (u16, u16) {
    let Ok(ServerMessage::Error(problem)) = ServerMessage::decode(&client.text().await) else {
        panic!("expected an error");
    };
    (
        problem.status[..3].parse().unwrap(),
        client.closed().await.code(),
    )
}
