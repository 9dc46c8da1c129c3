//! What clients are told as the application changes the table.

use isogloss_core::{Event, Json, Op};
use isogloss_synapse::WriteError;

use crate::support::*;

#[tokio::test]
async fn a_fetch_reports_unknown_ids_first_and_keeps_the_order() {
    let site = Site::plain().await.with_family().await;
    let mut client = site.client().await;
    let ids = ["K", "nope", "P", "F", "T", "K", DEFAULT_SERVER];
    let frames = client
        .ask(json!({"type": "GET_RESOURCES", "ids": ids}))
        .await;
    let complete = ["K", "P", "F", "T", DEFAULT_SERVER].map(|id| site.get(id));
    let expected = [
        json!({"type": "UNKNOWN_RESOURCE", "serial": 7, "reason": "unknown resource id nope"}),
        json!({"type": "UPDATE_RESOURCES", "serial": 7, "resources": complete}),
    ];
    assert_eq!(frames, expected);
    assert_eq!(client.subscribe(&[]).await, push(json!([])));
    site.set("T", json!({"priority": 1})).await;
    assert!(client.news().await.is_empty());
}

#[tokio::test]
async fn a_change_is_pushed_as_its_whole_group_or_as_the_whole_resource() {
    let site = Site::plain().await.with_family().await;
    let mut client = site.client().await;
    client
        .subscribe(&["T", "F", "P", "K", DEFAULT_SERVER])
        .await;
    client.subscribe(&["T"]).await;
    let server_transfer =
        "rate_up rate_down transferred_up transferred_down ses_transferred_up ses_transferred_down";
    for (id, change, groups) in [
        (
            "T",
            json!({"rate_up": 1}),
            "rate_up rate_down transferred_up transferred_down progress",
        ),
        ("T", json!({"throttle_up": -1}), "throttle_up throttle_down"),
        (
            "T",
            json!({"error": "x", "modified": "2030-01-01T00:00:00Z"}),
            "status error",
        ),
        ("T", json!({"availability": 0.1}), "peers availability"),
        (
            "T",
            json!({"priority": 1, "strategy": "sequential"}),
            "strategy;priority",
        ),
        (
            "T",
            json!({"path": "/x", "piece_field": "gA=="}),
            "path;piece_field",
        ),
        ("T", json!({"user_data": [1]}), "user_data"),
        ("T", json!({"name": "New", "priority": 2}), "*"),
        ("T", json!({"trackers": 2}), "*"),
        (
            "F",
            json!({"priority": 0, "progress": 1}),
            "priority;progress",
        ),
        ("F", json!({"availability": 1}), "*"),
        (
            "P",
            json!({"rate_down": 1, "availability": 1}),
            "rate_up rate_down;availability",
        ),
        ("K", json!({"error": "x"}), "last_report error"),
        (DEFAULT_SERVER, json!({"rate_up": 1}), "rate_up rate_down"),
        (
            DEFAULT_SERVER,
            json!({"rate_up": 2, "transferred_up": 1}),
            server_transfer,
        ),
        (
            DEFAULT_SERVER,
            json!({"throttle_down": 5}),
            "throttle_up throttle_down",
        ),
        (
            DEFAULT_SERVER,
            json!({"download_token": "x"}),
            "download_token",
        ),
    ] {
        site.set(id, change.clone()).await;
        let entries = groups.split(';').map(|group| {
            let mut entry = site.get(id);
            let is_kept = |name: &str| {
                group == "*" || group.split(' ').chain(["id", "type"]).any(|n| n == name)
            };
            entry
                .as_object_mut()
                .unwrap()
                .retain(|name, _| is_kept(name));
            entry
        });
        assert_eq!(client.next().await, push(entries.collect()), "{change}");
    }

    site.table.put(site.table.get("T")).await.unwrap();
    site.set("T", json!({"modified": "2031-01-01T00:00:00Z"}))
        .await;
    assert!(
        client
            .ask(json!({"type": "UNSUBSCRIBE", "ids": ["P", "nope"]}))
            .await
            .is_empty()
    );
    site.set("P", json!({"rate_up": 9})).await;
    assert!(client.news().await.is_empty());
}

#[tokio::test]
async fn a_servers_entry_travels_alone() {
    let site = Site::plain().await.with_family().await;
    let mut client = site.client().await;
    client.subscribe(&["T", DEFAULT_SERVER]).await;
    let events = [
        event(Op::Update, "torrent", "T", json!({"priority": 1})),
        event(
            Op::Update,
            "server",
            DEFAULT_SERVER,
            json!({"rate_up": 1, "free_space": 1}),
        ),
    ];
    site.hub.publish(events).await.unwrap();
    let frames = client.news().await;
    let sizes = frames
        .iter()
        .map(|frame| frame["resources"].as_array().unwrap().len());
    assert_eq!(sizes.collect::<Vec<_>>(), [1, 1, 1]);
}

