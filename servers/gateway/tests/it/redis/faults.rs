//! A Redis that is absent, dies, freezes, floods or is replaced.

use super::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn starts_without_redis_and_outlives_its_death() {
    let port = free_port().await;
    let config = config(&format!("redis://127.0.0.1:{port}"));
    let gateway = Gateway::start(&config).await;
    let strict = Gateway::start(&format!("{config}close_on_gap = true\n[freesdn]")).await;
    let token = strict.run(&["token", "freesdn"]).await;
    let mut bystander = freesdn::subscribe(&strict, &token, "device.*")
        .await
        .unwrap();
    let mut socket = gateway.subscriber("alice").await;
    gateway.printed("waiting for Redis").await;

    for gaps in 0..2 {
        until(async || gateway.metric(GAPS).await + strict.metric(GAPS).await == 2 * gaps).await;
        assert_eq!(gateway.metric(CONNECTED).await, 0);
        assert_eq!(gateway.get("ready").await.status, 200);
        gateway.reaches(&mut socket).await;
        let mut told = strict.subscriber("alice").await;

        let mut redis = Redis::start_at(Home::empty(), port, "").await;
        assert_eq!(told.closed().await, 1013);
        listening(&gateway).await;
        reaches(&mut redis.backend().await, &gateway, &mut socket).await;
        redis.kill().await;
    }
    bystander.send(json!({"type": "ping"})).await;
    assert_eq!(bystander.json().await["type"], "pong");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_frozen_redis_is_noticed_and_a_quiet_one_is_kept() {
    let (frozen, quiet) = tokio::join!(Redis::start(""), Redis::start(""));
    let other = Gateway::start(&config(&quiet.url())).await;
    let gateway = Gateway::start(&config(&frozen.url())).await;
    let mut socket = gateway.subscriber("alice").await;
    tokio::join!(listening(&gateway), listening(&other));

    frozen.signal("STOP").await;
    assert!(gateway.printed("lost Redis").await.contains("no answer"));
    assert_eq!(gateway.metric(CONNECTED).await, 0);
    gateway.reaches(&mut socket).await;
    frozen.signal("CONT").await;
    listening(&gateway).await;
    reaches(&mut frozen.backend().await, &gateway, &mut socket).await;
    assert_eq!(other.metric(GAPS).await, 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn being_dropped_for_a_backlog_or_an_oversized_message_is_a_counted_gap() {
    let redis = Redis::start("client-output-buffer-limit pubsub 8mb 0 0").await;
    let gateway = Gateway::start(&config(&redis.url())).await;
    let mut socket = gateway.subscriber("alice").await;
    listening(&gateway).await;
    let mut backend = redis.backend().await;
    let numbered = |number: usize| {
        let doc = json!({"_id": number.to_string(), "fill": "x".repeat(100_000)});
        format!(
            "{TOPIC},{}",
            json!({"domain": gateway.tenant(), "verb": "CREATED", "doc": doc})
        )
    };

    gateway.signal("STOP").await;
    let mut sent = 0;
    while backend.publish(COZY_CHANNEL, numbered(sent)).await == 1 {
        sent += 1;
    }
    gateway.signal("CONT").await;
    let ((), mut backend) = tokio::join!(
        async {
            for number in 0.. {
                let id = socket.json().await["payload"]["id"].take();
                if id == "last" {
                    return assert!(number < sent);
                }
                assert_eq!(id, number.to_string());
            }
        },
        async {
            until(async || gateway.metric(GAPS).await == 1).await;
            listening(&gateway).await;
            backend
                .publish(COZY_CHANNEL, change(&gateway.tenant(), "last"))
                .await;
            backend
        }
    );

    let unlimited = [
        "CONFIG",
        "SET",
        "client-output-buffer-limit",
        "pubsub 0 0 0",
    ];
    backend.call(&unlimited).await;
    backend.publish(COZY_CHANNEL, vec![b'x'; 33 << 20]).await;
    until(async || gateway.metric(GAPS).await == 2).await;
    gateway.printed("longer than 32 MiB").await;
    listening(&gateway).await;
    reaches(&mut backend, &gateway, &mut socket).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn follows_the_master_that_the_sentinels_name() {
    let login = "requirepass hunter2";
    let (first, second) = tokio::join!(Redis::start(login), Redis::start(login));
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 1", first.port);
    let sentinel = Redis::start(&format!("requirepass hunter+3\n{monitor}")).await;
    let sentinels = format!(
        "127.0.0.1:{},127.0.0.1:{}",
        free_port().await,
        sentinel.port
    );
    let url = format!("redis+sentinel://:hunter2@{sentinels}/main?sentinel_password=hunter+3");
    let gateway = Gateway::start(&config(&url)).await;
    let mut socket = gateway.subscriber("alice").await;
    let mut operator = sentinel.backend().await;
    operator.call(&["AUTH", "hunter+3"]).await;

    // The first stays up and keeps its subscribers, as one that is cut off from its sentinels does.
    for (gaps, master) in [(0, &first), (1, &second)] {
        let port = master.port.to_string();
        if gaps > 0 {
            operator.call(&["SENTINEL", "REMOVE", "main"]).await;
            let monitor = ["SENTINEL", "MONITOR", "main", "127.0.0.1", &port, "1"];
            assert_eq!(operator.call(&monitor).await, "+OK");
        }
        until(async || gateway.metric(GAPS).await == gaps).await;
        listening(&gateway).await;
        let mut backend = master.backend().await;
        backend.call(&["AUTH", "hunter2"]).await;
        reaches(&mut backend, &gateway, &mut socket).await;
    }
    assert!(!gateway.output().contains("hunter"));
}
