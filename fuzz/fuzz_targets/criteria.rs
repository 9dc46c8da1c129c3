//! Synapse's criteria. The lines are criteria in JSON, a torrent's name, and a `like` pattern,
//! which must match as a naive matcher says.

#![no_main]

use isogloss_core::{Hub, testing::TestServer};
use isogloss_synapse::Synapse;
use isogloss_synapse::wire::{File, Peer, Resource, Torrent, Tracker};
use serde_json::{Value, json};

libfuzzer_sys::fuzz_target!(|input: &str| isogloss_fuzz::run(filter(input)));

async fn filter(input: &str) {
    let mut lines = input.splitn(3, '\n');
    let [criteria, name, pattern] = [(); 3].map(|()| lines.next().unwrap_or_default());

    let hub = Hub::new();
    let synapse = Synapse::builder(&hub)
        .resources_in_memory()
        .build()
        .await
        .unwrap();
    let mut torrent = Torrent::new("T");
    torrent.name = Some(name.into());
    torrent.user_data = json!({"tags": ["a", 1, null], "a/b": {"n": -1.5, "big": u64::MAX}});
    let resources: [Resource; 4] = [
        torrent.into(),
        File::new("F", "T", "dir/file").into(),
        Peer::new("P", "T", "127.0.0.1:1").into(),
        Tracker::new("K", "T", "http://localhost/announce").into(),
    ];
    synapse.resources().put(resources).await.unwrap();
    let mut client = TestServer::new(&hub, synapse).connect("/").await.unwrap();
    let _version = client.text().await;

    let like = json!([{"field": "name", "op": "like", "value": pattern}]);
    client
        .send(json!({"type": "FILTER_SUBSCRIBE", "serial": 0, "criteria": like}).to_string())
        .await;
    let reply: Value = client.json().await;
    if reply["type"] == "RESOURCES_EXTANT" {
        assert_eq!(reply["ids"] == json!(["T"]), is_like(name, pattern));
    } else {
        assert!(pattern.len() > 1024, "{reply}");
    }

    for (serial, kind) in (1..).zip(["torrent", "file", "peer", "tracker", "server"]) {
        let head = format!(r#""type":"FILTER_SUBSCRIBE","serial":{serial},"kind":"{kind}""#);
        client
            .send(format!(r#"{{{head},"criteria":{criteria}}}"#))
            .await;
    }
    for message in client.pending().await {
        isogloss_fuzz::assert_json(message.as_text().unwrap());
    }
}

/// Tracks every place in `text` that the pattern so far can end at. It may start at any.
fn is_like(text: &str, pattern: &str) -> bool {
    let text: Vec<char> = text.chars().collect();
    let mut ends: Vec<usize> = (0..=text.len()).collect();
    for wanted in pattern.chars() {
        let Some(&first) = ends.first() else { break };
        let takes = |at: &usize| {
            text.get(*at)
                .is_some_and(|&got| wanted == '_' || wanted == got)
        };
        ends = match wanted {
            '%' => (first..=text.len()).collect(),
            _ => ends.into_iter().filter(takes).map(|at| at + 1).collect(),
        };
    }
    !ends.is_empty()
}