#[tokio::test]
async fn filters_follow_creation_change_and_removal() {
    let site = Site::plain().await.with_family().await;
    let mut client = site.client().await;
    let paused = json!([test("status", "==", json!("paused"))]);
    let failing = json!([test("tracker/error", "!=", Value::Null)]);
    assert_eq!(client.filter(0, "torrent", paused).await, [extant(0, &[])]);
    assert_eq!(client.filter(1, "torrent", failing).await, [extant(1, &[])]);
    assert_eq!(
        client.filter(2, "file", json!([])).await,
        [extant(2, &["F"])]
    );
    assert_eq!(client.filter(3, "piece", json!([])).await, [extant(3, &[])]);

    site.set("T", json!({"status": "paused"})).await;
    site.set("K", json!({"error": "timed out"})).await;
    site.table.put([File::new("G", "T", "b")]).await.unwrap();
    site.table.remove(["K"]).await.unwrap();
    let expected = [
        extant(0, &["T"]),
        extant(1, &["T"]),
        extant(2, &["G"]),
        removed(1, &["T"]),
    ];
    assert_eq!(client.news().await, expected);

    site.table.remove(["T"]).await.unwrap();
    assert_eq!(
        client.news().await,
        [removed(0, &["T"]), removed(2, &["F", "G"])]
    );
    assert!(site.table.children("T").is_empty() && site.get("P").is_null());

    assert!(
        client
            .ask(json!({"type": "FILTER_UNSUBSCRIBE", "filter_serial": 2}))
            .await
            .is_empty()
    );
    site.table.put([File::new("G", "T", "b")]).await.unwrap();
    assert!(client.news().await.is_empty());
}

#[tokio::test]
async fn a_replaced_filter_sends_the_difference() {
    let site = Site::plain().await;
    site.table
        .put([torrent("A", "x"), torrent("B", "xy"), torrent("C", "y")])
        .await
        .unwrap();
    let mut client = site.client().await;
    let named = |text| json!([test("name", "like", json!(text))]);
    assert_eq!(
        client.filter(0, "torrent", named("x")).await,
        [extant(0, &["A", "B"])]
    );
    assert_eq!(
        client.filter(0, "torrent", named("y")).await,
        [extant(0, &["C"]), removed(0, &["A"])]
    );
    assert!(client.filter(0, "torrent", named("%y")).await.is_empty());
    assert_eq!(
        client.filter(0, "torrent", named("xy")).await,
        [removed(0, &["C"])]
    );

    let refused = client
        .filter(0, "torrent", json!([test("name", ">", json!(1))]))
        .await;
    assert_eq!(refused[0]["type"], "INVALID_REQUEST");
    let expected = [extant(0, &[DEFAULT_SERVER]), removed(0, &["B"])];
    assert_eq!(client.filter(0, "server", json!([])).await, expected);
}

#[tokio::test]
async fn events_in_one_batch_build_on_each_other_and_every_coming_and_going_shows() {
    let site = Site::plain().await.with_family().await;
    let mut client = site.client().await;
    client.filter(0, "torrent", json!([])).await;
    client.subscribe(&["T"]).await;
    let events = [
        event(Op::Create, "torrent", "A", torrent("A", "a")),
        event(Op::Create, "file", "AF", File::new("AF", "A", "a")),
        event(Op::Delete, "torrent", "A", ()),
        event(
            Op::Update,
            "torrent",
            "T",
            json!({"priority": 5, "user_data": 1}),
        ),
        event(Op::Delete, "torrent", "T", ()),
        event(Op::Create, "torrent", "T", torrent("T", "again")),
        event(Op::Update, "torrent", "T", json!({"rate_up": 2.0})),
        event(Op::Notify, "torrent", "T", json!({"rate_up": 3})),
        event(Op::Delete, "torrent", "T", ()).with_tenant("other"),
        event(Op::Delete, "torrents", "T", ()),
    ];
    site.hub.publish(events).await.unwrap();
    let expected = [
        extant(0, &["A"]),
        removed(0, &["A", "T"]),
        extant(0, &["T"]),
    ];
    assert_eq!(client.news().await, expected);
    let now = site.get("T");
    assert_eq!(
        json!([now["priority"], now["rate_up"], now["user_data"]]),
        json!([3, 2, null])
    );
    assert!(site.get("AF").is_null());
    let stats = &site.hub.stats().dialects[0];
    assert_eq!(
        (stats.skips, stats.deliveries, stats.subscriptions),
        (0, 4, 1)
    );
}

