//! A backend publishes batches over two topics, and Cozy clients follow both.

use std::time::Duration;

use anyhow::{Context as _, Result};
use async_trait::async_trait;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{Context, Workload, patiently};
use crate::check::ledger::{Effect, Entry};
use crate::client::{self, HOST, Node, Socket};

const SECRET: &str = "the-cozy-secret-of-the-fault-run";
const TOPICS: [&str; 2] = ["even", "odd"];
const BATCH: usize = 3;

/// How long a writer waits for a node that is not its own.
const DETOUR: Duration = Duration::from_secs(1);

pub(super) struct Events;

#[async_trait]
impl Workload for Events {
    fn name(&self) -> &'static str {
        "events"
    }

    fn config(&self) -> String {
        format!("[cozy]\nsecret = '{SECRET}'")
    }

    fn pace(&self) -> Duration {
        Duration::from_millis(600)
    }

    async fn write(&self, cx: &Context, node: &Node) -> Result<()> {
        publish(cx, node).await?;
        // Order across nodes is most at risk when one request follows hard on another.
        let _ = timeout(DETOUR, publish(cx, cx.any_node())).await;
        Ok(())
    }

    async fn watch(&self, cx: &Context, node: &Node) -> Result<()> {
        let socket = patiently(subscribe(node)).await?;
        let follow = async |socket: &mut Socket, stream| loop {
            let message = socket.receive_json().await?;
            if message["event"] != "error" {
                let id = message["payload"]["id"].as_str();
                let (write, part) = id.and_then(|id| id.split_once('.')).context("no id")?;
                cx.log.write(Entry::Received {
                    stream,
                    write: write.parse()?,
                    part: part.parse()?,
                });
            }
        };
        cx.stream(socket, None, follow).await
    }
}

async fn publish(cx: &Context, node: &Node) -> Result<()> {
    let write = cx.begin(node, Effect::events(BATCH));
    let event = |part: usize| {
        let (topic, id) = (TOPICS[part % TOPICS.len()], format!("{write}.{part}"));
        json!({"tenant": HOST, "topic": topic, "id": id})
    };
    let batch: Value = (0..BATCH).map(event).collect();
    let sending = patiently(node.post("publish", &batch));
    cx.conclude(write, sending).await
}

async fn subscribe(node: &Node) -> Result<Socket> {
    let claims = json!({"aud": "access", "iss": HOST, "sub": "watcher", "scope": "*"});
    let mut commands = vec![json!({"method": "AUTH", "payload": client::token(SECRET, claims)?})];
    commands.extend(TOPICS.map(|it| json!({"method": "SUBSCRIBE", "payload": {"type": it}})));
    // Cozy acknowledges nothing, but answers this with an error.
    commands.push(json!({"method": "UNKNOWN"}));

    let mut socket = node.connect("/realtime/").await?;
    for command in commands {
        socket.send(command.to_string()).await?;
    }
    while socket.receive_json().await?["payload"]["source"]["method"] != "UNKNOWN" {}
    Ok(socket)
}
