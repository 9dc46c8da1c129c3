//! Restarts, failures and several nodes, on a storage that the test controls.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use isogloss_core::storage::{Change, Replica, Storage, StorageError, Table, TableSpec};
use isogloss_core::{Hub, Op, async_trait};
use isogloss_synapse::SynapseBuilder;

use crate::support::*;

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<Disk>>);

#[derive(Default)]
struct Disk {
    tables: HashMap<String, Content>,
    is_full: bool,
    /// Whether the first node is given the writes of others only when it catches up.
    first_lags: bool,
    writes: usize,
}

#[derive(Default)]
struct Content {
    entries: BTreeMap<String, Change>,
    replicas: Vec<Arc<dyn Replica>>,
    withheld: Vec<Change>,
}

/// With the table's name, and the place of its replica.
struct Opened(Shared, String, usize);

impl Shared {
    async fn node(&self, configure: impl FnOnce(SynapseBuilder) -> SynapseBuilder) -> Site {
        Site::on(
            Hub::builder().storage(self.clone()).build().await.unwrap(),
            configure,
        )
        .await
    }

    fn keys(&self) -> Vec<String> {
        let disk = self.0.lock().unwrap();
        disk.tables
            .values()
            .flat_map(|table| table.entries.keys().cloned())
            .collect()
    }
}

#[async_trait]
impl Storage for Shared {
    async fn open(
        &self,
        spec: TableSpec,
        replica: Arc<dyn Replica>,
    ) -> Result<Box<dyn Table>, StorageError> {
        assert_eq!(spec.is_durable(), !spec.name().contains("uploads"));
        let mut disk = self.0.lock().unwrap();
        let table = disk.tables.entry(spec.name().into()).or_default();
        // One at a time and backwards: a replica cannot count on batches or on order.
        table
            .entries
            .values()
            .rev()
            .for_each(|entry| replica.apply(std::slice::from_ref(entry)));
        let place = table.replicas.len();
        table.replicas.push(replica);
        Ok(Box::new(Opened(self.clone(), spec.name().into(), place)))
    }
}

#[async_trait]
impl Table for Opened {
    async fn write(&self, changes: Vec<Change>) -> Result<(), StorageError> {
        // Writers that began together have all read the table before any write lands.
        tokio::task::yield_now().await;
        let mut disk = self.0.0.lock().unwrap();
        if disk.is_full {
            return Err(StorageError::failed("the disk is full"));
        }
        disk.writes += 1;
        let withholds = disk.first_lags && self.2 > 0;
        let table = disk.tables.get_mut(&self.1).unwrap();
        for (place, replica) in table.replicas.iter().enumerate() {
            match withholds && place == 0 {
                true => table.withheld.extend_from_slice(&changes),
                false => replica.apply(&changes),
            }
        }
        for change in changes {
            match change.value() {
                Some(_) => table.entries.insert(change.key().into(), change),
                None => table.entries.remove(change.key()),
            };
        }
        Ok(())
    }

    async fn catch_up(&self) -> Result<(), StorageError> {
        let mut disk = self.0.0.lock().unwrap();
        let table = disk.tables.get_mut(&self.1).unwrap();
        if self.2 == 0 && !table.withheld.is_empty() {
            table.replicas[0].apply(&std::mem::take(&mut table.withheld));
        }
        Ok(())
    }
}

#[tokio::test]
async fn a_node_that_is_behind_loses_no_write() {
    let storage = Shared::default();
    let behind = storage.node(|builder| builder).await;
    storage.0.lock().unwrap().first_lags = true;
    let ahead = storage.node(|builder| builder).await.with_family().await;

    // Of a resource that it does not know, and back to the value that it still has.
    for _ in 0..2 {
        behind.set("T", json!({"rate_up": 1})).await;
        assert_eq!(ahead.get("T")["rate_up"], 1);
        ahead.set("T", json!({"rate_up": 2})).await;
    }
    ahead.table.put([File::new("G", "T", "new")]).await.unwrap();
    behind.table.remove(["G"]).await.unwrap();
    assert!(ahead.table.get("G").is_none());
}