#[tokio::test]
async fn what_clients_could_not_parse_is_refused_by_the_fields_name() {
    let site = Site::plain().await.with_family().await;
    let before = ["T", "K"].map(|id| site.get(id));
    let cases = [
        ("T", "colour", json!("red")),
        ("T", "rate_up", json!(1.5)),
        ("T", "rate_up", json!(-1)),
        ("T", "peers", json!(65_536)),
        ("T", "priority", json!(6)),
        ("T", "progress", json!(1e39)),
        ("T", "status", json!("asleep")),
        ("T", "path", Value::Null),
        ("T", "created", json!("yesterday")),
        ("T", "created", json!("-000001-01-01T00:00:00Z")),
        ("T", "tracker_urls", json!([1])),
        ("T", "id", json!("other")),
        ("T", "type", json!("file")),
        ("K", "url", json!("/announce")),
    ];
    for (id, field, value) in &cases {
        let fields = json!({"error": "must not land", *field: value});
        match site.table.update(id, &fields).await {
            Err(WriteError::Invalid(invalid)) => assert_eq!(invalid.field(), *field),
            other => panic!("{fields}: {other:?}"),
        }
        let topic = site.get(id)["type"].as_str().unwrap().to_owned();
        site.hub
            .publish([event(Op::Update, &topic, id, fields)])
            .await
            .unwrap();
    }
    let events = [
        event(
            Op::Create,
            "torrent",
            "A",
            json!({"name": "the rest is missing"}),
        ),
        event(Op::Create, "torrent", "A", [1]),
        event(Op::Update, "torrent", "A", json!({})),
        event(Op::Create, "file", "T", File::new("T", "T", "a")),
        event(Op::Delete, "file", "T", ()),
        event(Op::Delete, "torrent", "T", ()).with_audience(["ann"]),
        event(
            Op::Create,
            "torrent",
            "B",
            torrent("B", "its neighbours cost it nothing"),
        ),
    ];
    site.hub.publish(events).await.unwrap();
    assert_eq!(["T", "K"].map(|id| site.get(id)), before);
    assert_eq!(site.table.ids(Kind::Torrent), ["B", "T"]);
    let stats = &site.hub.stats().dialects[0];
    assert_eq!(stats.skips, cases.len() as u64 + 6);
    assert_eq!(stats.publish_latency.count, cases.len() as u64 + 1);

    let mut bad = torrent("D", "d");
    bad.progress = f32::NAN;
    assert!(site.table.put([torrent("C", "c"), bad]).await.is_err());
    assert!(site.get("C").is_null());
}

#[tokio::test]
async fn there_is_always_one_server() {
    let site = Site::plain().await;
    site.table.put([Server::new("1.0-mine")]).await.unwrap();
    assert_eq!(site.table.ids(Kind::Server), ["1.0-mine"]);
    let data = Json::parse(r#"{"free_space":5,"started":"2026-01-01T02:00:00+02:00"}"#).unwrap();
    let without_id = Event::new("server").with_op(Op::Update).with_data(data);
    site.hub.publish([without_id]).await.unwrap();
    assert_eq!(site.get("1.0-mine")["started"], "2026-01-01T00:00:00Z");
    site.table.remove(["1.0-mine"]).await.unwrap();
    assert_eq!(site.table.ids(Kind::Server), [DEFAULT_SERVER]);
}

#[tokio::test]
async fn a_preview_shows_the_frame_and_changes_nothing() {
    let site = Site::plain().await.with_family().await;
    let preview = |event| {
        let shown = site.hub.preview(&event).remove(0).1;
        shown.map(|message| checked(message.as_text().unwrap()))
    };
    let update = event(Op::Update, "torrent", "T", json!({"priority": 1}));
    assert_eq!(
        preview(update),
        Ok(push(json!([{"id": "T", "type": "torrent", "priority": 1}])))
    );
    let new = torrent("A", "a");
    assert_eq!(
        preview(event(Op::Create, "torrent", "A", &new)),
        Ok(push(json!([as_resource(new)])))
    );
    assert_eq!(
        preview(event(Op::Delete, "torrent", "T", ())),
        Ok(removed(0, &["T"]))
    );
    assert!(preview(event(Op::Create, "torrent", "A", json!({}))).is_err());
    assert_eq!(site.get("T")["priority"], 3);
    assert!(site.get("A").is_null());
}

fn as_resource(torrent: Torrent) -> Value {
    plain_json(&isogloss_synapse::wire::Resource::from(torrent))
}

#[test]
fn ids_are_the_originals() {
    let hash = hex::decode("E6CF1F6782482DB405A8AA0945383802A554B63C")
        .unwrap()
        .try_into()
        .unwrap();
    assert_eq!(
        File::id_for(&hash, "Hello.txt"),
        "A65E446D81D6C361D474C31D7D2E951929966B57"
    );
    assert_eq!(
        Tracker::id_for(&hash, "HTTP://127.0.0.1:9"),
        "8A92104F2A50157D38302900151D892283D2736A"
    );
}
