//! Commands under way. `sycli` does not wait for them, and then reads on a new connection.

use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

/// A command that takes longer holds up no read.
const PATIENCE: Duration = Duration::from_secs(2);

/// By resource: something that closes when the command has ended, for each connection that has one.
#[derive(Default)]
pub(crate) struct Pending(Mutex<HashMap<String, HashMap<u64, watch::Receiver<()>>>>);

pub(crate) struct UnderWay<'a> {
    pending: &'a Pending,
    id: String,
    connection: u64,
    _running: watch::Sender<()>,
}

impl Pending {
    pub(crate) fn begin(&self, id: &str, connection: u64) -> UnderWay<'_> {
        let (_running, ended) = watch::channel(());
        (self.0.lock().entry(id.into()).or_default()).insert(connection, ended);
        UnderWay {
            pending: self,
            id: id.into(),
            connection,
            _running,
        }
    }

    /// Waits for the commands that have begun on these resources.
    pub(crate) async fn settled(&self, is_read: impl Fn(&str) -> bool) {
        let running: Vec<_> = {
            let all = self.0.lock();
            let on_them = all.iter().filter(|(id, _)| is_read(id));
            on_them.flat_map(|(_, it)| it.values().cloned()).collect()
        };
        let all_ended = async {
            for mut command in running {
                command.changed().await.unwrap_or_default();
            }
        };
        (tokio::time::timeout(PATIENCE, all_ended).await).unwrap_or_default();
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        let mut all = self.pending.0.lock();
        let left = all.get_mut(&self.id).map(|it| {
            it.remove(&self.connection);
            it.len()
        });
        if left == Some(0) {
            all.remove(&self.id);
        }
    }
}
