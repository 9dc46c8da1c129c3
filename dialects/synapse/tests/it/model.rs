//! After any run of changes and stalls, a client's view equals the table.

use std::collections::{BTreeMap, BTreeSet};

use isogloss_core::testing::{TestClient, TestServer};
use isogloss_core::{Hub, Op};
use isogloss_synapse::{Resources, Synapse};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::*;

#[derive(Debug, Clone)]
enum Step {
    Publish(Vec<(Edit, u8, u8)>),
    /// Fills the clients' sockets, so that they stall until they next read.
    Flood,
    Search(usize, usize),
    Read(usize),
}

#[derive(Debug, Clone, Copy)]
enum Edit {
    Create,
    Delete,
    Set(&'static str),
    CreateFile,
    DeleteFile,
    SetFile,
}

const FIELDS: &[&str] = &[
    "priority",
    "rate_up",
    "peers",
    "throttle_up",
    "trackers",
    "user_data",
];

/// Behaves as receptor does: subscribes to what is announced, and merges what it is sent.
struct Viewer {
    client: TestClient,
    search: usize,
    listed: BTreeSet<String>,
    view: BTreeMap<String, Value>,
}

fn step() -> impl Strategy<Value = Step> {
    let edit = prop_oneof![
        3 => Just(Edit::Create),
        1 => Just(Edit::Delete),
        8 => prop::sample::select(FIELDS).prop_map(Edit::Set),
        2 => Just(Edit::CreateFile),
        1 => Just(Edit::DeleteFile),
        2 => Just(Edit::SetFile),
    ];
    prop_oneof![
        10 => prop::collection::vec((edit, 0..4_u8, 0..6_u8), 1..6).prop_map(Step::Publish),
        1 => Just(Step::Flood),
        1 => (0..2_usize, 0..4_usize).prop_map(|(viewer, search)| Step::Search(viewer, search)),
        3 => (0..2_usize).prop_map(Step::Read),
    ]
}

fn to_event((edit, which, value): (Edit, u8, u8)) -> isogloss_core::Event {
    let (id, file_id) = (format!("T{which}"), format!("F{value}"));
    match edit {
        Edit::Create => event(Op::Create, "torrent", &id, torrent(&id, &value.to_string())),
        Edit::Delete => event(Op::Delete, "torrent", &id, ()),
        Edit::Set(field) => event(Op::Update, "torrent", &id, json!({field: value})),
        Edit::CreateFile => event(Op::Create, "file", &file_id, File::new(&file_id, id, "f")),
        Edit::DeleteFile => event(Op::Delete, "file", &file_id, ()),
        Edit::SetFile => event(Op::Update, "file", &file_id, json!({"priority": which})),
    }
}

impl Viewer {
    async fn search(&mut self, search: usize) {
        let criteria = match search {
            0 => json!([]),
            1 => json!([test("priority", ">=", json!(3))]),
            2 => json!([test("file/priority", "==", json!(3))]),
            _ => json!([test("user_data", "in", json!([null, 1, 2]))]),
        };
        self.search = search;
        self.send(json!({"type": "FILTER_SUBSCRIBE", "serial": 0, "criteria": criteria}))
            .await;
    }

    fn expected(&self, table: &Resources) -> BTreeMap<String, Value> {
        let get = |id: &String| plain_json(&table.get(id));
        let matches = |(id, torrent): &(String, Value)| match self.search {
            0 => true,
            1 => torrent["priority"].as_u64() >= Some(3),
            2 => table
                .children(id)
                .iter()
                .any(|file| get(file)["priority"] == 3),
            _ => matches!(torrent["user_data"].as_u64(), None | Some(1 | 2)),
        };
        let torrents = table.ids(Kind::Torrent).into_iter();
        let all = torrents.map(|id| (id.clone(), without_modified(get(&id))));
        all.filter(matches).collect()
    }

    async fn send(&mut self, message: Value) {
        self.client.send(message.to_string()).await;
    }

    /// Reads until the server has no more to say. Under a paused clock, the time-out tells that.
    async fn read(&mut self) {
        let quiet = std::time::Duration::from_millis(1);
        while let Ok(text) = tokio::time::timeout(quiet, self.client.text()).await {
            if text.len() < FLOOD_BYTES {
                self.take(checked(&text)).await;
            }
        }
    }

