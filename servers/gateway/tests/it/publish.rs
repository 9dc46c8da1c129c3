//! Publishing, in every format and with every kind of mistake.

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::streams::{COZY, TOPIC, as_saved};
use crate::support::{API_KEY, Gateway, Reply, soon};

const JSON: &str = "application/json";
const NDJSON: &str = "application/x-ndjson";
const MSGPACK: &str = "application/msgpack";

async fn send(gateway: &Gateway, content_type: &str, body: impl Into<Vec<u8>>) -> Reply {
    let header = [("content-type", content_type)];
    let headers = if content_type.is_empty() {
        &[][..]
    } else {
        &header
    };
    gateway
        .control("POST", "publish", headers, body.into())
        .await
}

/// Sends a whole request before reading anything, as simple clients do.
async fn send_raw(gateway: &Gateway, headers: &str, body: &[u8]) -> TcpStream {
    let mut tcp = TcpStream::connect(gateway.address).await.unwrap();
    let head = format!("POST /_isogloss/publish HTTP/1.1\r\nHost: test\r\n{headers}\r\n\r\n");
    soon(tcp.write_all(&[head.as_bytes(), body].concat()))
        .await
        .unwrap();
    tcp
}

#[tokio::test]
async fn every_format_and_encoding_gives_the_same_frames() {
    let gateway = Gateway::start(COZY).await;
    let mut socket = gateway.subscriber("alice").await;
    let data = json!({ "big": u64::MAX, "list": [-1, 0.5, null, true, {}, []], "text": "é\"\n😀" });
    let (first, second) = (gateway.event(data), gateway.event(json!({ "n": 2 })));
    let both = json!([first, second]);
    gateway.publish(both.clone()).await;
    let expected = [socket.text().await, socket.text().await];

    let mut bodies = vec![(MSGPACK, rmp_serde::to_vec(&both).unwrap())];
    let (array, lines) = (
        format!("[\n{first},\n{second}\n]\n"),
        format!("\n{first}\n \n{second}\n\n"),
    );
    for (content_type, text) in [
        ("Application/JSON; charset=utf-8", &array),
        (NDJSON, &lines),
        ("", &array),
        ("application/x-www-form-urlencoded", &lines),
    ] {
        bodies.extend(as_saved(text).into_iter().map(|body| (content_type, body)));
    }
    for (content_type, body) in bodies {
        assert_eq!(
            send(&gateway, content_type, body).await.text(),
            r#"{"published":2}"#
        );
        assert_eq!([socket.text().await, socket.text().await], expected);
    }
}

#[tokio::test]
async fn payloads_are_carried_as_written() {
    let gateway = Gateway::start(COZY).await;
    let mut socket = gateway.subscriber("alice").await;
    let data = r#"{"z":123456789012345678901234567890,"a":1.10}"#;
    let event = format!(
        r#"{{"tenant":"{}","t\u006fpic":"{TOPIC}","data":{data},"id":null}}"#,
        gateway.tenant()
    );
    assert_eq!(send(&gateway, JSON, event).await.status, 200);
    assert!(socket.text().await.contains(data));
}

#[tokio::test]
async fn a_bad_item_is_named_and_nothing_is_published() {
    let gateway = Gateway::start("").await;
    for (bad, field) in [
        (json!({}), Some("topic")),
        (json!({ "topic": "" }), Some("topic")),
        (json!({ "topic": 7 }), Some("topic")),
        (json!({ "topic": "t", "tenant": null }), Some("tenant")),
        (json!({ "topic": "t", "id": "x".repeat(1025) }), Some("id")),
        (json!({ "topic": "t", "op": "upsert" }), Some("op")),
        (json!({ "topic": "t", "to": "alice" }), Some("to")),
        (json!({ "topic": "t", "to": null }), Some("to")),
        (json!({ "topic": "t", "too": ["alice"] }), Some("too")),
        (json!({ "topic": "t", "meta": [] }), Some("meta")),
        (json!("text"), None),
    ] {
        let batch = json!([{ "topic": "good" }, bad]);
        for (content_type, body) in [
            (JSON, batch.to_string().into_bytes()),
            (NDJSON, format!("{}\n\n{}", batch[0], batch[1]).into_bytes()),
            (MSGPACK, rmp_serde::to_vec(&batch).unwrap()),
        ] {
            let reply = send(&gateway, content_type, body).await;
            assert_eq!(reply.status, 400);
            let named = (&reply.json()["item"], &reply.json()["field"]);
            assert_eq!(
                named,
                (&json!(1), &json!(field)),
                "{content_type}: {}",
                reply.text()
            );
        }
    }
    assert_eq!(gateway.get("stats").await.json()["events"], 0);
}

