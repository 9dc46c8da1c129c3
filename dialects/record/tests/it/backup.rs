//! Export and import.

use isogloss_record::Record;
use isogloss_record::backup::{BackupError, export, import};
use isogloss_record::store::DiskStore;
use tempfile::TempDir;

use crate::support::Server;
use crate::vectors::{self, bytes, list};

fn empty_store() -> (DiskStore, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    (DiskStore::open(&dir).unwrap(), dir)
}

fn exported(store: &DiskStore) -> (Vec<u8>, u64) {
    let mut backup = Vec::new();
    let count = export(store, &mut backup).unwrap();
    (backup, count)
}

/// A backup of the vectors as alice submits them, private and FROM_AUTHOR records included.
async fn backup() -> (Vec<u8>, u64) {
    let (store, _dir) = empty_store();
    let server = Server::on(store.clone(), |builder| builder);
    let mut alice = server
        .connect_as(Some(&vectors::key(&"alice".into())))
        .await;
    let records: Vec<_> = list("valid")
        .iter()
        .map(|v| Record::parse(bytes(v)).unwrap())
        .collect();
    alice.submit(&records).await;
    let (backup, count) = exported(&store);
    assert_eq!(count, alice.oldest_first().await.len() as u64);
    (backup, count)
}

#[tokio::test]
async fn a_restored_store_exports_the_same_bytes() {
    let (backup, count) = backup().await;
    let (store, _dir) = empty_store();
    assert_eq!(import(&store, &backup[..]).unwrap().stored, count);
    assert_eq!(import(&store, &backup[..]).unwrap().duplicates, count);
    assert!(exported(&store).0 == backup);
}

#[tokio::test]
async fn a_bad_backup_is_refused_with_its_cause() {
    let (backup, _) = backup().await;
    let (store, _dir) = empty_store();
    let error = |bytes: &[u8]| import(&store, bytes).unwrap_err();
    let with_byte = |at: usize, byte| [&backup[..at], &[byte], &backup[at + 1..]].concat();

    assert!(matches!(error(b""), BackupError::NotABackup));
    assert!(matches!(error(&backup[1..]), BackupError::NotABackup));
    assert!(matches!(error(&with_byte(16, 2)), BackupError::Format(2)));
    assert!(matches!(
        error(&with_byte(23, 0xff)),
        BackupError::Record { number: 1, .. }
    ));
    assert!(matches!(
        error(&with_byte(40, !backup[40])),
        BackupError::Record { number: 1, .. }
    ));
    assert!(matches!(
        error(&backup[..backup.len() - 12]),
        BackupError::Incomplete
    ));
    assert!(matches!(error(&backup.repeat(2)), BackupError::Incomplete));
    assert_eq!(exported(&store).1, 0);
}
