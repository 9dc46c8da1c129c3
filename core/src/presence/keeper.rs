//! The two tasks that write to the table: this node's rows, and its lease.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::Presence;
use super::own::Due;
use super::row::{NodeId, Place, Row, Serial, Slot};
use crate::storage::{Change, Storage, StorageError, Table, TableSpec};

const RENEWAL: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);

/// The most changes of one write.
pub(super) const BATCH: usize = 1000;

/// Dropping it stops the tasks.
pub(super) struct Keeper(#[expect(dead_code)] JoinSet<()>);

#[derive(Clone)]
struct Writer {
    presence: Arc<Presence>,
    table: Arc<dyn Table>,
}

impl Keeper {
    pub(super) async fn start(
        storage: &dyn Storage,
        presence: &Arc<Presence>,
    ) -> Result<Self, StorageError> {
        let presence = Arc::clone(presence);
        let table = storage.open(TableSpec::volatile("presence", 1), presence.clone());
        let table = table.await?.into();
        let (writer, mut tasks) = (Writer { presence, table }, JoinSet::new());
        tasks.spawn(writer.clone().keep_lease());
        tasks.spawn(writer.keep_rows());
        Ok(Self(tasks))
    }
}

impl Writer {
    async fn keep_lease(self) {
        let mut ticks = interval(RENEWAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        for number in 0u64.. {
            ticks.tick().await;
            let lease = Change::put(
                Place(self.me(), Slot::Lease).to_string(),
                number.to_string(),
            );
            self.write(vec![lease]).await;
            let chores = self.presence.known.read().chores();
            self.write(chores).await;
        }
    }

    /// Changes that come during one round share the next.
    async fn keep_rows(self) {
        loop {
            self.presence.own_changed.notified().await;
            let Due { rows, waiting } = self.presence.own.lock().take_due();
            let (me, serials) = (self.me(), Vec::from_iter(rows.into_keys()));
            let mut is_written = true;
            for batch in serials.chunks(BATCH) {
                is_written = is_written && self.write_rows(me, batch).await;
            }
            if !is_written {
                drop(waiting);
                sleep(RETRY).await;
                (self.presence).change_own(|own| own.write_again(serials.into_iter()));
            } else if me != self.me() {
                // They were written under an id that had ended, and are due again.
                self.presence.change_own(|own| own.keep_waiting(waiting));
            } else {
                (waiting.into_iter()).for_each(|done| done.send(()).unwrap_or_default());
            }
        }
    }

    async fn write_rows(&self, me: NodeId, serials: &[Serial]) -> bool {
        let rows: Vec<Option<Row>> = {
            let own = self.presence.own.lock();
            serials.iter().map(|it| own.get(*it).cloned()).collect()
        };
        let changes = || {
            serials.iter().zip(&rows).map(|(serial, row)| {
                let key = Place(me, Slot::Row(*serial)).to_string();
                match row {
                    Some(row) => Change::put(key, row.write()),
                    None => Change::delete(key),
                }
            })
        };
        let is_written = self.write(changes().collect()).await;
        if !is_written {
            // A table that is full still takes these.
            let removals = changes().filter(|it| it.value().is_none()).collect();
            self.write(removals).await;
        }
        is_written
    }

    /// The storage counts its failures, and the broker tells of its outages.
    async fn write(&self, changes: Vec<Change>) -> bool {
        if changes.is_empty() {
            return true;
        }
        let written = self.table.write(changes).await;
        (written.inspect_err(|error| tracing::debug!(%error, "cannot write presence"))).is_ok()
    }

    fn me(&self) -> NodeId {
        self.presence.known.read().me
    }
}
