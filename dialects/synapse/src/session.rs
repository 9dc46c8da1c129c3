//! One connection: reading its messages, and those that only read the table.

use std::sync::Arc;

use indexmap::IndexSet;
use isogloss_core::{CloseReason, Message, Peer, Session, async_trait};
use parking_lot::RwLockWriteGuard;

use crate::CommandError;
use crate::commands::Commands;
use crate::criteria::Query;
use crate::dialect::Shared;
use crate::encode::Updates;
use crate::table::{Rows, State};
use crate::watch::Outlet;
use crate::wire::{ClientMessage, Command, Criterion, Kind};

/// More than a message of the default size can hold of ordinary ids.
const MAX_IDS: usize = 131_072;

pub(crate) struct SynapseSession {
    shared: Arc<Shared>,
    outlet: Arc<Outlet>,
    /// Whether the outlet's task runs. A client that subscribes to no id needs none.
    is_pushing: bool,
}

#[async_trait]
impl Session for SynapseSession {
    async fn message(&mut self, peer: &Peer, message: Message) {
        let Some(text) = message.as_text() else {
            return peer.close(CloseReason::Unsupported);
        };
        self.outlet
            .flush(&self.shared.resources.state().read().rows);
        match ClientMessage::decode(text) {
            Ok(ClientMessage { serial, command }) => {
                if let Err(error) = self.run(serial, command).await {
                    self.refuse(serial, error);
                }
            }
            Err(error) => {
                peer.send_json(&error.reply());
                if !error.is_json() {
                    peer.close(CloseReason::InvalidData);
                }
            }
        }
    }
}

impl SynapseSession {
    pub(crate) fn new(shared: Arc<Shared>, peer: &Peer) -> Self {
        Self {
            shared,
            outlet: Arc::new(Outlet::new(peer)),
            is_pushing: false,
        }
    }

    async fn run(&mut self, serial: u64, command: Command) -> Result<(), CommandError> {
        let shared = Arc::clone(&self.shared);
        let connection = self.peer().id();
        let _under_way = subject(&command).map(|id| shared.pending.begin(id, connection));
        let commands = Commands::new(&self.shared, &self.outlet, serial);
        match command {
            Command::GetResources { ids } => {
                let ids = distinct(ids)?;
                shared.pending.settled(|id| ids.contains(id)).await;
                let state = self.shared.resources.state().read();
                self.send_complete(serial, Some(serial), &ids, &state.rows);
            }
            Command::Subscribe { ids } => {
                let ids = distinct(ids)?;
                shared.pending.settled(|id| ids.contains(id)).await;
                self.subscribe(serial, &ids);
            }
            Command::Unsubscribe { ids } => {
                let watchers = &mut self.shared.resources.state().write().watchers;
                ids.iter()
                    .for_each(|id| watchers.unsubscribe(self.peer(), id));
            }
            Command::FilterSubscribe { kind, criteria } => {
                let outcome = self.filter(serial, kind, &criteria);
                // The scan may have been long, and the client may have sent more.
                tokio::task::yield_now().await;
                outcome?;
            }
            Command::FilterUnsubscribe { filter_serial } => {
                let watchers = &mut self.shared.resources.state().write().watchers;
                watchers.remove_filter(self.peer(), filter_serial);
            }
            Command::UpdateResource { resource } => commands.update(resource).await?,
            Command::RemoveResource { id, artifacts } => commands.remove(id, artifacts).await?,
            Command::UploadTorrent {
                size,
                path,
                start,
                import,
            } => {
                commands.upload_torrent(size, path, start, import).await?;
            }
            Command::UploadMagnet { uri, path, start } => {
                commands.add_magnet(&uri, path, start).await?
            }
            Command::UploadFiles { size, path } => commands.upload_files(size, path).await?,
            Command::PauseTorrent { id } => commands.pause(&id).await?,
            Command::ResumeTorrent { id } => commands.resume(&id).await?,
            Command::AddPeer { id, ip } => commands.add_peer(&id, &ip).await?,
            Command::AddTracker { id, uri } => commands.add_tracker(&id, &uri).await?,
            Command::UpdateTracker { id } => commands.update_tracker(&id).await?,
            Command::ValidateResources { ids } => {
                for id in distinct(ids)? {
                    let _under_way = shared.pending.begin(&id, connection);
                    tokio::task::coop::consume_budget().await;
                    if let Err(error) = commands.validate(&id).await {
                        self.refuse(serial, error);
                    }
                }
            }
            Command::PurgeDns {} => commands.purge_dns().await?,
        }
        Ok(())
    }

    fn subscribe(&mut self, serial: u64, ids: &IndexSet<String>) {
        if !std::mem::replace(&mut self.is_pushing, true) {
            let resources = self.shared.resources.clone();
            self.peer().spawn(Arc::clone(&self.outlet).run(resources));
        }
        let mut state = self.shared.resources.state().write();
        let State { rows, watchers, .. } = &mut *state;
        for row in ids.iter().filter_map(|id| rows.get(id)) {
            watchers.subscribe(&self.outlet, &row.id);
        }
        let state = RwLockWriteGuard::downgrade(state);
        self.send_complete(serial, None, ids, &state.rows);
    }

    fn filter(&self, serial: u64, kind: Kind, criteria: &[Criterion]) -> Result<(), CommandError> {
        let query = Query::new(kind, criteria)?;
        let State { rows, watchers, .. } = &mut *self.shared.resources.state().write();
        watchers.set_filter(self.peer(), serial, query, rows)
    }

    /// An error for each unknown id, and then one message with all the rest.
    fn send_complete(
        &self,
        serial: u64,
        reply_serial: Option<u64>,
        ids: &IndexSet<String>,
        rows: &Rows,
    ) {
        let mut updates = Updates::new(reply_serial);
        for id in ids {
            match rows.get(id) {
                Some(row) => updates.push(row.complete()),
                None => self.refuse(serial, CommandError::unknown(id)),
            }
        }
        self.peer().send(updates.finish());
    }

    fn refuse(&self, serial: u64, error: CommandError) {
        self.peer().send_json(&error.into_message(Some(serial)));
    }

    fn peer(&self) -> &Peer {
        self.outlet.peer()
    }
}

impl Drop for SynapseSession {
    fn drop(&mut self) {
        let mut state = self.shared.resources.state().write();
        state.watchers.forget(self.peer());
    }
}

/// The one resource that a command changes.
fn subject(command: &Command) -> Option<&str> {
    match command {
        Command::UpdateResource { resource } => Some(&resource.id),
        Command::RemoveResource { id, .. }
        | Command::PauseTorrent { id }
        | Command::ResumeTorrent { id }
        | Command::AddPeer { id, .. }
        | Command::AddTracker { id, .. }
        | Command::UpdateTracker { id } => Some(id),
        _ => None,
    }
}

/// Repeats are dropped, or a short message could ask for a reply of any size.
fn distinct(ids: Vec<String>) -> Result<IndexSet<String>, CommandError> {
    if ids.len() > MAX_IDS {
        let reason = format!("a message may name at most {MAX_IDS} ids");
        return Err(CommandError::invalid(reason));
    }
    Ok(ids.into_iter().collect())
}
