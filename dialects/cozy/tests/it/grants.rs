//! Subscriptions that only the application can allow.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use isogloss_core::testing::TestClient;
use isogloss_core::*;
use isogloss_cozy::wire::{ClientMessage, Selector};
use serde_json::Value;
use tokio::time::sleep;

use crate::support::*;

const FILES: &str = "io.cozy.files";

#[derive(Clone, Default)]
struct Application(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// `None` in an outage.
    files: Option<Vec<&'static str>>,
    questions: usize,
}

#[async_trait]
impl Authenticator for Application {
    async fn authenticate(&self, _: &Credential) -> Result<Principal, AuthError> {
        Ok(Principal::new(HOST, "app").with_permissions(["io.cozy.files:GET:directory"]))
    }
}

#[async_trait]
impl Authorizer for Application {
    async fn may_subscribe(&self, _: &Principal, key: &Key) -> Result<bool, Unavailable> {
        let mut state = self.0.lock().unwrap();
        state.questions += 1;
        let files = state.files.as_ref().ok_or(Unavailable::new("down"))?;
        Ok(files.iter().any(|id| key.id() == Some(id.as_bytes())))
    }
}

impl Application {
    async fn start(files: &[&'static str]) -> (Self, Stack, TestClient) {
        let application = Self::default();
        application.allow(Some(files));
        let stack = Stack::with(|cozy| {
            cozy.authenticator(application.clone())
                .authorizer(application.clone())
        });
        let mut client = stack.present(HOST, "opaque").await;
        for id in files {
            assert!(subscribe(&mut client, FILES, id).await);
        }
        (application, stack, client)
    }

    fn allow(&self, files: Option<&[&'static str]>) {
        self.0.lock().unwrap().files = files.map(Vec::from);
    }
}

async fn refusal(client: &mut TestClient, id: &str) -> Value {
    let selector = Selector::new(FILES).with_id(id);
    client
        .send(ClientMessage::Subscribe(selector).encode())
        .await;
    client.json::<Value>().await["payload"]["code"].take()
}

async fn reaching(stack: &Stack, client: &mut TestClient) -> Vec<String> {
    for id in ["a", "b", "c"] {
        stack.publish(FILES, id).await;
    }
    received(client).await
}

#[tokio::test]
async fn the_authorizer_is_asked_only_about_what_the_scope_would_refuse() {
    let (application, stack, mut client) = Application::start(&["a"]).await;
    assert!(subscribe(&mut client, FILES, "directory").await);
    assert!(subscribe(&mut client, FILES, "a").await);
    assert_eq!(
        refusal(&mut client, &"x".repeat(Event::MAX_NAME_BYTES + 1)).await,
        "forbidden"
    );
    assert_eq!(application.0.lock().unwrap().questions, 1);
    assert_eq!(refusal(&mut client, "b").await, "forbidden");
    application.allow(None);
    assert_eq!(refusal(&mut client, "c").await, "service unavailable");
    assert_eq!(reaching(&stack, &mut client).await, ["a"]);

    application.allow(Some(&[]));
    let undo = ClientMessage::Unsubscribe(Selector::new(FILES).with_id("a"));
    client.send(undo.encode()).await;
    assert_eq!(refusal(&mut client, "a").await, "forbidden");
}

#[tokio::test(start_paused = true)]
async fn a_grant_is_reviewed_at_each_revalidation_and_outlives_an_outage() {
    let (application, stack, mut client) = Application::start(&["a", "b"]).await;
    application.allow(None);
    sleep(Duration::from_secs(301)).await;
    assert_eq!(reaching(&stack, &mut client).await, ["a", "b"]);
    application.allow(Some(&["b"]));
    sleep(Duration::from_secs(301)).await;
    assert_eq!(reaching(&stack, &mut client).await, ["b"]);
}

#[tokio::test]
async fn another_token_inherits_no_grant() {
    let (application, stack, mut client) = Application::start(&["a", "b"]).await;
    let again = ClientMessage::Auth("another".into()).encode();
    application.allow(Some(&["b"]));
    client.send(again.clone()).await;
    assert_eq!(reaching(&stack, &mut client).await, ["b"]);
    application.allow(None);
    client.send(again).await;
    let error = client.json::<Value>().await["payload"].take();
    assert_eq!(error["code"], "service unavailable");
    assert_eq!(error["source"]["payload"]["id"], "b");
    assert!(reaching(&stack, &mut client).await.is_empty());
}
