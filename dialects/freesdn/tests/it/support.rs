use std::sync::Arc;

use isogloss_core::testing::{TestClient, TestServer};
use isogloss_core::{AuthError, Authenticator, Credential, Hub, Principal, async_trait};
use isogloss_freesdn::agent::{self, Agents, AgentsBuilder};
use parking_lot::Mutex;
use serde_json::{Value, json};

/// An application that gives one verdict, which a test can change.
#[derive(Clone)]
pub(crate) struct Verdict(Arc<Mutex<Result<Principal, AuthError>>>);

impl Verdict {
    pub(crate) fn new(principal: Principal) -> Self {
        Self(Arc::new(Mutex::new(Ok(principal))))
    }

    pub(crate) fn set(&self, verdict: Result<Principal, AuthError>) {
        *self.0.lock() = verdict;
    }
}

#[async_trait]
impl Authenticator for Verdict {
    async fn authenticate(&self, _: &Credential) -> Result<Principal, AuthError> {
        self.0.lock().clone()
    }
}

pub(crate) async fn send(client: &mut TestClient, message: Value) {
    client.send(message.to_string()).await;
}

pub(crate) async fn next(client: &mut TestClient) -> Value {
    client.json().await
}

/// A node that serves agents, and knows the one named `a1`.
pub(crate) struct AgentNode {
    pub(crate) agents: Agents,
    pub(crate) server: TestServer,
    pub(crate) verdict: Verdict,
}

pub(crate) fn approved() -> Principal {
    Principal::new("acme", "a1")
        .with_role(agent::ROLE)
        .with_sites(["hq"])
}

pub(crate) fn hello() -> Value {
    json!({"agent_key": "key", "site_id": "hq"})
}

impl AgentNode {
    pub(crate) async fn new() -> Self {
        Self::with(&Hub::new(), |builder| builder).await
    }

    pub(crate) async fn with(
        hub: &Hub,
        configure: impl FnOnce(AgentsBuilder) -> AgentsBuilder,
    ) -> Self {
        let verdict = Verdict::new(approved());
        let agents = configure(Agents::builder(hub, verdict.clone()))
            .build()
            .await
            .unwrap();
        let server = TestServer::new(hub, agents.clone());
        Self {
            agents,
            server,
            verdict,
        }
    }

    pub(crate) async fn connect(&self, id: &str) -> TestClient {
        self.server
            .connect(&format!("/api/v1/agents/ws/{id}"))
            .await
            .unwrap()
    }

    pub(crate) async fn open(&self) -> TestClient {
        let mut agent = self.connect("a1").await;
        send(&mut agent, hello()).await;
        assert_eq!(next(&mut agent).await["type"], "auth_success");
        agent
    }
}

pub(crate) async fn report(agent: &mut TestClient, kind: &str, command: &Value, payload: Value) {
    send(
        agent,
        json!({"type": kind, "command_id": command["id"], "payload": payload}),
    )
    .await;
}

/// Skips all messages, and gives the close code.
pub(crate) async fn close_code(client: &mut TestClient) -> u16 {
    loop {
        if let Err(frame) = client.recv().await {
            return frame.code();
        }
    }
}
