//! The control API, beside publishing.

use serde_json::{Value, json};

use crate::streams::{COZY, TOPIC};
use crate::support::{API_KEY, Gateway, Home, request, until};

#[tokio::test]
async fn every_described_route_needs_the_key_unless_it_says_otherwise() {
    let gateway = Gateway::start("[freesdn.agents]").await;
    let described = gateway
        .request("GET", "/_isogloss/openapi.json", &[], "")
        .await
        .json();
    let mut open = Vec::new();
    for (path, operations) in described["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let is_open = operation["security"] == json!([]);
            for headers in [&[][..], &[("authorization", "Bearer wrong")]] {
                let reply = gateway
                    .request(&method.to_uppercase(), path, headers, "")
                    .await;
                assert_eq!(reply.status, if is_open { 200 } else { 401 }, "{path}");
            }
            open.extend(is_open.then_some(path));
        }
    }
    assert_eq!(open, ["/_isogloss/health", "/_isogloss/ready"]);
}

#[tokio::test]
async fn a_revocation_spares_later_tokens_and_survives_a_crash() {
    let mut gateway = Gateway::start(COZY).await;
    let old = gateway.token_for("alice").await;
    let (mut alice, mut bob) = (
        gateway.subscribe(&old).await.unwrap(),
        gateway.subscriber("bob").await,
    );

    let reply = gateway
        .post(
            "revoke",
            json!({ "tenant": gateway.tenant(), "user": "alice" }),
        )
        .await;
    let new = gateway.token_for("alice").await;
    assert_eq!(reply.status, 200);
    assert_eq!(alice.closed().await, 1008);
    gateway.reaches(&mut bob).await;

    gateway.crash_and_restart().await;
    assert_eq!(gateway.subscribe(&old).await.err(), Some(1008));
    gateway
        .reaches(&mut gateway.subscribe(&new).await.unwrap())
        .await;

    for bad in [
        json!({}),
        json!({ "user": "" }),
        json!({ "user": "a", "tennant": "b" }),
        json!(["a", "b"]),
    ] {
        assert_eq!(gateway.post("revoke", bad).await.status, 400);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_write_that_the_disk_refuses_is_not_acknowledged_and_later_ones_succeed() {
    let home = Home::new(COZY);
    let mut gateway = home.start_after("trap '' XFSZ").await;
    let tokens = [
        gateway.token_for("before").await,
        gateway.token_for("after").await,
    ];
    let revoke_with_room = async |user: &str, bytes: u64| {
        let (pid, limits) = (gateway.pid() as i32, Some((bytes, rlimit::INFINITY)));
        rlimit::prlimit(pid, rlimit::Resource::FSIZE, limits, None).unwrap();
        gateway
            .post(
                "revoke",
                json!({ "tenant": gateway.tenant(), "user": user }),
            )
            .await
            .status
    };
    assert_eq!(revoke_with_room("before", rlimit::INFINITY).await, 200);
    assert_eq!(revoke_with_room("after", 0).await, 503);
    assert_eq!(revoke_with_room("after", 0).await, 503);
    assert_eq!(revoke_with_room("after", rlimit::INFINITY).await, 200);
    gateway.crash_and_restart().await;
    for token in tokens {
        assert_eq!(gateway.subscribe(&token).await.err(), Some(1008));
    }
}

#[tokio::test]
async fn a_users_connections_are_listed_and_disconnected() {
    let gateway = Gateway::start(COZY).await;
    let (mut first, mut second) = (
        gateway.subscriber("a b").await,
        gateway.subscriber("a b").await,
    );
    let mut other = gateway.subscriber("other").await;
    let tenant = gateway.tenant();
    let list = async || {
        gateway
            .get(&format!("connections?tenant={tenant}&user=a%20b"))
            .await
            .json()["connections"]
            .clone()
    };
    let listed = list().await;
    assert_eq!(listed.as_array().unwrap().len(), 2);
    assert_eq!(
        (&listed[0]["address"], &listed[0]["subscriptions"]),
        (&json!("127.0.0.1"), &json!(1))
    );

    for (id, socket) in [(&listed[0]["id"], &mut first), (&Value::Null, &mut second)] {
        let reply = gateway
            .post(
                "disconnect",
                json!({ "tenant": tenant, "user": "a b", "id": id }),
            )
            .await;
        assert_eq!(reply.json()["disconnected"], 1);
        assert_eq!(socket.closed().await, 1000);
    }
    assert_eq!(list().await, json!([]));
    gateway.reaches(&mut other).await;
    assert_eq!(gateway.get("connections").await.status, 400);
}

#[tokio::test]
async fn metrics_and_stats_count_what_happened() {
    // Never called: no dialect asks for it.
    let gateway = Gateway::start(&format!("{COZY}[callback]\nurl = \"http://127.0.0.1:1\"")).await;
    gateway.printed("nothing uses [callback]").await;
    let mut socket = gateway.subscriber("alice").await;
    gateway.reaches(&mut socket).await;
    gateway.reaches(&mut socket).await;
    assert!(gateway.subscribe("forged").await.is_err());

    gateway.wait_for_stat("cozy", "connections", 1).await;
    let metrics = gateway.get("metrics").await.text();
    for line in [
        "isogloss_ready 1",
        "isogloss_events_total 2",
        r#"isogloss_connections{dialect="cozy"} 1"#,
        r#"isogloss_subscriptions{dialect="cozy"} 1"#,
        r#"isogloss_deliveries_total{dialect="cozy"} 2"#,
        r#"isogloss_auth_failures_total{dialect="cozy"} 1"#,
        r#"isogloss_closes_total{dialect="cozy",reason="unauthorized"} 1"#,
        r#"isogloss_publish_latency_seconds_bucket{dialect="cozy",le="+Inf"} 2"#,
    ] {
        assert!(
            metrics.lines().any(|it| it == line),
            "no {line} in\n{metrics}"
        );
    }
    assert!(!metrics.contains(TOPIC) && !metrics.contains("alice") && !metrics.contains("127.0"));
    let page = include_str!("../../../../book/src/operating.md");
    for name in metrics
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    {
        assert!(
            page.contains(&format!("| `{name}` |")),
            "the book lacks {name}"
        );
    }

    let stats = gateway.get("stats").await.json();
    assert_eq!(stats["busiest_topics"][0]["topic"], TOPIC);
    assert_eq!(stats["dialects"]["cozy"]["deliveries"], 2);
    let schemas = &gateway.get("openapi.json").await.json()["components"]["schemas"];
    let keys = |object: &Value| {
        object
            .as_object()
            .unwrap()
            .keys()
            .cloned()
            .collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(keys(&stats), keys(&schemas["Stats"]["properties"]));
    assert_eq!(
        keys(&stats["dialects"]["cozy"]),
        keys(&schemas["DialectStats"]["properties"])
    );
}

#[tokio::test]
async fn every_byte_counts_as_queued_and_then_as_sent() {
    let limits = "[limits]\noutbox = '256MiB'\nping_interval = '1h'";
    let gateway = Gateway::start(&format!(
        "[mosaic]\napi_key = 'key'\ntopics = ['news']\n{limits}"
    ))
    .await;
    let mut socket = gateway
        .connect("/api/ws", &[("authorization", "Bearer key")])
        .await
        .unwrap();
    let figures = async || {
        let stats = gateway.get("stats").await.json();
        ["queued_bytes", "sent_bytes"]
            .map(|name| stats["dialects"]["mosaic"][name].as_u64().unwrap())
    };
    let fill = "x".repeat(500_000);
    // With the header of a frame of this size.
    let frame = 10 + json!({ "type": "news", "payload": fill }).to_string().len() as u64;
    let mut count = 0;
    while figures().await[0] < 4 * frame {
        gateway
            .publish(json!({ "topic": "news", "data": fill }))
            .await;
        count += 1;
    }
    let total = count * frame;
    // A frame that is partly written may count as both, or as neither.
    until(async || figures().await.iter().sum::<u64>().abs_diff(total) <= frame).await;

    for _ in 0..count {
        socket.text().await;
    }
    until(async || figures().await == [0, total]).await;
    let metrics = gateway.get("metrics").await.text();
    for (name, value) in [("queued_bytes", 0), ("sent_bytes_total", total)] {
        let line = format!("isogloss_{name}{{dialect=\"mosaic\"}} {value}\n");
        assert!(metrics.contains(&line), "no {line} in\n{metrics}");
    }
}

#[tokio::test]
async fn a_stalled_reader_is_shown_and_then_closed_at_the_configured_limit() {
    let gateway = Gateway::start(&format!("{COZY}[limits]\noutbox = \"2MiB\"")).await;
    let _stalled = gateway.subscriber("sloth").await;
    let flood = async || {
        gateway
            .publish(gateway.event(json!({ "fill": "x".repeat(500_000) })))
            .await;
        gateway.get("stats").await.json()
    };
    until(async || flood().await["slowest_clients"][0]["user"] == "sloth").await;
    until(async || flood().await["dialects"]["cozy"]["closes"]["slow"] == 1).await;
    assert!(flood().await["dialects"]["cozy"]["drops"].as_u64() > Some(0));
}

#[tokio::test]
async fn the_control_api_can_have_an_address_of_its_own() {
    let gateway = Gateway::start(&format!("{COZY}[control]\nlisten = \"127.0.0.1:0\"")).await;
    let control = gateway.printed_address("control API listening").await;
    assert_eq!(gateway.post("publish", json!([])).await.status, 404);
    assert_eq!(gateway.get("").await.status, 404);
    assert_eq!(gateway.get("ready").await.status, 200);
    assert_eq!(
        crate::support::connect(control, "/realtime/", &[])
            .await
            .err(),
        Some(404)
    );

    let mut socket = gateway.subscriber("alice").await;
    let (key, event) = (
        format!("Bearer {API_KEY}"),
        gateway.event(json!({ "n": 1 })),
    );
    request(
        control,
        "POST",
        "/_isogloss/publish",
        &[("authorization", &key)],
        event.to_string(),
    )
    .await;
    assert_eq!(socket.json().await["payload"]["doc"]["n"], 1);
}
