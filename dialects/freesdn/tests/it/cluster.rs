//! Agents on nodes that share their tables.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::storage::{
    Change, MemoryStorage, Replica, Storage, StorageError, Table, TableSpec,
};
use isogloss_core::{Hub, async_trait};
use isogloss_freesdn::agent::{Command, CommandError};
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::sleep;

use crate::support::*;

const MAX_VALUE_BYTES: usize = 4096;

/// One volatile table, with a limit on values as a broker has.
#[derive(Clone, Default)]
struct Cluster(Arc<Mutex<Content>>);

#[derive(Default)]
struct Content {
    entries: BTreeMap<String, Change>,
    replicas: Vec<Arc<dyn Replica>>,
}

impl Cluster {
    async fn node(&self) -> AgentNode {
        let hub = Hub::builder().storage(self.clone()).build().await.unwrap();
        AgentNode::with(&hub, |agents| agents).await
    }

    /// What the table holds once all nodes are at rest.
    async fn entries(&self) -> Vec<Change> {
        sleep(Duration::from_millis(1)).await;
        self.0.lock().entries.values().cloned().collect()
    }
}

#[async_trait]
impl Storage for Cluster {
    async fn open(
        &self,
        spec: TableSpec,
        replica: Arc<dyn Replica>,
    ) -> Result<Box<dyn Table>, StorageError> {
        if spec.is_durable() {
            return MemoryStorage::default().open(spec, replica).await;
        }
        replica.apply(&self.entries().await);
        self.0.lock().replicas.push(replica);
        Ok(Box::new(self.clone()))
    }
}

#[async_trait]
impl Table for Cluster {
    async fn write(&self, changes: Vec<Change>) -> Result<(), StorageError> {
        if changes
            .iter()
            .filter_map(Change::value)
            .any(|value| value.len() > MAX_VALUE_BYTES)
        {
            return Err(StorageError::failed("too large"));
        }
        let mut content = self.0.lock();
        for change in &changes {
            match change.value() {
                Some(_) => content.entries.insert(change.key().into(), change.clone()),
                None => content.entries.remove(change.key()),
            };
        }
        content
            .replicas
            .iter()
            .for_each(|replica| replica.apply(&changes));
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_node_commands_another_s_agent_once_and_leaves_nothing_behind() {
    let cluster = Cluster::default();
    let mut agent = cluster.node().await.open().await;
    let late = cluster.node().await;
    assert_eq!(late.agents.connected()[0].site_id(), "hq");
    let (result, ()) = tokio::join!(late.agents.command("a1", Command::new("x")), async {
        let command = next(&mut agent).await;
        // A node that has lost its broker for a moment sees all entries again.
        cluster.write(cluster.entries().await).await.unwrap();
        assert!(agent.pending().await.is_empty());
        report(&mut agent, "action_result", &command, json!({"n": 1})).await;
    });
    assert_eq!(result.unwrap().as_str(), r#"{"n":1}"#);

    let (result, ()) = tokio::join!(late.agents.command("a1", Command::new("x")), async {
        let command = next(&mut agent).await;
        report(
            &mut agent,
            "action_result",
            &command,
            json!("x".repeat(MAX_VALUE_BYTES)),
        )
        .await;
    });
    assert!(result.unwrap_err().to_string().contains("too large"));

    let (result, ()) = tokio::join!(late.agents.command("a1", Command::new("x")), async move {
        next(&mut agent).await;
    });
    assert!(matches!(result, Err(CommandError::Disconnected)));
    assert_eq!(cluster.entries().await, []);
}

#[tokio::test(start_paused = true)]
async fn a_new_connection_replaces_the_old_one_and_outlives_its_cleanup() {
    let cluster = Cluster::default();
    let (first, second) = (cluster.node().await, cluster.node().await);
    let (mut old, mut new) = (first.open().await, second.open().await);
    assert_eq!(old.closed().await.code(), 1000);
    assert_eq!(cluster.entries().await.len(), 1);
    let (result, ()) = tokio::join!(first.agents.command("a1", Command::new("x")), async {
        let command = next(&mut new).await;
        report(&mut new, "action_result", &command, json!({})).await;
    });
    assert!(result.is_ok());
}

#[tokio::test(start_paused = true)]
async fn what_a_dead_node_left_expires_and_is_swept() {
    let elsewhere = Cluster::default();
    let _agent = elsewhere.node().await.open().await;
    let (cluster, remains) = (Cluster::default(), elsewhere.entries().await);
    cluster.write(remains.clone()).await.unwrap();
    let node = cluster.node().await;
    assert_eq!(node.agents.connected().len(), 1);
    sleep(Duration::from_secs(200)).await;
    assert!(node.agents.connected().is_empty());
    let _returned = node.open().await;
    let entries = cluster.entries().await;
    assert!(entries.len() == 1 && entries != remains);
}