#[tokio::test]
async fn an_empty_audience_is_no_one() {
    let gateway = Gateway::start(&format!(
        "{COZY}[freesdn]\n[mosaic]\napi_key = 'key'\ntopics = ['news']"
    ))
    .await;
    let mut cozy = gateway.subscriber("alice").await;
    let token = gateway.run(&["token", "freesdn"]).await;
    let mut freesdn = gateway
        .connect(&format!("/api/v1/ws?token={token}"), &[])
        .await
        .unwrap();
    freesdn
        .send(json!({ "type": "subscribe", "subscriptions": ["device.*"] }))
        .await;
    while freesdn.json().await["type"] != "subscribed" {}
    let connect = async || {
        gateway
            .connect("/api/ws", &[("authorization", "Bearer key")])
            .await
            .unwrap()
    };
    let mut mosaic = connect().await;

    // A tick is also kept for those who connect later.
    gateway
        .publish(json!({ "topic": "stats:tick", "data": {}, "to": [] }))
        .await;
    let mut late = connect().await;
    for (tenant, topic) in [
        (&*gateway.tenant(), TOPIC),
        ("default", "device.updated"),
        ("default", "news"),
    ] {
        let hidden = json!({ "tenant": tenant, "topic": topic, "data": {}, "to": [] });
        let open = json!({ "tenant": tenant, "topic": topic, "data": { "for": "everyone" } });
        gateway.publish(json!([hidden, open])).await;
    }
    for socket in [&mut cozy, &mut freesdn, &mut mosaic, &mut late] {
        let first = socket.text().await;
        assert!(first.contains("everyone"), "{first}");
    }
}

