//! `migrate`: a single node's data, copied into a cluster.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use isogloss_core::Bytes;
use isogloss_core::storage::{Change, Replica, Storage, TableSpec};
use isogloss_storage::DiskStorage;
use parking_lot::Mutex;

use crate::cluster;
use crate::config::Config;

/// An empty file in the data directory, which says that this has been done.
const MARK: &str = "migrated";

const REVOCATIONS: &str = "revocations";

#[derive(Default)]
struct Content(Mutex<BTreeMap<String, Bytes>>);

pub(super) async fn run(config: &Config) -> Result<()> {
    let settings = cluster::settings(config)?;
    let settings = settings.context("there is no cluster to move into: set `broker` first")?;
    // Otherwise a mistyped directory would count as an empty one.
    let directory = config.data_dir();
    ensure!(
        directory.join("format").exists(),
        "{} is not a gateway's data directory",
        directory.display()
    );
    let disk = DiskStorage::open(directory)?;
    let nats = settings.connect().await?;
    for spec in disk.tables().await? {
        let copied = copy(&spec, &disk, &nats).await;
        copied.with_context(|| format!("cannot copy the table {}", spec.name()))?;
    }
    for plugin in config.all_plugins() {
        let migrated = plugin.migrate(config, &nats).await;
        migrated.map_err(anyhow::Error::from_boxed)?;
    }
    nats.close().await;
    Ok(std::fs::write(directory.join(MARK), "")?)
}

/// A node of a cluster does not use its own tables and files, which is easily overlooked.
pub(crate) async fn warn_if_due(config: &Config, disk: &DiskStorage) -> Result<()> {
    if !config.data_dir().join(MARK).exists() && !disk.tables().await?.is_empty() {
        tracing::warn!(
            "the data directory holds a single node's revocations and other data, which a cluster \
             does not use; to keep them, stop this node and run `{} migrate`",
            config.program().name
        );
    }
    Ok(())
}

/// A key that the cluster has is left alone, since its value there may be the later one. Only of
/// revocations can that be told: they are times and versions, and the greater is the later.
async fn copy(spec: &TableSpec, from: &dyn Storage, to: &dyn Storage) -> Result<()> {
    let (ours, theirs) = (Arc::<Content>::default(), Arc::<Content>::default());
    from.open(spec.clone(), ours.clone()).await?;
    let table = to.open(spec.clone(), theirs.clone()).await?;
    let (mut changes, mut differing) = (Vec::new(), 0);
    for (key, value) in std::mem::take(&mut *ours.0.lock()) {
        match theirs.0.lock().get(&key) {
            None => changes.push(Change::put(key, value)),
            Some(other) if spec.name() == REVOCATIONS && number(&value) > number(other) => {
                changes.push(Change::put(key, value));
            }
            Some(other) => differing += usize::from(*other != value),
        }
    }
    let (name, count) = (spec.name(), changes.len());
    table.write(changes).await?;
    match differing {
        0 => eprintln!("{name}: {count} copied."),
        _ => eprintln!("{name}: {count} copied; {differing} keep the cluster's different values."),
    }
    Ok(())
}

fn number(value: &[u8]) -> Option<u64> {
    serde_json::from_slice(value).ok()
}

impl Replica for Content {
    fn apply(&self, changes: &[Change]) {
        let mut content = self.0.lock();
        for change in changes {
            match change.value() {
                Some(value) => content.insert(change.key().into(), value.clone()),
                None => content.remove(change.key()),
            };
        }
    }
}
