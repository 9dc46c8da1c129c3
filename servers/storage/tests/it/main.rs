//! The storage, on real files.

mod history;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::{Arc, Mutex};

use isogloss_core::Bytes;
use isogloss_core::storage::{Change, Replica, Storage, StorageError, Table, TableSpec};
use isogloss_storage::{DiskStorage, OpenError};

#[derive(Default)]
struct Content(Mutex<BTreeMap<String, Bytes>>);

impl Content {
    fn get(&self) -> BTreeMap<String, Bytes> {
        self.0.lock().unwrap().clone()
    }
}

impl Replica for Content {
    fn apply(&self, changes: &[Change]) {
        let mut content = self.0.lock().unwrap();
        for change in changes {
            match change.value() {
                Some(value) => content.insert(change.key().into(), value.clone()),
                None => content.remove(change.key()),
            };
        }
    }
}

async fn open(
    path: &Path,
    spec: TableSpec,
) -> Result<(Box<dyn Table>, Arc<Content>), StorageError> {
    let content = Arc::new(Content::default());
    let storage = DiskStorage::open(path).unwrap();
    Ok((storage.open(spec, content.clone()).await?, content))
}

#[tokio::test]
async fn concurrent_writes_reach_disk_and_replica_in_the_same_order() {
    let dir = tempfile::tempdir().unwrap();
    let (table, content) = open(dir.path(), TableSpec::durable("t", 1)).await.unwrap();
    let writes = (0..3000).map(|n| {
        let gone = Change::delete(format!("{}", n % 7));
        table.write(vec![
            Change::put(format!("{}", n % 100), n.to_string()),
            gone,
        ])
    });
    futures_util::future::try_join_all(writes).await.unwrap();
    drop(table);

    let (_, stored) = open(dir.path(), TableSpec::durable("t", 1)).await.unwrap();
    assert!(stored.get().len() >= 93);
    assert_eq!(stored.get(), content.get());
    let (_, other) = open(dir.path(), TableSpec::durable("versions", 1))
        .await
        .unwrap();
    assert!(other.get().is_empty());
}

#[tokio::test]
async fn a_volatile_table_is_not_kept() {
    let dir = tempfile::tempdir().unwrap();
    let (table, content) = open(dir.path(), TableSpec::volatile("t", 1)).await.unwrap();
    table.write(vec![Change::put("k", "v")]).await.unwrap();
    assert_eq!(content.get()["k"], "v");
    let (_, stored) = open(dir.path(), TableSpec::volatile("t", 1)).await.unwrap();
    assert!(stored.get().is_empty());
}

#[tokio::test]
async fn a_newer_table_is_refused_and_kept() {
    let dir = tempfile::tempdir().unwrap();
    let (table, _) = open(dir.path(), TableSpec::durable("t", 2)).await.unwrap();
    table.write(vec![Change::put("k", "v")]).await.unwrap();
    drop(table);
    let refused = open(dir.path(), TableSpec::durable("t", 1)).await;
    assert!(matches!(
        refused,
        Err(StorageError::NewerFormat { found: 2, .. })
    ));
    let (_, stored) = open(dir.path(), TableSpec::durable("t", 2)).await.unwrap();
    assert_eq!(stored.get()["k"], "v");
}

#[test]
fn a_newer_directory_is_refused_untouched() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("format"), "2\n").unwrap();
    let refused = DiskStorage::open(&dir);
    assert!(matches!(
        refused,
        Err(OpenError::NewerFormat { found: 2, .. })
    ));
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
}

#[test]
fn a_directory_has_one_holder() {
    let dir = tempfile::tempdir().unwrap();
    let first = DiskStorage::open(&dir).unwrap();
    assert!(matches!(DiskStorage::open(&dir), Err(OpenError::InUse(_))));
    drop(first);
    DiskStorage::open(&dir).unwrap();
}

#[test]
fn a_damaged_database_is_named_and_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    let (path, junk) = (dir.path().join("state.redb"), vec![7; 10_000]);
    fs::write(&path, &junk).unwrap();
    let error = DiskStorage::open(&dir).unwrap_err().to_string();
    assert!(error.contains("state.redb"), "{error}");
    assert_eq!(fs::read(path).unwrap(), junk);
}

#[cfg(unix)]
#[test]
fn files_are_private() {
    use std::os::unix::fs::PermissionsExt;
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    let dir = tempfile::tempdir().unwrap();
    let data = dir.path().join("data");
    DiskStorage::open(&data).unwrap();
    assert_eq!(mode(&data), 0o700);
    for name in ["format", "lock", "state.redb"] {
        assert_eq!(mode(&data.join(name)), 0o600, "{name}");
    }
}