#[tokio::test]
async fn an_unreadable_body_is_told_its_cause() {
    let gateway = Gateway::start("").await;
    let packed = |data: &[u8]| [b"\x82\xa5topic\xa1t\xa4data", data].concat();
    let joined = r#"{"topic":"a"}{"topic":"b"}"#;
    let nested = format!(
        r#"{{"topic":"t","data":{}{}}}"#,
        "[".repeat(200_000),
        "]".repeat(200_000)
    );
    for (content_type, body, cause) in [
        (JSON, b"".to_vec(), "empty"),
        (JSON, b"topic=t".to_vec(), "not events in JSON"),
        (JSON, br#"{"topic":"a"} {"topic":"b"}"#.to_vec(), "x-ndjson"),
        (JSON, joined.into(), "--data-binary"),
        (NDJSON, joined.into(), "--data-binary"),
        (
            "application/x-www-form-urlencoded",
            joined.into(),
            "--data-binary",
        ),
        (JSON, br#"{"topic":"a","topic":"b"}"#.to_vec(), "twice"),
        (
            JSON,
            b"{\"topic\":\n\"caf\xe9\"}".to_vec(),
            "line 2 is not UTF-8",
        ),
        (JSON, nested.into(), "100 levels"),
        (
            NDJSON,
            b"{\"topic\":\"a\"}\n\n{\"topic\":".to_vec(),
            "line 3",
        ),
        ("", packed(b"\x01"), "application/msgpack"),
        (MSGPACK, packed(&[0x91; 1_000_000]), "100 levels"),
        (MSGPACK, packed(&[0x81; 1_000_000]), "100 levels"),
        (MSGPACK, packed(b"\xc4\x01\xff"), "excludes bin"),
        (MSGPACK, packed(b"\xca\x7f\xc0\0\0"), "NaN"),
        (MSGPACK, packed(b"\x81\xc0\x01"), "keys must be"),
        (MSGPACK, packed(b"\xdd\xff\xff\xff\xff"), "field `data`"),
        (MSGPACK, packed(b"\x01\x01"), "send an array"),
    ] {
        let reply = send(&gateway, content_type, body).await;
        assert_eq!(reply.status, 400);
        assert!(
            reply.text().contains(cause),
            "no `{cause}` in {}",
            reply.text()
        );
    }
    let compressed = gateway
        .control("POST", "publish", &[("content-encoding", "gzip")], "x")
        .await;
    assert_eq!(compressed.status, 415);
}

#[tokio::test]
async fn a_client_that_sends_too_much_gets_to_read_its_refusal() {
    let gateway = Gateway::start("").await;
    let mut body = vec![b' '; 16 << 20];
    body[..2].copy_from_slice(b"[]");
    assert_eq!(send(&gateway, JSON, body.clone()).await.status, 200);

    let key = format!("Authorization: Bearer {API_KEY}");
    let large = body.repeat(3);
    let chunked = [
        format!("{:x}\r\n", large.len()).as_bytes(),
        &large,
        b"\r\n0\r\n\r\n",
    ]
    .concat();
    let length = format!("Content-Length: {}", large.len());
    for (headers, body, status) in [
        (format!("{key}\r\n{length}"), &large[..], "413"),
        (
            format!("{key}\r\n{length}\r\nConnection: close"),
            &large,
            "413",
        ),
        (
            format!("{key}\r\n{length}\r\nExpect: 100-continue"),
            &[],
            "413",
        ),
        (
            format!("{key}\r\nTransfer-Encoding: chunked"),
            &chunked,
            "413",
        ),
        (format!("Content-Length: {}", body.len()), &body, "401"),
    ] {
        let mut answer = [0; 12];
        soon(
            send_raw(&gateway, &headers, body)
                .await
                .read_exact(&mut answer),
        )
        .await
        .unwrap();
        assert_eq!(
            String::from_utf8_lossy(&answer),
            format!("HTTP/1.1 {status}"),
            "{headers}"
        );
    }
}

#[tokio::test]
async fn a_large_publish_arrives_whole_though_its_sender_hangs_up() {
    let gateway = Gateway::start(COZY).await;
    let mut socket = gateway.subscriber("alice").await;
    let events: Value = (0..20_000)
        .map(|n| gateway.event(json!({ "n": n })))
        .collect();
    let body = events.to_string();
    let headers = format!(
        "Authorization: Bearer {API_KEY}\r\nContent-Length: {}",
        body.len()
    );
    drop(send_raw(&gateway, &headers, body.as_bytes()).await);
    for n in 0..20_000 {
        assert_eq!(socket.json().await["payload"]["doc"]["n"], n);
    }
}

#[tokio::test]
async fn a_preview_is_the_frame_that_clients_get_and_publishes_nothing() {
    let gateway = Gateway::start(&format!("{COZY}[mosaic]")).await;
    let mut socket = gateway.subscriber("alice").await;
    let event = gateway.event(json!({ "n": 1 }));
    let frames = gateway.post("preview", event.clone()).await.json()["frames"].clone();
    assert_eq!(gateway.get("stats").await.json()["events"], 0);
    gateway.publish(event).await;
    assert_eq!(
        frames[0],
        json!({ "dialect": "cozy", "text": socket.text().await })
    );
    assert!(frames[1]["skipped"].is_string());
}

#[tokio::test]
async fn the_command_takes_flags_files_and_json() {
    let gateway = Gateway::start(COZY).await;
    let mut socket = gateway.subscriber("alice").await;
    let (event, tenant) = (gateway.event(json!({ "n": 1 })), gateway.tenant());
    gateway.home.write("events.ndjson", format!("{event}\n"));
    gateway
        .home
        .write("events.msgpack", rmp_serde::to_vec(&event).unwrap());
    let flags = [
        "publish",
        "--topic",
        TOPIC,
        "--tenant",
        &tenant,
        "--to",
        "alice",
        "--data",
        r#"{"n":1}"#,
    ];
    for args in [
        &flags[..],
        &["publish", "events.ndjson"],
        &["publish", "events.msgpack"],
        &["publish", &event.to_string()],
    ] {
        assert_eq!(gateway.run(args).await, r#"{"published":1}"#);
        assert_eq!(socket.json().await["payload"]["doc"]["n"], 1);
    }
    let url = format!("http://{}", gateway.address);
    let error = gateway.home.fail(&["publish", "--url", &url, "{}"]).await;
    assert!(error.contains("field `topic`: is missing"), "{error}");
}
