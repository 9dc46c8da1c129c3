//! A backend creates, updates and deletes torrents, clients patch their `user_data`, and others
//! follow the whole table. A torrent's steps go to whichever node is next.
//!
//! Each torrent is two keys of the ledger, whose values are the numbers of the writes.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use async_trait::async_trait;
use isogloss_synapse::wire::Torrent;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Context, Workload, patiently};
use crate::check::ledger::{Effect, Entry, Id};
use crate::client::{KeptSockets, Node, Socket};

const PASSWORD: &str = "faults";

/// Where a resource has the value of each of its keys.
const FIELD: &str = "/transferred_up";
const USER_DATA: &str = "/user_data/write";

#[derive(Default)]
pub(super) struct Synapse {
    /// The torrents that have been created, with the steps that are left for each.
    torrents: Mutex<VecDeque<(String, Vec<Step>)>>,
    sockets: KeptSockets,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Create,
    Update,
    Patch,
    Delete,
}

#[async_trait]
impl Workload for Synapse {
    fn name(&self) -> &'static str {
        "synapse"
    }

    fn config(&self) -> String {
        format!("[synapse]\npassword = '{PASSWORD}'")
    }

    fn pace(&self) -> Duration {
        Duration::from_millis(800)
    }

    async fn write(&self, cx: &Context, node: &Node) -> Result<()> {
        let next = self.torrents.lock().pop_front();
        let (id, mut steps) = next.unwrap_or_else(|| (format!("T{}", cx.new_id()), life()));
        let step = steps.remove(0);
        let outcome = self.take_step(cx, node, &id, step).await;
        // An update of a torrent that may not exist is rightly skipped.
        if !steps.is_empty() && (outcome.is_ok() || step != Step::Create) {
            self.torrents.lock().push_back((id, steps));
        }
        outcome
    }

    async fn watch(&self, cx: &Context, node: &Node) -> Result<()> {
        let (socket, ids) = patiently(list(node)).await?;
        let follow = async |socket: &mut Socket, stream| {
            let show = |key, write| cx.log.write(Entry::Shown { stream, key, write });
            let mut message = json!({"type": "RESOURCES_EXTANT", "ids": ids});
            loop {
                if message["type"] == "RESOURCES_EXTANT" {
                    let request = json!({"type": "SUBSCRIBE", "serial": 2, "ids": message["ids"]});
                    // If the socket has closed, the next read tells how.
                    let _ = socket.send(request.to_string()).await;
                } else if message["type"] == "RESOURCES_REMOVED" {
                    let ids = items(&message["ids"]).filter_map(Value::as_str);
                    ids.flat_map(keys).for_each(|key| show(key, None));
                }
                values(&message).for_each(|(key, write)| show(key, Some(write)));
                message = socket.receive_json().await?;
            }
        };
        cx.stream(socket, None, follow).await
    }

    async fn inspect(&self, cx: &Context, node: &Node) -> Result<()> {
        let (mut socket, ids) = patiently(list(node)).await?;
        let request = json!({"type": "GET_RESOURCES", "serial": 2, "ids": ids});
        let reply = patiently(ask(&mut socket, request, "UPDATE_RESOURCES")).await?;
        let (node, values) = (node.number, BTreeMap::from_iter(values(&reply)));
        cx.log.write(Entry::Holds { node, values });
        Ok(())
    }
}

impl Synapse {
    async fn take_step(&self, cx: &Context, node: &Node, id: &str, step: Step) -> Result<()> {
        let [field, user_data] = keys(id);
        let (op, mut data, effect) = match step {
            Step::Patch => return self.patch(cx, node, id).await,
            Step::Create => ("create", json!(Torrent::new(id)), Effect::default()),
            Step::Update => ("update", json!({}), Effect::default()),
            Step::Delete => ("delete", json!({}), Effect::removal().setting(&user_data)),
        };
        let write = cx.begin(node, effect.setting(&field));
        data["transferred_up"] = write.into();
        let event = json!({"topic": "torrent", "op": op, "id": id, "data": data});
        let sending = patiently(node.post("publish", &event));
        cx.conclude(write, sending).await
    }

    async fn patch(&self, cx: &Context, node: &Node, id: &str) -> Result<()> {
        let mut socket = patiently(self.sockets.take(node, &path())).await?;
        let write = cx.begin(node, Effect::default().setting(&format!("{id}{USER_DATA}")));
        let resource = json!({"id": id, "user_data": {"write": write}});
        let request = json!({"type": "UPDATE_RESOURCE", "serial": write, "resource": resource});
        let sending = async {
            ask(&mut socket, request, "UPDATE_RESOURCES")
                .await
                .map(drop)
        };
        cx.conclude(write, patiently(sending)).await?;
        self.sockets.keep(socket);
        Ok(())
    }
}

/// A torrent has few steps, since a lost write shows only if it is not overwritten.
fn life() -> Vec<Step> {
    let mut steps = vec![Step::Create, Step::Update, Step::Patch];
    fastrand::shuffle(&mut steps[1..]);
    steps.extend(fastrand::choice([Step::Update, Step::Patch, Step::Delete]));
    steps
}

fn path() -> String {
    format!("/?password={PASSWORD}")
}

/// Gives the ids of the torrents, and a socket that is told when they change.
async fn list(node: &Node) -> Result<(Socket, Value)> {
    let mut socket = node.connect(&path()).await?;
    let request = json!({"type": "FILTER_SUBSCRIBE", "serial": 1, "kind": "torrent"});
    let mut reply = ask(&mut socket, request, "RESOURCES_EXTANT").await?;
    Ok((socket, reply["ids"].take()))
}

async fn ask(socket: &mut Socket, request: Value, expected: &str) -> Result<Value> {
    socket.send(request.to_string()).await?;
    loop {
        let reply = socket.receive_json().await?;
        if reply["serial"] == request["serial"] {
            ensure!(reply["type"] == expected, "{reply}");
            return Ok(reply);
        } else if reply["type"] == "SERVER_ERROR" {
            bail!("{reply}");
        }
    }
}

fn keys(id: &str) -> [String; 2] {
    [FIELD, USER_DATA].map(|pointer| format!("{id}{pointer}"))
}

/// The keys and values in a message's resources.
fn values(message: &Value) -> impl Iterator<Item = (String, Id)> {
    items(&message["resources"]).flat_map(|resource| {
        [FIELD, USER_DATA].into_iter().filter_map(|pointer| {
            let key = format!("{}{pointer}", resource["id"].as_str()?);
            Some((key, resource.pointer(pointer)?.as_u64()?))
        })
    })
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}
