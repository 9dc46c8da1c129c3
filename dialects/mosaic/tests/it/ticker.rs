use std::time::Duration;

use isogloss_core::testing::TestClient;
use isogloss_core::{BoxError, Principal, async_trait};
use isogloss_mosaic::TickSource;
use isogloss_mosaic::wire::{Detail, Focus, ServerMessage, Torrent};
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::support::*;

/// Admins see three torrents. For others it has none, or never answers.
struct Library {
    hangs: bool,
}

#[async_trait]
impl TickSource for Library {
    async fn torrents(&self, user: &Principal) -> Result<Vec<Torrent>, BoxError> {
        match user.role() {
            Some("admin") => Ok(serde_json::from_value(json!([
                {"id": "old", "added_at": 1, "peers": 2, "download_rate": 10},
                {"id": "b", "added_at": 2, "paused": true, "completed": true},
                {"id": "a", "added_at": 2, "paused": true, "peers": 1},
            ]))?),
            _ if self.hangs => std::future::pending().await,
            _ => Ok(Vec::new()),
        }
    }

    async fn detail(&self, _: &Principal, focus: &Focus) -> Result<Option<Detail>, BoxError> {
        Ok(serde_json::from_value(
            json!({"id": focus.id, "files": []}),
        )?)
    }
}

async fn next(client: &mut TestClient) -> ServerMessage {
    ServerMessage::decode(&client.text().await)
        .unwrap()
        .unwrap()
}

#[tokio::test(start_paused = true)]
async fn each_user_gets_their_own_ticks_at_once_and_then_each_second() {
    let site = Site::with(|builder| builder.tick_source(Library { hangs: false })).await;
    let (mut alice, mut bob) = (site.connect(&[ALICE]).await, site.connect(&[BOB]).await);
    let start = Instant::now();
    for second in 0..3 {
        let ServerMessage::Torrents(list) = next(&mut alice).await else {
            panic!("not a list")
        };
        assert_eq!(
            list.iter().map(|torrent| &torrent.id).collect::<Vec<_>>(),
            ["a", "b", "old"]
        );
        let stats = json!({"total_torrents": 3, "active_torrents": 1, "seeding_torrents": 1,
            "total_download_rate": 10, "total_upload_rate": 0, "total_peers": 3});
        assert_eq!(alice.json::<Value>().await, frame("stats:tick", stats));
        assert_eq!(bob.text().await, r#"{"type":"torrents:tick","payload":[]}"#);
        assert!(matches!(next(&mut bob).await, ServerMessage::Stats(_)));
        assert_eq!(start.elapsed().as_secs(), second);
    }
    site.focus(ALICE, json!({"id": "a", "tabs": ["peers"]}))
        .await;
    let frames = [
        next(&mut alice).await,
        next(&mut alice).await,
        next(&mut alice).await,
    ];
    let [.., ServerMessage::Inspector(detail)] = frames else {
        panic!("{frames:?}")
    };
    assert_eq!(
        (&*detail.id, detail.files, detail.peers_list),
        ("a", None, Some(vec![]))
    );
}

#[tokio::test(start_paused = true)]
async fn a_source_that_hangs_for_one_user_does_not_slow_another() {
    let site = Site::with(|builder| builder.tick_source(Library { hangs: true })).await;
    let (mut bob, mut alice) = (site.connect(&[BOB]).await, site.connect(&[ALICE]).await);
    tokio::time::sleep(Duration::from_millis(10_500)).await;
    assert!(pending(&mut alice).await.len() >= 20);
    assert!(pending(&mut bob).await.is_empty() && is_open(&bob));
}
