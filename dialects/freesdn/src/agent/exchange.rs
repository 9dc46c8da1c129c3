//! A command's way to the node that holds its agent, and the answer's way back.
//!
//! Both go through a volatile table, so one node and many work alike.

use std::sync::Arc;
use std::time::Duration;

use isogloss_core::Json;
use isogloss_core::storage::{Change, Storage, StorageError, Table, TableSpec};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::board::{Board, Entry, Order, Presence};
use super::wire::Outcome;
use super::{Agent, Command, CommandError, Report};
use crate::stamp::Uuid;

/// How long a command waits for news of an agent that may just have reached another node.
const ARRIVAL_WAIT: Duration = Duration::from_millis(250);

pub(super) struct Exchange {
    pub(super) board: Arc<Board>,
    table: Box<dyn Table>,
}

/// A command that is waited for. Dropping it clears it from the table.
struct OpenCommand {
    exchange: Arc<Exchange>,
    connection: String,
    id: String,
}

impl Exchange {
    pub(super) async fn open(
        storage: &dyn Storage,
        presence_lifetime: Duration,
    ) -> Result<Self, StorageError> {
        let board = Arc::new(Board::new(presence_lifetime));
        let spec = TableSpec::volatile("freesdn_agents", 1);
        let table = storage.open(spec, board.clone()).await?;
        Ok(Self { board, table })
    }

    pub(super) async fn announce(
        &self,
        connection: &str,
        since: u64,
        agent: Agent,
    ) -> Result<(), StorageError> {
        let entry = Entry::Presence(agent.id.clone(), connection.to_owned());
        let mut changes = self.board.sweep();
        changes.push(entry.put(&Presence { since, agent }));
        self.table.write(changes).await
    }

    pub(super) async fn withdraw(&self, agent: &str, connection: &str) {
        let entry = Entry::Presence(agent.to_owned(), connection.to_owned());
        self.clear(vec![entry.delete()]).await;
        self.board.release(agent, connection);
    }

    pub(super) async fn command(
        self: &Arc<Self>,
        agent: &str,
        command: Command,
    ) -> Result<Json, CommandError> {
        let id = Uuid::new().to_string();
        let frame = command.encode(&id)?;
        let found = timeout(ARRIVAL_WAIT, self.find(agent, &id)).await;
        let (connection, answer) = found.map_err(|_| CommandError::NotConnected)??;
        let order = Entry::Command(connection.clone(), id.clone()).put(&Order {
            frame,
            timeout: command.timeout,
        });
        let _open = OpenCommand {
            exchange: Arc::clone(self),
            connection,
            id,
        };
        self.table.write(vec![order]).await?;
        match timeout(command.timeout, answer).await {
            Ok(Ok(outcome)) => outcome.map_err(CommandError::Failed),
            Ok(Err(_)) => Err(CommandError::Disconnected),
            Err(_) => Err(CommandError::TimedOut),
        }
    }

    /// Posts the answer, if `report` is one to an open command of this connection, and tells so.
    pub(super) async fn answer(&self, connection: &str, report: &Report) -> bool {
        let Some(id) = &report.command_id else {
            return false;
        };
        let outcome = report.outcome();
        let Some(outcome) = outcome.filter(|_| self.board.mark_answered(connection, id)) else {
            return false;
        };
        let entry = Entry::Answer(connection.to_owned(), id.clone());
        if let Err(error) = self.table.write(vec![entry.put(&outcome)]).await {
            // Most likely it is too large for the broker, and this will pass.
            let failure: Outcome = Err(format!("its answer could not be passed on: {error}"));
            _ = self.table.write(vec![entry.put(&failure)]).await;
        }
        true
    }

    async fn find(
        &self,
        agent: &str,
        command: &str,
    ) -> Result<(String, oneshot::Receiver<Outcome>), CommandError> {
        loop {
            let arrival = self.board.arrivals.notified();
            match self.board.expect(agent, command) {
                Err(CommandError::NotConnected) => arrival.await,
                settled => return settled,
            }
        }
    }

    /// What cannot be removed now is swept later.
    async fn clear(&self, removals: Vec<Change>) {
        if let Err(error) = self.table.write(removals).await {
            tracing::debug!(%error, "entries of the agents' table were not removed");
        }
    }
}

impl Drop for OpenCommand {
    fn drop(&mut self) {
        let exchange = Arc::clone(&self.exchange);
        exchange.board.stop_expecting(&self.connection, &self.id);
        let entries = [Entry::Command, Entry::Answer];
        let removals =
            entries.map(|entry| entry(self.connection.clone(), self.id.clone()).delete());
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(async move { exchange.clear(removals.into()).await });
        }
    }
}
