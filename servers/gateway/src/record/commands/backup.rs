//! `isogloss record export` and `import`.

use std::fs::File;
use std::io::{self, IsTerminal, stdin, stdout};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use isogloss_kit::Config;
use isogloss_record::backup::{self, Imported};
use isogloss_record::store::DiskStore;
use tempfile::NamedTempFile;

use crate::record::{open_store, store_dir};

pub(super) fn export(config: &Config, path: &Path) -> Result<()> {
    // Otherwise a mistyped directory would give an empty backup.
    let dir = store_dir(config).map_err(anyhow::Error::from_boxed)?;
    ensure!(
        dir.is_dir(),
        "there is no record store in {}",
        dir.display()
    );
    let store = open_store(config, &dir)?;
    let write = || {
        if path == "-" {
            ensure!(!stdout().is_terminal(), "a backup is not text");
            return Ok(backup::export(&store, stdout().lock())?);
        }
        // A device or a pipe must not be replaced.
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Ok(backup::export(&store, File::create(path)?)?);
        }
        // An earlier backup stays until this one is whole.
        let mut file = temporary_beside(path)?;
        let count = backup::export(&store, &mut file)?;
        file.as_file().sync_all()?;
        file.persist(path).map_err(|failure| failure.error)?;
        Ok(count)
    };
    let count = write().with_context(|| format!("cannot export to {}", path.display()))?;
    eprintln!("Records exported: {count}.");
    Ok(())
}

pub(super) async fn import(config: &Config, path: &Path) -> Result<()> {
    // A node's copy may change only through the log, so the backup is validated apart.
    #[cfg(feature = "nats")]
    if let Some(nats) = config.connect_to_broker().await? {
        let log = crate::record::cluster::open_log(&nats).await?;
        let scratch = tempfile::tempdir().context("cannot make a scratch directory")?;
        let store = open_store(config, scratch.path())?;
        merge(path, &store)?;
        let count = log.import(store).await?;
        nats.close().await;
        eprintln!("Records sent to the cluster: {count}.");
        return Ok(());
    }
    let dir = store_dir(config).map_err(anyhow::Error::from_boxed)?;
    merge(path, &open_store(config, &dir)?)
}

fn merge(path: &Path, store: &DiskStore) -> Result<()> {
    let read = || {
        let input: Box<dyn io::Read> = match path == "-" {
            true => Box::new(stdin().lock()),
            false => Box::new(File::open(path)?),
        };
        anyhow::Ok(backup::import(store, input)?)
    };
    let Imported {
        stored,
        duplicates,
        refused,
        ..
    } = read().with_context(|| format!("cannot import {}", path.display()))?;
    eprintln!("Records imported: {stored}; already there or replaced: {duplicates}.");
    ensure!(
        refused == 0,
        "records left out, as their signers may not replace what is at their addresses: {refused}"
    );
    Ok(())
}

/// A file that only its owner can read, and that can be renamed to `path`.
pub(super) fn temporary_beside(path: &Path) -> io::Result<NamedTempFile> {
    NamedTempFile::new_in(Path::new(".").join(path).parent().unwrap_or(path))
}