    async fn take(&mut self, frame: Value) {
        let ids = || {
            frame["ids"]
                .as_array()
                .unwrap()
                .iter()
                .map(|id| id.as_str().unwrap())
        };
        match frame["type"].as_str().unwrap() {
            "RESOURCES_EXTANT" => {
                assert!(
                    ids().all(|id| self.listed.insert(id.into())),
                    "repeated: {frame}"
                );
                self.send(json!({"type": "SUBSCRIBE", "serial": 1, "ids": frame["ids"]}))
                    .await;
            }
            "RESOURCES_REMOVED" => {
                assert!(
                    ids().all(|id| self.listed.remove(id)),
                    "never announced: {frame}"
                );
                self.send(json!({"type": "UNSUBSCRIBE", "serial": 1, "ids": frame["ids"]}))
                    .await;
            }
            "UPDATE_RESOURCES" => {
                for entry in frame["resources"].as_array().unwrap() {
                    let id = entry["id"].as_str().unwrap();
                    assert!(entry.get("created").is_some() || self.view.contains_key(id));
                    let known = self.view.entry(id.into()).or_insert(json!({}));
                    known
                        .as_object_mut()
                        .unwrap()
                        .extend(entry.as_object().unwrap().clone());
                }
            }
            other => assert!(
                matches!(other, "RPC_VERSION" | "UNKNOWN_RESOURCE"),
                "{frame}"
            ),
        }
    }
}

fn without_modified(mut torrent: Value) -> Value {
    torrent["modified"].take();
    torrent
}

/// Longer than any real frame here. Five times this fills the pipe, and the outbox past ready.
const FLOOD_BYTES: usize = 70_000;

async fn serve() -> (Hub, Resources, TestServer) {
    let hub = Hub::new();
    let synapse = Synapse::builder(&hub).build().await.unwrap();
    let table = synapse.resources().clone();
    let server = TestServer::new(&hub, synapse);
    (hub, table, server)
}

/// Queues enough that the connection is not ready for pushes until its client reads.
fn stall(client: &TestClient) {
    if client.peer().queued_bytes() < FLOOD_BYTES {
        client.peer().send(" ".repeat(5 * FLOOD_BYTES));
    }
}

async fn run(steps: Vec<Step>) {
    let (hub, table, server) = serve().await;
    let mut viewers = Vec::new();
    for search in 0..2 {
        let client = server.connect("/").await.unwrap();
        let mut viewer = Viewer {
            client,
            search,
            listed: BTreeSet::new(),
            view: BTreeMap::new(),
        };
        viewer.search(search).await;
        viewers.push(viewer);
    }
    for step in steps.into_iter().chain([Step::Read(0), Step::Read(1)]) {
        match step {
            Step::Publish(edits) => hub.publish(edits.into_iter().map(to_event)).await.unwrap(),
            Step::Flood => viewers.iter().for_each(|viewer| stall(&viewer.client)),
            Step::Search(viewer, search) => viewers[viewer].search(search).await,
            Step::Read(viewer) => {
                let viewer = &mut viewers[viewer];
                viewer.read().await;
                let seen = viewer
                    .listed
                    .iter()
                    .map(|id| (id.clone(), without_modified(viewer.view[id].clone())));
                assert_eq!(seen.collect::<BTreeMap<_, _>>(), viewer.expected(&table));
            }
        }
        tokio::task::yield_now().await;
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_clients_view_equals_the_table(steps in prop::collection::vec(step(), 10..60)) {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(run(steps));
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_client_gets_the_latest_values_and_every_notice() {
    let (_hub, table, server) = serve().await;
    table.put([Torrent::new("T")]).await.unwrap();
    let mut client = server.connect("/").await.unwrap();
    client
        .send(r#"{"type":"SUBSCRIBE","serial":0,"ids":["T"]}"#)
        .await;
    client
        .send(r#"{"type":"FILTER_SUBSCRIBE","serial":1}"#)
        .await;
    assert_eq!(client.pending().await.len(), 3);
    stall(&client);
    for round in 1..=200 {
        table.update("T", json!({"peers": round})).await.unwrap();
        table.put([Torrent::new("U")]).await.unwrap();
        table.remove(["U"]).await.unwrap();
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
    assert!(client.text().await.trim().is_empty());
    for _ in 0..200 {
        assert_eq!(checked(&client.text().await), extant(1, &["U"]));
        assert_eq!(checked(&client.text().await), removed(1, &["U"]));
    }
    let latest = json!([{"id": "T", "type": "torrent", "peers": 200, "availability": 0.0}]);
    assert_eq!(checked(&client.text().await), push(latest));
    assert!(client.pending().await.is_empty());
}
