//! A backend that is slow, hangs or cannot be trusted.

use std::sync::Arc;

use futures_util::future::join_all;
use isogloss_listener::Tls;
use serde_json::json;

use crate::stub::Stub;
use crate::support::{Gateway, Home, until};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use tokio::net::TcpListener;

const MOSAIC: &str = "mosaic.auth = 'callback'\n";

/// The status that refuses a Mosaic client, if one does.
async fn refusal(gateway: &Gateway, login: u32) -> Option<u16> {
    let cookie = format!("mosaic_session={login}");
    gateway
        .connect("/api/ws", &[("cookie", &cookie)])
        .await
        .err()
}

#[tokio::test]
async fn while_the_backend_hangs_no_one_queues_and_its_return_is_noticed() {
    let backend = Stub::start(json!({"user": "1"}));
    let table = backend.table().replace("60s", "2s");
    let gateway = Gateway::start(&format!(
        "{MOSAIC}{table}concurrency = 2\nqueue_timeout = '1h'"
    ))
    .await;
    backend.hold(Some("auth"));
    let refusals = join_all((0..200).map(|login| refusal(&gateway, login))).await;
    assert_eq!(refusals, [Some(503); 200]);
    assert!(backend.requests("auth").len() < 100);
    backend.hold(None);
    until(async || refusal(&gateway, 0).await.is_none()).await;
}

#[tokio::test]
async fn a_request_waits_for_its_turn_no_longer_than_the_queue_timeout() {
    let backend = Stub::start(json!({"user": "1"}));
    let table = backend.table();
    let gateway = Gateway::start(&format!(
        "{MOSAIC}{table}concurrency = 1\nqueue_timeout = '50ms'"
    ))
    .await;
    backend.hold(Some("auth"));
    let (first, ()) = tokio::join!(refusal(&gateway, 1), async {
        until(async || backend.requests("auth").len() == 1).await;
        assert_eq!(refusal(&gateway, 2).await, Some(503));
        gateway.printed("callback.queue_timeout").await;
        backend.hold(None);
    });
    assert_eq!((first, backend.requests("auth").len()), (None, 1));
}

#[tokio::test]
async fn an_https_backend_is_asked_only_if_the_configured_authority_vouches_for_it() {
    let certify = || rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let (own, other) = (certify(), certify());
    let tls = Tls::new(
        own.cert.pem().as_bytes(),
        own.signing_key.serialize_pem().as_bytes(),
    );
    let backend = Stub::start_with(json!({"user": "1"}), Some(tls.unwrap()));
    let table = backend.table();
    for (authority, expected, asked) in [(&other, Some(503), 0), (&own, None, 1)] {
        let home = Home::new(&format!("{MOSAIC}{table}ca = 'ca.pem'"));
        home.write("ca.pem", authority.cert.pem());
        assert_eq!(refusal(&home.start().await, 1).await, expected);
        assert_eq!(backend.requests("auth").len(), asked);
    }
}

/// Answers the first request on each connection, and hangs up on the next. Notes them all.
async fn backend_that_closes_kept_connections() -> (String, Arc<Mutex<Vec<String>>>) {
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, seen) = (
        format!("http://{}", socket.local_addr().unwrap()),
        Arc::<Mutex<Vec<_>>>::default(),
    );
    let noted = seen.clone();
    tokio::spawn(async move {
        while let Ok((tcp, _)) = socket.accept().await {
            let (noted, is_used) = (noted.clone(), AtomicBool::new(false));
            let service = service_fn(move |request: http::Request<_>| {
                let (path, is_used) = (request.uri().path(), is_used.swap(true, Relaxed));
                noted.lock().push(format!(
                    "{path} {}",
                    if is_used { "dropped" } else { "answered" }
                ));
                let answer = if path == "/auth" {
                    r#"{"user": 1}"#
                } else {
                    "{}"
                };
                let answer = (!is_used).then(|| http::Response::new(answer.to_owned()));
                std::future::ready(answer.ok_or("closing"))
            });
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(tcp), service));
        }
    });
    (url, seen)
}

