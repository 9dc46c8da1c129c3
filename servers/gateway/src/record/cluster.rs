//! Records in a cluster: the broker holds their log, and each node a copy to query.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use isogloss_core::{BoxError, DEFAULT_TENANT};
use isogloss_kit::{Config, Setup};
use isogloss_nats::{Nats, NatsRecordLog};

use super::{RecordTable, open_store, own_store_dir, serve};

/// The directory of a node's copies of the log, and the file there that names the one in use.
const COPIES: &str = "cluster-records";
const CURRENT_COPY: &str = "current";

pub(super) async fn mount(
    table: &RecordTable,
    setup: &mut Setup<'_>,
    nats: &Nats,
) -> Result<(), BoxError> {
    let log = open_log(nats).await?;
    let dir = adopt_copy(setup.config(), log.id()).context("cannot write to the data directory")?;
    let relay = table.relay(setup, &dir)?.log(log.clone()).build();
    // It follows until the process ends.
    std::mem::forget(log.follow(&relay).await?);
    serve(setup, relay);
    Ok(())
}

pub(super) async fn migrate(config: &Config, nats: &Nats) -> Result<(), BoxError> {
    let records = own_store_dir(config);
    if records.is_dir() {
        let store = open_store(config, &records)?;
        let count = open_log(nats).await?.import(store).await?;
        eprintln!("records: {count} copied.");
    }
    Ok(())
}

pub(super) async fn open_log(nats: &Nats) -> anyhow::Result<NatsRecordLog> {
    Ok(NatsRecordLog::open(nats, DEFAULT_TENANT).await?)
}

pub(super) fn current_copy(config: &Config) -> Result<PathBuf, BoxError> {
    let copies = config.data_dir().join(COPIES);
    let id = std::fs::read_to_string(copies.join(CURRENT_COPY));
    let problem = || format!("this node has no records in {} yet", copies.display());
    Ok(copies.join(id.with_context(problem)?.trim()))
}

/// A store's positions are those of one log, so each log has a copy of its own.
fn adopt_copy(config: &Config, log_id: &str) -> std::io::Result<PathBuf> {
    let copies = config.data_dir().join(COPIES);
    // Writing it again would keep a node with a full disk from starting.
    if current_copy(config).is_ok_and(|current| current == copies.join(log_id)) {
        return Ok(copies.join(log_id));
    }
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(&copies)?;
    let mut file = tempfile::NamedTempFile::new_in(&copies)?;
    writeln!(file, "{log_id}")?;
    file.persist(copies.join(CURRENT_COPY))?;
    Ok(copies.join(log_id))
}
