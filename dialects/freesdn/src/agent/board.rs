//! This node's copy of the table in which nodes post agents, commands and answers.
//!
//! Every entry has a key of its own and one writer, so no write depends on a read, and a
//! connection that ends cannot remove the one that replaced it.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use isogloss_core::storage::{Change, Replica};
use isogloss_core::{CloseReason, Peer};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::wire::Outcome;
use super::{Agent, CommandError};

const MAX_OPEN_COMMANDS: usize = 256;

/// How long past its time an entry is left for its own node to remove.
const SWEEP_MARGIN: Duration = Duration::from_secs(60);

/// A key of the table, which is stored as JSON.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Entry {
    /// By agent and connection. The value is a [`Presence`].
    Presence(String, String),
    /// By connection and command. The value is an [`Order`].
    Command(String, String),
    /// By connection and command. The value is an [`Outcome`].
    Answer(String, String),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Presence {
    /// Of an agent's connections, the one with the greatest counts.
    pub(super) since: u64,
    pub(super) agent: Agent,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Order {
    pub(super) frame: String,
    pub(super) timeout: Duration,
}

pub(super) struct Board {
    state: Mutex<State>,
    presence_lifetime: Duration,
    pub(super) arrivals: Notify,
}

#[derive(Default)]
struct State {
    agents: BTreeMap<String, HashMap<String, Connection>>,
    /// By connection and command: what was ordered, on any node.
    orders: HashMap<String, HashMap<String, Stage>>,
    /// By connection and command: who waits on this node.
    waiters: HashMap<String, HashMap<String, oneshot::Sender<Outcome>>>,
    /// The connections of this node.
    peers: HashMap<String, Peer>,
    /// When each entry can only be the remains of a node that died.
    abandoned_at: HashMap<Entry, Instant>,
    swept_at: Option<Instant>,
}

struct Connection {
    presence: Presence,
    heard_at: Instant,
}

enum Stage {
    /// With its frame.
    Unsent(String),
    Sent,
    Answered,
}

impl Entry {
    pub(super) fn put(&self, value: &impl Serialize) -> Change {
        Change::put(to_json(self), to_json(value))
    }

    pub(super) fn delete(&self) -> Change {
        Change::delete(to_json(self))
    }
}

impl Board {
    pub(super) fn new(presence_lifetime: Duration) -> Self {
        Self {
            state: Mutex::default(),
            presence_lifetime,
            arrivals: Notify::new(),
        }
    }

    pub(super) fn agents(&self) -> Vec<Agent> {
        let state = self.state.lock();
        let current = (state.agents.keys()).filter_map(|id| self.current(&state, id));
        current
            .map(|(_, presence)| presence.agent.clone())
            .collect()
    }

    /// A rank above all of an agent's known connections, even if this node's clock is behind.
    pub(super) fn next_since(&self, agent: &str) -> u64 {
        let now = jiff::Timestamp::now().as_microsecond().unsigned_abs();
        let state = self.state.lock();
        let known = state.agents.get(agent).into_iter().flatten();
        let above = known.map(|(_, known)| known.presence.since.saturating_add(1));
        above.fold(now, u64::max)
    }

    /// Takes on the sending of commands to a connection of this node.
    pub(super) fn hold(&self, agent: &str, connection: &str, peer: &Peer) {
        let mut state = self.state.lock();
        state.peers.insert(connection.to_owned(), peer.clone());
        state.send_orders(connection);
        state.close_replaced(agent);
    }

    pub(super) fn release(&self, agent: &str, connection: &str) {
        let mut state = self.state.lock();
        state.peers.remove(connection);
        state.remove_presence(agent, connection);
    }

    /// Finds the agent's connection, and starts to wait for the answer to `command` from it.
    pub(super) fn expect(
        &self,
        agent: &str,
        command: &str,
    ) -> Result<(String, oneshot::Receiver<Outcome>), CommandError> {
        let mut state = self.state.lock();
        let current = self.current(&state, agent);
        let connection = current.ok_or(CommandError::NotConnected)?.0.clone();
        let waiters = state.waiters.entry(connection.clone()).or_default();
        if waiters.len() >= MAX_OPEN_COMMANDS {
            return Err(CommandError::Busy(MAX_OPEN_COMMANDS));
        }
        let (sender, answer) = oneshot::channel();
        waiters.insert(command.to_owned(), sender);
        Ok((connection, answer))
    }

    pub(super) fn stop_expecting(&self, connection: &str, command: &str) {
        take(&mut self.state.lock().waiters, connection, command);
    }

    /// Whether this is the first answer to a command that was sent over `connection`.
    pub(super) fn mark_answered(&self, connection: &str, command: &str) -> bool {
        let mut state = self.state.lock();
        let orders = state.orders.get_mut(connection);
        let stage = orders.and_then(|orders| orders.get_mut(command));
        let sent = stage.filter(|stage| matches!(stage, Stage::Sent));
        sent.map(|stage| *stage = Stage::Answered).is_some()
    }

    /// Removals of what nodes that died have left behind.
    pub(super) fn sweep(&self) -> Vec<Change> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        if state.swept_at.is_some_and(|at| now - at < SWEEP_MARGIN) {
            return Vec::new();
        }
        state.swept_at = Some(now);
        let abandoned = state.abandoned_at.iter().filter(|(_, at)| **at <= now);
        abandoned.map(|(entry, _)| entry.delete()).collect()
    }

    fn current<'a>(&self, state: &'a State, agent: &str) -> Option<(&'a String, &'a Presence)> {
        let (id, connection) = newest(state.agents.get(agent)?)?;
        let is_alive = connection.heard_at.elapsed() <= self.presence_lifetime;
        is_alive.then_some((id, &connection.presence))
    }

    /// Tells how long the entry is of use.
    fn put(&self, state: &mut State, entry: &Entry, value: &[u8]) -> serde_json::Result<Duration> {
        match entry {
            Entry::Presence(agent, connection) => {
                let (presence, heard_at) = (serde_json::from_slice(value)?, Instant::now());
                let connections = state.agents.entry(agent.clone()).or_default();
                connections.insert(connection.clone(), Connection { presence, heard_at });
                state.close_replaced(agent);
                self.arrivals.notify_waiters();
                Ok(self.presence_lifetime)
            }
            Entry::Command(connection, command) => {
                let Order { frame, timeout } = serde_json::from_slice(value)?;
                let orders = state.orders.entry(connection.clone()).or_default();
                // An entry may be applied again, and must not be sent again.
                (orders.entry(command.clone())).or_insert(Stage::Unsent(frame));
                state.send_orders(connection);
                Ok(timeout)
            }
            Entry::Answer(connection, command) => {
                if let Some(waiter) = take(&mut state.waiters, connection, command) {
                    _ = waiter.send(serde_json::from_slice(value)?);
                }
                Ok(Duration::ZERO)
            }
        }
    }
}

