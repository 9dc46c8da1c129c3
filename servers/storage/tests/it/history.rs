//! The journal, on real files.

use std::fs;
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use isogloss_core::history::{Keep, Position};
use isogloss_core::http::{Handshake, Refusal};
use isogloss_core::storage::StorageError;
use isogloss_core::testing::TestServer;
use isogloss_core::*;
use isogloss_storage::{DiskJournal, DiskStorage};

/// Keeps the last 50 events of each topic, in a log of its name.
struct Keeper;

#[async_trait]
impl Dialect for Keeper {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new("keeper").keeps_history()
    }

    async fn accept(&self, _: &mut Handshake, _: &Peer) -> Result<Box<dyn Session>, Refusal> {
        Err(AuthError::Invalid.into())
    }

    fn keep(&self, event: &Event, add: &mut dyn FnMut(Keep)) {
        add(Keep::new(event.topic(), 50));
    }
}

struct Node(Hub, #[expect(dead_code)] TestServer);

impl Node {
    async fn open(path: &Path) -> Result<Self, StorageError> {
        let journal = DiskJournal::new(&DiskStorage::open(path).unwrap());
        let hub = Hub::builder().journal(journal).build().await?;
        let server = TestServer::new(&hub, Keeper);
        Ok(Self(hub, server))
    }

    /// One commit for each event, whose id is its number.
    async fn publish(&self, topic: &str, numbers: Range<u64>, padding: usize) {
        for n in numbers {
            let event = Event::new(topic).with_id(n.to_string());
            let event = event.with_bytes(vec![n as u8; padding]);
            self.0.publish([event]).await.unwrap();
        }
    }

    async fn read(&self, log: &str) -> (Position, Vec<Event>) {
        let page = self
            .0
            .log("default", log)
            .after(0, usize::MAX)
            .await
            .unwrap();
        (page.head(), page.events().to_vec())
    }
}

fn files(data: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let paths = fs::read_dir(data.join("history"))
        .unwrap()
        .map(|it| it.unwrap().path());
    let mut files: Vec<_> = paths
        .map(|it| (it.clone(), fs::read(it).unwrap()))
        .collect();
    files.sort();
    files
}

#[tokio::test]
async fn logs_outlive_restarts_and_compactions_in_bounded_room() {
    let dir = tempfile::tempdir().unwrap();
    let unwritten = Node::open(dir.path()).await.unwrap().read("quiet").await.0;
    let node = Node::open(dir.path()).await.unwrap();
    node.publish("quiet", 0..1, 0).await;
    node.publish("cleared", 0..3, 0).await;
    node.0.log("default", "cleared").clear().await.unwrap();
    for _ in 0..6 {
        let events = (0..200).map(|_| Event::new("busy").with_bytes(vec![7; 16_000]));
        node.0.publish(events).await.unwrap();
    }
    let all = async |node: Node| {
        [
            node.read("quiet").await,
            node.read("cleared").await,
            node.read("busy").await,
        ]
    };
    let before = all(node).await;
    assert_eq!(before[0].0, Position::new(unwritten.epoch(), 1));
    assert_eq!(before.each_ref().map(|it| it.1.len()), [1, 0, 50]);
    assert!(all(Node::open(dir.path()).await.unwrap()).await == before);
    assert!(!dir.path().join("history/1.journal").exists());
}

#[tokio::test]
async fn a_write_that_was_cut_short_is_dropped_and_written_over() {
    let dir = tempfile::tempdir().unwrap();
    let journal = dir.path().join("history/1.journal");
    Node::open(dir.path())
        .await
        .unwrap()
        .publish("a", 0..1, 0)
        .await;
    let first = fs::read(&journal).unwrap().len();
    Node::open(dir.path())
        .await
        .unwrap()
        .publish("a", 1..2, 500)
        .await;
    let whole = fs::read(&journal).unwrap();
    let zeroed = |from: usize| [&whole[..from], &vec![0; whole.len() - from]].concat();
    let cut = [0, 5, 25, first + 3, first + 20, whole.len() - 1].map(|len| whole[..len].to_vec());
    for remains in cut.into_iter().chain([zeroed(first), zeroed(first + 99)]) {
        let kept = u64::from(remains.len() >= first);
        fs::write(&journal, remains).unwrap();
        Node::open(dir.path())
            .await
            .unwrap()
            .publish("a", 9..10, 0)
            .await;
        let (head, events) = Node::open(dir.path()).await.unwrap().read("a").await;
        assert_eq!(
            (head.offset(), events[kept as usize].id()),
            (kept + 1, Some("9"))
        );
    }
}

#[tokio::test]
async fn damage_and_newer_formats_are_named_and_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    Node::open(dir.path())
        .await
        .unwrap()
        .publish("a", 0..2, 0)
        .await;
    let (damage, newer) = ("to start with an empty history", "has format version 3");
    for (path, sound) in files(dir.path()) {
        for (at, problem) in [(0, damage), (16, newer), (21, damage), (50, damage)] {
            let mut changed = sound.clone();
            changed[at] ^= 2;
            fs::write(&path, changed).unwrap();
            let before = files(dir.path());
            let error = Node::open(dir.path()).await.err().unwrap().to_string();
            assert!(
                error.contains(problem) && error.contains(path.to_str().unwrap()),
                "{error}"
            );
            assert_eq!(files(dir.path()), before);
        }
        fs::write(path, sound).unwrap();
    }
    fs::remove_file(dir.path().join("history/1.snapshot")).unwrap();
    assert!(Node::open(dir.path()).await.is_err());
}

#[tokio::test]
async fn a_history_that_was_set_aside_is_not_resumed() {
    let dir = tempfile::tempdir().unwrap();
    for _ in 0..2 {
        let before = Node::open(dir.path()).await.unwrap().read("a").await.0;
        let storage = DiskStorage::open(&dir).unwrap();
        assert!(DiskJournal::set_aside(&storage).unwrap());
        assert!(!DiskJournal::set_aside(&storage).unwrap());
        drop(storage);
        assert_ne!(
            Node::open(dir.path()).await.unwrap().read("a").await.0,
            before
        );
    }
}

/// The test runs a copy of itself, which publishes and reports until it is killed.
#[tokio::test]
async fn what_was_acknowledged_survives_a_kill() {
    const DIRECTORY: &str = "KILLED_IN";
    if let Some(path) = std::env::var_os(DIRECTORY) {
        let node = Node::open(path.as_ref()).await.unwrap();
        let first = node.read("a").await.0.offset() + 1;
        for n in first..first + 10_000 {
            node.publish("a", n..n + 1, 100_000).await;
            println!("\nacknowledged {n}");
        }
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    // A snapshot is begun after 42 events.
    for count in [3, 39, 1, 60] {
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["what_was_acknowledged_survives_a_kill", "--nocapture"])
            .env(DIRECTORY, dir.path())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut numbers =
            lines.filter_map(|it| it.ok()?.strip_prefix("acknowledged ")?.parse().ok());
        let seen: u64 = numbers.nth(count - 1).unwrap();
        child.kill().unwrap();
        child.wait().unwrap();

        let (head, events) = Node::open(dir.path()).await.unwrap().read("a").await;
        assert!(head.offset() >= numbers.last().unwrap_or(seen));
        assert_eq!(events.len() as u64, head.offset().min(50));
        for event in events {
            let offset = event.position_in("a").unwrap().offset();
            assert_eq!(event.id(), Some(&*offset.to_string()));
            assert!(event.bytes()[..] == vec![offset as u8; 100_000]);
        }
    }
}