#[tokio::test]
async fn a_restart_finds_the_table_as_it_was_with_a_new_download_token() {
    let storage = Shared::default();
    let first = storage.node(|builder| builder).await.with_family().await;
    first
        .set(
            "T",
            json!({"rate_up": u64::MAX, "user_data": {"a": 1, "b": [2]}}),
        )
        .await;
    first.set("F", json!({"priority": 1})).await;
    first
        .table
        .put([File::new("F", "T", "replaced")])
        .await
        .unwrap();
    first.table.remove(["P"]).await.unwrap();
    let (before, server) = (
        ["T", "F", "P", "K"].map(|id| first.get(id)),
        first.get(DEFAULT_SERVER),
    );
    assert_eq!(before[1]["priority"], 3);

    let second = storage.node(|builder| builder).await;
    assert_eq!(["T", "F", "P", "K"].map(|id| second.get(id)), before);
    assert_ne!(
        second.get(DEFAULT_SERVER)["download_token"],
        server["download_token"]
    );
    assert!(
        storage
            .node(|builder| builder.tenant("other"))
            .await
            .get("T")
            .is_null()
    );

    second.table.remove(["T"]).await.unwrap();
    assert!(
        storage
            .keys()
            .iter()
            .all(|key| key.contains(DEFAULT_SERVER)),
        "{:?}",
        storage.keys()
    );
}

#[tokio::test]
async fn resources_in_memory_cost_no_writes_and_user_data_still_returns() {
    let storage = Shared::default();
    let first = storage
        .node(SynapseBuilder::resources_in_memory)
        .await
        .with_family()
        .await;
    first
        .set("T", json!({"user_data": {"tags": ["kept"]}}))
        .await;
    first.set("T", json!({"rate_up": 1})).await;
    first.table.put(first.table.get("T")).await.unwrap();
    first.table.remove(["P"]).await.unwrap();
    assert_eq!(storage.0.lock().unwrap().writes, 1);

    let second = storage.node(SynapseBuilder::resources_in_memory).await;
    assert!(second.get("T").is_null());
    assert_eq!(
        second.with_family().await.get("T")["user_data"],
        json!({"tags": ["kept"]})
    );
}

#[tokio::test]
async fn two_nodes_change_different_fields_of_one_resource_at_once() {
    let storage = Shared::default();
    let a = storage.node(|builder| builder).await.with_family().await;
    let b = storage.node(|builder| builder).await;
    tokio::join!(
        a.set("T", json!({"rate_up": 1, "user_data": {"a": 1}})),
        b.set("T", json!({"rate_down": 2, "user_data": {"b": 2}})),
    );
    let now = a.get("T");
    assert_eq!(
        json!([now["rate_up"], now["rate_down"], now["user_data"]]),
        json!([1, 2, {"a": 1, "b": 2}])
    );
    assert_eq!(b.get("T"), now);

    let mut client = b.client().await;
    client.filter(0, "torrent", json!([])).await;
    tokio::join!(
        async { a.table.remove(["T"]).await.unwrap() },
        b.set("T", json!({"priority": 1}))
    );
    assert_eq!(client.news().await, [removed(0, &["T"])]);
    a.table.put([torrent("T", "again")]).await.unwrap();
    assert_eq!(b.get("T")["priority"], 3);
}

#[tokio::test]
async fn what_could_not_be_stored_is_neither_confirmed_nor_shown() {
    let storage = Shared::default();
    let site = storage.node(|builder| builder).await.with_family().await;
    let before = site.get("T");
    let mut client = site.client().await;
    client.subscribe(&["T"]).await;
    storage.0.lock().unwrap().is_full = true;
    assert!(
        site.hub
            .publish([event(Op::Delete, "torrent", "T", ())])
            .await
            .is_err()
    );
    assert_eq!(
        client.update(json!({"id": "T", "user_data": 1})).await["type"],
        "SERVER_ERROR"
    );
    assert_eq!(site.get("T"), before);
}

#[tokio::test]
async fn a_start_on_a_full_disk_serves_what_is_stored_with_a_new_download_token() {
    let storage = Shared::default();
    let first = storage.node(|builder| builder).await.with_family().await;
    storage.0.lock().unwrap().is_full = true;
    let second = storage.node(|builder| builder).await;
    assert_eq!(second.get("T"), first.get("T"));
    let token = |site: &Site| site.get(DEFAULT_SERVER)["download_token"].clone();
    assert!(token(&second).is_string() && token(&second) != token(&first));
}

#[tokio::test]
async fn a_default_server_that_found_no_room_is_stored_with_its_first_change() {
    let storage = Shared::default();
    storage.0.lock().unwrap().is_full = true;
    let first = storage.node(|builder| builder).await;
    storage.0.lock().unwrap().is_full = false;
    first.set(DEFAULT_SERVER, json!({"free_space": 7})).await;
    let second = storage.node(|builder| builder).await;
    assert_eq!(second.get(DEFAULT_SERVER)["free_space"], 7);
}
