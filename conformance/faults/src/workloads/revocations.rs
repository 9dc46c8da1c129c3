//! A backend revokes one FreeSDN user after another, and each comes back to every node at once.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use async_trait::async_trait;
use parking_lot::Mutex;
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::{Context, Workload, patiently};
use crate::check::Verdict;
use crate::check::ledger::Id;
use crate::check::revocations::{self, Entry};
use crate::client::{self, Node, Socket};
use crate::log::{self, Log};

const SECRET: &str = "the-freesdn-secret-of-the-fault-run";

/// Between the attempts of a user who gets no verdict.
const RETRY: Duration = Duration::from_millis(750);

#[derive(Default)]
pub(super) struct Revocations {
    revoked: Mutex<Vec<User>>,
    clients: Mutex<JoinSet<()>>,
}

#[derive(Clone)]
struct User {
    id: Id,
    token: String,
    log: Log,
}

#[async_trait]
impl Workload for Revocations {
    fn name(&self) -> &'static str {
        "revocations"
    }

    fn config(&self) -> String {
        format!("[freesdn]\nsecret = '{SECRET}'")
    }

    fn pace(&self) -> Duration {
        Duration::from_millis(1200)
    }

    async fn write(&self, cx: &Context, node: &Node) -> Result<()> {
        let user = User::new(cx)?;
        // This shows that the token was good, and leaves a socket for the revocation to close.
        let holder = user.clone().hold(cx.any_node().clone());
        let holder = self.clients.lock().spawn(holder);
        sleep(Duration::from_millis(100)).await;

        let request = json!({"tenant": "acme", "user": user.id.to_string()});
        let outcome = patiently(node.post("revoke", &request)).await;
        outcome.inspect_err(|_| holder.abort())?;
        cx.log.write(Entry::Revoked {
            user: user.id,
            node: node.number,
        });
        for node in &cx.nodes {
            self.clients.lock().spawn(user.clone().insist(node.clone()));
        }
        self.revoked.lock().push(user);
        Ok(())
    }

    /// A node may forget what it once knew, so earlier users come back too.
    async fn watch(&self, _: &Context, node: &Node) -> Result<()> {
        let user = fastrand::choice(self.revoked.lock().iter()).cloned();
        if let Some(user) = user {
            user.knock(node).await?;
        }
        sleep(RETRY).await;
        Ok(())
    }

    async fn inspect(&self, _: &Context, node: &Node) -> Result<()> {
        self.clients.lock().abort_all();
        let users = self.revoked.lock().clone();
        for user in users {
            user.knock(node).await?;
        }
        Ok(())
    }

    fn check(&self, logs: &Path) -> Result<Verdict> {
        Ok(revocations::check(&log::read(logs, self.name())?))
    }
}

impl User {
    fn new(cx: &Context) -> Result<Self> {
        let id = cx.new_id();
        let claims = json!({
            "iss": "freesdn", "aud": "freesdn-api", "type": "access",
            "org_id": "acme", "sub": id.to_string(),
        });
        Ok(Self {
            id,
            token: client::token(SECRET, claims)?,
            log: cx.log.clone(),
        })
    }

    /// Connects and logs the verdict, or fails if there is none. An admitted user gets the socket.
    async fn knock(&self, node: &Node) -> Result<Option<Socket>> {
        let began = log::now();
        let path = format!("/api/v1/ws?token={}", self.token);
        let mut socket = patiently(node.connect(&path)).await?;
        let greeting = patiently(socket.receive_json()).await?;
        let admitted = match greeting["type"].as_str() {
            Some("connected") => true,
            Some("session_revoked") => false,
            _ => bail!("{greeting}"),
        };
        self.log.write(Entry::Tried {
            user: self.id,
            node: node.number,
            began,
            admitted,
        });
        Ok(admitted.then_some(socket))
    }

    /// Knocks until there is a verdict, which meets a node in the moment that it is back.
    async fn insist(self, node: Node) {
        while self.knock(&node).await.is_err() {
            sleep(RETRY).await;
        }
    }

    async fn hold(self, node: Node) {
        if let Ok(Some(mut socket)) = self.knock(&node).await {
            let (user, node) = (self.id, node.number);
            self.log.write(Entry::Holding { user, node });
            while socket.receive().await.is_ok() {}
            self.log.write(Entry::Closed { user });
        }
    }
}
