//! Pusher clients join and leave one presence channel, and each keeps a list of the members.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use async_trait::async_trait;
use isogloss_pusher::App;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::{Context, Workload, patiently};
use crate::check::ledger::Id;
use crate::check::presence::{self, Entry};
use crate::check::{Verdict, recovery};
use crate::client::{Node, Socket};
use crate::log::{self, Log};

const APP: &str = "1";
const KEY: &str = "faults";
const SECRET: &str = "the-pusher-secret-of-the-fault-run";
const TENANT: &str = "presence";
const CHANNEL: &str = "presence-all";

/// The longest stay of a visitor.
const STAY: Duration = Duration::from_secs(6);

const POLL: Duration = Duration::from_millis(400);

#[derive(Default)]
pub(super) struct Presence {
    lists: Arc<Lists>,
}

/// The list of each member who is connected.
type Lists = Mutex<BTreeMap<Id, BTreeSet<Id>>>;

struct Member {
    id: Id,
    socket: Socket,
    lists: Arc<Lists>,
    log: Log,
}

#[async_trait]
impl Workload for Presence {
    fn name(&self) -> &'static str {
        "presence"
    }

    fn config(&self) -> String {
        format!(
            "[[pusher.apps]]\nid = '{APP}'\nkey = '{KEY}'\nsecret = '{SECRET}'\ntenant = '{TENANT}'"
        )
    }

    fn pace(&self) -> Duration {
        Duration::from_millis(1200)
    }

    async fn write(&self, cx: &Context, node: &Node) -> Result<()> {
        let stay = STAY.mul_f64(fastrand::f64());
        self.join(cx, node, Some(stay)).await.map(drop)
    }

    async fn watch(&self, cx: &Context, node: &Node) -> Result<()> {
        Ok(self.join(cx, node, None).await?.await?)
    }

    /// Asks the node until all agree, or until it is plain that they are late.
    async fn inspect(&self, cx: &Context, node: &Node) -> Result<()> {
        let overdue = log::now() + presence::LIMIT;
        loop {
            let is_last = log::now() > overdue;
            let members = patiently(members(node)).await?;
            let has_settled = self.agrees_with(&members);
            let node = node.number;
            cx.log.write(Entry::Answered { node, members });
            if has_settled || is_last {
                return Ok(());
            }
            sleep(POLL).await;
        }
    }

    fn check(&self, logs: &Path) -> Result<Verdict> {
        let calm = recovery::calm_since(&log::read(logs, recovery::LOG)?);
        presence::check(&log::read(logs, self.name())?, calm)
    }
}

impl Presence {
    /// The member has a task of its own, so that it is still there when the nodes are inspected.
    async fn join(
        &self,
        cx: &Context,
        node: &Node,
        stay: Option<Duration>,
    ) -> Result<JoinHandle<()>> {
        let id = cx.new_id();
        let mut socket = patiently(node.connect(&format!("/app/{KEY}"))).await?;
        cx.log.write(Entry::Joining {
            member: id,
            node: node.number,
        });
        let list = patiently(subscribe(&mut socket, id)).await;
        let list = list.inspect_err(|error| {
            let cause = error.to_string();
            cx.log.write(Entry::Failed { member: id, cause });
        })?;
        self.lists.lock().insert(id, list.iter().copied().collect());
        cx.log.write(Entry::Joined { member: id, list });
        let member = Member {
            id,
            socket,
            lists: Arc::clone(&self.lists),
            log: cx.log.clone(),
        };
        Ok(tokio::spawn(member.stay_until(cx.departure(stay))))
    }

    fn agrees_with(&self, answer: &[Id]) -> bool {
        let (lists, answer) = (self.lists.lock(), answer.iter().copied().collect());
        lists.values().all(|list| *list == answer) && lists.keys().eq(&answer)
    }
}

impl Member {
    async fn stay_until(mut self, departure: impl Future<Output = ()>) {
        let outcome = tokio::select! {
            outcome = self.follow() => outcome,
            () = departure => Ok(()),
        };
        let member = self.id;
        self.lists.lock().remove(&member);
        self.log.write(match outcome {
            Ok(()) => Entry::Left { member },
            Err(error) => Entry::Cut {
                member,
                code: self.socket.close_code(),
                killed: self.socket.was_killed(),
                cause: error.to_string(),
            },
        });
    }

    async fn follow(&mut self) -> Result<()> {
        loop {
            let (event, data) = receive(&mut self.socket).await?;
            let joined = match event.as_str() {
                "pusher_internal:member_added" => true,
                "pusher_internal:member_removed" => false,
                _ => bail!("{event}: {data}"),
            };
            let (watcher, member) = (self.id, id_of(&data["user_id"])?);
            let mut lists = self.lists.lock();
            let list = lists.entry(watcher).or_default();
            match joined {
                true => list.insert(member),
                false => list.remove(&member),
            };
            self.log.write(Entry::Told {
                watcher,
                member,
                joined,
            });
        }
    }
}

/// Gives the list that the member starts with.
async fn subscribe(socket: &mut Socket, member: Id) -> Result<Vec<Id>> {
    let (_, greeting) = receive(socket).await?;
    let socket_id = greeting["socket_id"].as_str().context("no greeting")?;
    let user = json!({"user_id": member.to_string()}).to_string();
    let app = App::new(APP, KEY, SECRET);
    let auth = app.signer().authorize(socket_id, CHANNEL, Some(&user));
    let data = json!({"channel": CHANNEL, "auth": auth, "channel_data": user});
    let request = json!({"event": "pusher:subscribe", "data": data});
    socket.send(request.to_string()).await?;
    let (event, data) = receive(socket).await?;
    let has_succeeded = event == "pusher_internal:subscription_succeeded";
    ensure!(has_succeeded, "{event}: {data}");
    items(&data["presence"]["ids"]).map(id_of).collect()
}

/// Gives an event's name and its data, which most events wrap in a string.
async fn receive(socket: &mut Socket) -> Result<(String, Value)> {
    let mut frame = socket.receive_json().await?;
    let data = match frame["data"].take() {
        Value::String(text) => serde_json::from_str(&text)?,
        data => data,
    };
    Ok((serde_json::from_value(frame["event"].take())?, data))
}

async fn members(node: &Node) -> Result<Vec<Id>> {
    let route = format!("presence?tenant={TENANT}&topic={CHANNEL}");
    let answer = node.get(&route).await?;
    let members = items(&answer["rooms"]).flat_map(|room| items(&room["members"]));
    members.map(|member| id_of(&member["user"])).collect()
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

fn id_of(user: &Value) -> Result<Id> {
    Ok(user.as_str().context("no user")?.parse()?)
}
