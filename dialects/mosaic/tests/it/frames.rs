use std::time::Duration;

use isogloss_core::http::StatusCode;
use isogloss_core::{Event, Json, Principal, async_trait};
use isogloss_mosaic::wire::Focus;
use isogloss_mosaic::{ApiError, FocusObserver};
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn sends_the_described_and_configured_topics_of_its_tenant() {
    let site = Site::new().await;
    let (mut alice, mut bob) = (site.connect(&[ALICE]).await, site.connect(&[BOB]).await);
    let exact = r#"{"z":123456789012345678901234567890,"a":1}"#;
    let events = [
        Event::new("update:available").with_data(Json::parse(exact).unwrap()),
        event("unconfigured", json!(1)),
        event("news", json!(2)).with_tenant("another"),
        Event::new("torrents:tick"),
        event("stats:tick", json!({})).with_audience(["1"]),
        Event::new("log:\"x"),
    ];
    site.hub.publish(events).await.unwrap();
    let update = format!(r#"{{"type":"update:available","payload":{exact}}}"#);
    assert_eq!([alice.text().await, bob.text().await], [&*update, &*update]);
    let log = frame("log:\"x", json!(null));
    assert_eq!(
        pending(&mut alice).await,
        [frame("stats:tick", json!({})), log.clone()]
    );
    assert_eq!(pending(&mut bob).await, [log]);
}

#[tokio::test]
async fn a_new_socket_gets_its_users_latest_snapshot() {
    let site = Site::new().await;
    let list = |n| event("torrents:tick", json!([n]));
    let greeting = async |user| {
        let frames = pending(&mut site.connect(&[user]).await).await;
        json!(
            frames
                .iter()
                .map(|frame| &frame["payload"])
                .collect::<Vec<_>>()
        )
    };
    site.hub
        .publish([list(0).with_tenant("another"), list(1).with_audience(["1"])])
        .await
        .unwrap();
    assert_eq!(
        [greeting(ALICE).await, greeting(BOB).await],
        [json!([[1]]), json!([])]
    );

    let stats = event("stats:tick", json!({}));
    let unkept = [
        event("update:available", json!({})),
        event("news", json!(0)),
    ];
    site.hub
        .publish([
            list(2).with_audience(["2"]),
            list(3),
            stats,
            list(4).with_audience(["2"]),
        ])
        .await
        .unwrap();
    site.hub.publish(unkept).await.unwrap();
    assert_eq!(
        [greeting(ALICE).await, greeting(BOB).await],
        [json!([[3], {}]), json!([[4], {}])]
    );
}

#[tokio::test]
async fn an_inspector_tick_follows_each_users_focus_and_tabs() {
    let site = Site::new().await;
    site.focus(
        ALICE,
        json!({"id": "aa", "tabs": ["overview", "files", "trackers"]}),
    )
    .await;
    site.focus(BOB, json!({"id": "aa", "tabs": ["peers"]}))
        .await;
    let (mut alice, mut bob) = (site.connect(&[ALICE]).await, site.connect(&[BOB]).await);
    let tick = |id| {
        event(
            "inspector:tick",
            json!({"files": [1], "peers_list": [2], "trackers": null}),
        )
        .with_id(id)
    };
    let news = |n| event("news", json!(n));

    site.hub
        .publish([news(1), tick("bb"), tick("aa"), news(2)])
        .await
        .unwrap();
    let between = |detail| {
        [
            frame("news", json!(1)),
            frame("inspector:tick", detail),
            frame("news", json!(2)),
        ]
    };
    assert_eq!(
        pending(&mut alice).await,
        between(json!({"id": "aa", "files": [1], "trackers": []}))
    );
    assert_eq!(
        pending(&mut bob).await,
        between(json!({"id": "aa", "peers_list": [2]}))
    );

    site.focus(BOB, json!({"id": "bb"})).await;
    let named_in_data = event("inspector:tick", json!({"id": "bb", "files": []}));
    let unusable = [
        event("inspector:tick", json!({})),
        event("inspector:tick", json!([])).with_id("aa"),
    ];
    site.hub
        .publish([tick("aa").with_audience(["2"]), named_in_data])
        .await
        .unwrap();
    site.hub.publish(unusable).await.unwrap();
    assert_eq!(
        pending(&mut bob).await,
        [frame("inspector:tick", json!({"id": "bb"}))]
    );

    site.post("/api/inspector/clear", &[ALICE], "").await;
    site.focus(BOB, json!({"id": ""})).await;
    site.hub.publish([tick("aa"), tick("bb")]).await.unwrap();
    assert!(pending(&mut alice).await.is_empty() && pending(&mut bob).await.is_empty());
}

#[tokio::test]
async fn an_observer_may_refuse_a_focus() {
    struct OnlyAa;

    #[async_trait]
    impl FocusObserver for OnlyAa {
        async fn focus(&self, _: &Principal, focus: Option<&Focus>) -> Result<(), ApiError> {
            let allowed = focus.filter(|focus| focus.id == "aa").map(drop);
            allowed.ok_or(ApiError::new(StatusCode::CONFLICT, "not that one"))
        }
    }

    let site = Site::with(|builder| builder.focus_observer(OnlyAa)).await;
    let mut alice = site.connect(&[ALICE]).await;
    site.focus(ALICE, json!({"id": "aa"})).await;
    let refused = site
        .post("/api/inspector/focus", &[ALICE], json!({"id": "bb"}))
        .await;
    assert_eq!(refused.error(), (409, "not that one"));
    let ticks = ["aa", "bb"].map(|id| event("inspector:tick", json!({"id": id})));
    site.hub.publish(ticks).await.unwrap();
    assert_eq!(
        pending(&mut alice).await,
        [frame("inspector:tick", json!({"id": "aa"}))]
    );
}

#[tokio::test(start_paused = true)]
async fn a_stalled_reader_is_held_64_frames_and_resumes_with_the_current_snapshot() {
    let site = Site::new().await;
    let mut stalled = site.connect(&[ALICE]).await;
    site.hub
        .publish([event("news", json!("x".repeat(100_000)))])
        .await
        .unwrap();
    for n in 0..500 {
        let events = [event("torrents:tick", json!([n])), event("news", json!(n))];
        site.hub.publish(events).await.unwrap();
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let held = pending(&mut stalled).await.split_off(1);
    assert!(held.len() <= 64 && is_open(&stalled), "{}", held.len());
    let lists: Vec<_> = held
        .iter()
        .filter(|frame| frame["type"] == "torrents:tick")
        .collect();
    assert_eq!(lists, [&frame("torrents:tick", json!([499]))]);
    assert_eq!(held.last(), Some(&frame("news", json!(499))));
}

#[tokio::test]
async fn a_torrent_list_is_sent_newest_first_with_its_rows_as_published() {
    let site = Site::new().await;
    let mut early = site.connect(&[ALICE]).await;
    let [a, b, c, d] = [
        r#"{"id":"z", "added_at":9007199254740993,"n":1.50}"#,
        r#"{"added_at":9007199254740992,"id":"y"}"#,
        r#"{"id":"\u0061","added_at":9.0}"#,
        r#"{"id":"b","added_at":9}"#,
    ];
    let unchanged = |list: String| (list.clone(), list);
    for (published, sent) in [
        (format!("[{d}, {b},{c},{a}]"), format!("[{a},{b},{c},{d}]")),
        unchanged(format!("[ {a}, {d} ]")),
        unchanged(format!(r#"[{d},{a},{{"id":"c"}}]"#)),
        unchanged(format!(r#"[{d},[10,"c"]]"#)),
        unchanged(format!(r#"{{"rows":[{d},{a}]}}"#)),
    ] {
        let tick = Event::new("torrents:tick").with_data(Json::parse(&published).unwrap());
        site.hub.publish([tick]).await.unwrap();
        let expected = format!(r#"{{"type":"torrents:tick","payload":{sent}}}"#);
        assert_eq!(early.text().await, expected);
        assert_eq!(site.connect(&[BOB]).await.text().await, expected);
    }
}
