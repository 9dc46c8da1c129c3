//! A backend that is slow, hangs or cannot be trusted.

use futures_util::future::join_all;
use isogloss_listener::Tls;
use serde_json::json;

use crate::stub::Stub;
use crate::support::{Gateway, Home, until};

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