#[tokio::test]
async fn a_question_is_repeated_when_a_kept_connection_closes_and_a_command_never() {
    let (url, seen) = backend_that_closes_kept_connections().await;
    let dialects = "cozy = { auth = 'callback', subscribe_callback = true }\nsynapse = { password = 'pw', command_callback = true }";
    let gateway =
        Gateway::start(&format!("{dialects}\n[callback]\nurl = '{url}'\ncache = 0")).await;
    let count = |line: &str| seen.lock().iter().filter(|seen| *seen == line).count();
    // A connection that has rested for long is not reused, so each is tried until one was.
    until(async || {
        gateway.subscribe("opaque").await.unwrap();
        count("/subscribe dropped") > 0
    })
    .await;
    until(async || {
        let headers = [("content-type", "application/json")];
        let reply = gateway
            .request("POST", "/realtime/t/1?bearer_token=opaque", &headers, "{}")
            .await;
        assert_eq!(reply.status, 403);
        count("/auth dropped") > 0
    })
    .await;

    let mut synapse = gateway.connect("/?password=pw", &[]).await.unwrap();
    synapse.json().await;
    let mut serial = 0;
    until(async || {
        serial += 1;
        synapse
            .send(json!({"type": "PURGE_DNS", "serial": serial}))
            .await;
        synapse
            .send(json!({"type": "GET_RESOURCES", "serial": serial, "ids": []}))
            .await;
        while synapse.json().await["type"] != "UPDATE_RESOURCES" {}
        count("/synapse/command dropped") > 0
    })
    .await;
    assert_eq!(
        count("/synapse/command answered") + count("/synapse/command dropped"),
        serial
    );
}

#[tokio::test]
async fn queued_calls_are_dropped_with_their_clients_in_every_dialect() {
    let backend = Stub::start(json!({"user": "a", "role": "agent", "scope": "*"}));
    let tables = ["freesdn", "freesdn.agents", "mosaic", "synapse"]
        .map(|name| format!("{name}.auth = 'callback'\n"));
    let cozy = "cozy = { auth = 'both', subscribe_callback = true }\n";
    let config = format!(
        "{cozy}{}{}concurrency = 1",
        tables.concat(),
        backend.table()
    );
    let gateway = Gateway::start(&config).await;
    let token = gateway.token_for("ann").await;
    let send = async |path: &str, messages: &[serde_json::Value]| {
        let mut socket = gateway.connect(path, &[]).await.unwrap();
        for message in messages {
            socket.send(message.clone()).await;
        }
        socket
    };
    let auth = |token: &str| json!({"method": "AUTH", "payload": token});
    let subscribe = json!({"method": "SUBSCRIBE", "payload": {"type": "beyond.scope"}});
    let hello = |key: &str| json!({"agent_key": key, "site_id": "hq"});
    backend.hold(Some("auth"));
    let _first = send("/realtime/", &[auth("first")]).await;
    until(async || backend.requests("auth").len() == 1).await;

    let (mut sockets, mut handshakes) = (Vec::new(), Vec::new());
    for n in 0..5 {
        let gone = &format!("gone{n}");
        sockets.push(send("/realtime/", &[auth(gone), subscribe.clone()]).await);
        sockets.push(send("/realtime/", &[auth(&token), subscribe.clone()]).await);
        sockets.push(send("/api/v1/ws", &[json!({"type": "auth", "token": gone})]).await);
        sockets.push(send("/api/v1/agents/ws/a", &[hello(gone)]).await);
        for path in [
            format!("/api/v1/ws?token={gone}-"),
            "/api/ws".into(),
            format!("/?password={gone}"),
        ] {
            let (address, cookie) = (gateway.address, format!("mosaic_session={gone}"));
            let handshake = async move {
                crate::support::connect(address, &path, &[("cookie", &cookie)]).await
            };
            handshakes.push(tokio::spawn(handshake));
        }
    }
    let report = json!({"type": "scan_result", "payload": {}});
    sockets.push(send("/api/v1/agents/ws/a", &[hello("with a report"), report]).await);
    let hold = async |counts: [u64; 5]| {
        for (dialect, count) in ["cozy", "freesdn", "freesdn_agent", "mosaic", "synapse"]
            .into_iter()
            .zip(counts)
        {
            gateway.wait_for_stat(dialect, "connections", count).await;
        }
    };
    hold([11, 10, 6, 5, 5]).await;
    drop(sockets);
    handshakes.iter().for_each(tokio::task::JoinHandle::abort);
    hold([1, 0, 1, 0, 0]).await;

    backend.hold(None);
    gateway.subscribe("last").await.unwrap();
    let asked = backend
        .requests("auth")
        .into_iter()
        .map(|mut it| it["credential"].take());
    assert_eq!(Vec::from_iter(asked), ["first", "with a report", "last"]);
    assert!(backend.requests("subscribe").is_empty());
}
