//! A backend publishes into a channel with history, and Centrifugo clients read all of it, over
//! as many connections as that takes.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use async_trait::async_trait;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::{Context, RECONNECT, Workload, patiently};
use crate::check::Verdict;
use crate::check::ledger::{Effect, Id};
use crate::check::resume::{self, Entry};
use crate::client::{self, Node, Socket};
use crate::log;

const SECRET: &str = "the-centrifugo-secret-of-the-fault-run";
const TENANT: &str = "resume";
const CHANNEL: &str = "kept:all";

/// The longest that a restless reader keeps a connection, and then stays away.
const STAY: Duration = Duration::from_secs(8);
const ABSENCE: Duration = Duration::from_secs(2);

pub(super) struct Resume;

struct Reader {
    id: Id,
    /// Others stay until they are cut, since a return would make up for a feed that fell silent.
    is_restless: bool,
    /// It is empty at first, which stands for any epoch.
    epoch: String,
    offset: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Subscription {
    recovered: bool,
    epoch: String,
    offset: u64,
    publications: Vec<Publication>,
}

#[derive(Deserialize)]
struct Publication {
    offset: u64,
    data: Id,
}

#[async_trait]
impl Workload for Resume {
    fn name(&self) -> &'static str {
        "resume"
    }

    fn config(&self) -> String {
        format!(
            "[centrifugo]\nsecret = '{SECRET}'\napi_key = '{SECRET}-api'\ntenant = '{TENANT}'\n\
             [[centrifugo.namespaces]]\nname = 'kept'\nhistory_size = 1000\nhistory_ttl = '2h'\n\
             force_recovery = true\nallow_subscribe_for_client = true"
        )
    }

    fn pace(&self) -> Duration {
        Duration::from_millis(800)
    }

    async fn write(&self, cx: &Context, node: &Node) -> Result<()> {
        let write = cx.begin(node, Effect::events(1));
        let event = json!({"tenant": TENANT, "topic": CHANNEL, "data": write});
        let sending = patiently(node.post("publish", &event));
        cx.conclude(write, sending).await
    }

    /// Its readers keep their positions from one connection to the next, so this never ends.
    async fn watch(&self, cx: &Context, node: &Node) -> Result<()> {
        let roam = |is_restless| Reader::new(cx, is_restless).roam(cx, node);
        tokio::join!(roam(false), roam(true));
        Ok(())
    }

    fn check(&self, logs: &Path) -> Result<Verdict> {
        resume::check(log::read(logs, self.name())?)
    }
}

impl Reader {
    fn new(cx: &Context, is_restless: bool) -> Self {
        Self {
            id: cx.new_id(),
            is_restless,
            epoch: String::new(),
            offset: 0,
        }
    }

    async fn roam(mut self, cx: &Context, first: &Node) {
        let mut node = first;
        loop {
            let pause = match self.visit(cx, node).await {
                Ok(()) => ABSENCE.mul_f64(fastrand::f64()),
                Err(_) => RECONNECT,
            };
            sleep(pause).await;
            node = cx.any_node();
        }
    }

    /// Follows one connection, and succeeds if the reader left of its own accord.
    async fn visit(&mut self, cx: &Context, node: &Node) -> Result<()> {
        let (mut socket, subscription) = patiently(self.subscribe(node)).await?;
        let reader = self.id;
        cx.log.write(Entry::Subscribed {
            reader,
            node: node.number,
            recovered: subscription.recovered,
            epoch: subscription.epoch.clone(),
            offset: subscription.offset,
            missed: subscription.publications.len(),
        });
        (self.epoch, self.offset) = (subscription.epoch, subscription.offset);
        for publication in subscription.publications {
            self.take(cx, publication);
        }
        let stay = self.is_restless.then(|| STAY.mul_f64(fastrand::f64()));
        let outcome = tokio::select! {
            outcome = self.follow(cx, &mut socket) => outcome,
            () = cx.departure(stay) => Ok(()),
        };
        cx.log.write(match &outcome {
            Ok(()) => Entry::Left { reader },
            Err(error) => Entry::Cut {
                reader,
                code: socket.close_code(),
                killed: socket.was_killed(),
                cause: error.to_string(),
            },
        });
        outcome
    }

    async fn subscribe(&self, node: &Node) -> Result<(Socket, Subscription)> {
        let token = client::token(SECRET, json!({"sub": self.id.to_string()}))?;
        let mut socket = node.connect("/connection/websocket").await?;
        ask(&mut socket, "connect", json!({"token": token})).await?;
        let request = json!({
            "channel": CHANNEL, "recover": true, "epoch": self.epoch, "offset": self.offset,
        });
        let result = ask(&mut socket, "subscribe", request).await?;
        Ok((socket, serde_json::from_value(result)?))
    }

    async fn follow(&mut self, cx: &Context, socket: &mut Socket) -> Result<()> {
        loop {
            let message = socket.receive_json().await?;
            if message == json!({}) {
                // If the pong cannot be sent, the next read tells how the socket ended.
                let _ = socket.send("{}").await;
            } else {
                let publication = Publication::deserialize(&message["push"]["pub"]);
                self.take(cx, publication.with_context(|| message.to_string())?);
            }
        }
    }

    fn take(&mut self, cx: &Context, Publication { offset, data }: Publication) {
        self.offset = offset;
        cx.log.write(Entry::Read {
            reader: self.id,
            offset,
            write: data,
        });
    }
}

async fn ask(socket: &mut Socket, method: &str, request: Value) -> Result<Value> {
    let command = json!({"id": 1, method: request});
    socket.send(command.to_string()).await?;
    let mut reply = socket.receive_json().await?;
    ensure!(reply[method].is_object(), "{reply}");
    Ok(reply[method].take())
}