impl Replica for Board {
    fn apply(&self, changes: &[Change]) {
        let mut state = self.state.lock();
        for change in changes {
            let applied = serde_json::from_str(change.key()).and_then(|entry| {
                let Some(value) = change.value() else {
                    state.remove(&entry);
                    return Ok(());
                };
                let lifetime = self.put(&mut state, &entry, value)?;
                if let Some(at) = Instant::now().checked_add(lifetime.saturating_add(SWEEP_MARGIN))
                {
                    state.abandoned_at.insert(entry, at);
                }
                Ok(())
            });
            if applied.is_err() {
                tracing::warn!("ignoring an entry of the agents' table that cannot be read");
            }
        }
    }
}

impl State {
    fn remove(&mut self, entry: &Entry) {
        self.abandoned_at.remove(entry);
        match entry {
            Entry::Presence(agent, connection) => self.remove_presence(agent, connection),
            Entry::Command(connection, command) => _ = take(&mut self.orders, connection, command),
            Entry::Answer(..) => {}
        }
    }

    fn remove_presence(&mut self, agent: &str, connection: &str) {
        // Dropping the senders tells the waiters.
        self.waiters.remove(connection);
        if let Some(connections) = self.agents.get_mut(agent) {
            connections.remove(connection);
            if connections.is_empty() {
                self.agents.remove(agent);
            }
        }
    }

    fn send_orders(&mut self, connection: &str) {
        let (Some(peer), Some(orders)) =
            (self.peers.get(connection), self.orders.get_mut(connection))
        else {
            return;
        };
        for stage in orders.values_mut() {
            if let Stage::Unsent(frame) = stage {
                peer.send(std::mem::take(frame));
                *stage = Stage::Sent;
            }
        }
    }

    fn close_replaced(&self, agent: &str) {
        let Some(connections) = self.agents.get(agent) else {
            return;
        };
        let kept = newest(connections).map(|(id, _)| id);
        let replaced = connections.keys().filter(|id| Some(*id) != kept);
        for peer in replaced.filter_map(|id| self.peers.get(id)) {
            peer.close(CloseReason::Normal);
        }
    }
}

fn newest(connections: &HashMap<String, Connection>) -> Option<(&String, &Connection)> {
    (connections.iter()).max_by_key(|(id, connection)| (connection.presence.since, *id))
}

fn take<T>(map: &mut HashMap<String, HashMap<String, T>>, outer: &str, inner: &str) -> Option<T> {
    let entries = map.get_mut(outer)?;
    let taken = entries.remove(inner);
    if entries.is_empty() {
        map.remove(outer);
    }
    taken
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("strings and valid JSON always serialise")
}
