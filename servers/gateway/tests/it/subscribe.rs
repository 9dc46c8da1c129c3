//! The subscribe callback.

use isogloss_core::http::{self, Request, Route, StatusCode};
use serde_json::{Value, json};

use crate::stub::{self, Stub};
use crate::support::{Gateway, Home, Socket, until};
use crate::tokens::SECRET;

const FILES: &str = "io.cozy.files";

async fn start(callback_table: &str) -> (Gateway, Socket) {
    let cozy = format!("[cozy]\nsecret = '{SECRET}'\nsubscribe_callback = true\n");
    let gateway = Gateway::start(&(cozy + callback_table)).await;
    let socket = open(&gateway, "ann").await;
    (gateway, socket)
}

async fn open(gateway: &Gateway, user: &str) -> Socket {
    let claims =
        json!({"sub": user, "jti": "phone", "scope": "io.test.things io.cozy.files:GET:photos"});
    gateway
        .present("cozy", &gateway.mint("cozy", claims))
        .await
        .unwrap()
}

async fn request(socket: &mut Socket, id: &str) {
    socket
        .send(json!({"method": "SUBSCRIBE", "payload": {"type": FILES, "id": id}}))
        .await;
    socket.send(json!({"method": "UNKNOWN"})).await;
}

/// The status of the refusal, if there is one.
async fn outcome(socket: &mut Socket) -> Option<u16> {
    let mut status = async || {
        socket.json().await["payload"]["status"].as_str().unwrap()[..3]
            .parse()
            .unwrap()
    };
    match status().await {
        405 => None,
        refusal => {
            assert_eq!(status().await, 405);
            Some(refusal)
        }
    }
}

async fn subscribe(socket: &mut Socket, id: &str) -> Option<u16> {
    request(socket, id).await;
    outcome(socket).await
}

#[tokio::test]
async fn the_backend_decides_where_the_scope_would_refuse_and_later_commands_wait() {
    let backend = Stub::start(json!({}));
    let (gateway, mut socket) = start(&backend.table()).await;
    assert_eq!(subscribe(&mut socket, "photos").await, None);
    assert!(backend.requests("subscribe").is_empty());

    backend.hold(Some("subscribe"));
    request(&mut socket, "cat.jpg").await;
    until(async || !backend.requests("subscribe").is_empty()).await;
    gateway.reaches(&mut socket).await;
    backend.hold(None);
    assert_eq!(outcome(&mut socket).await, None);
    let question = json!({
        "dialect": "cozy", "tenant": gateway.tenant(), "user": "ann", "role": null, "session": "phone",
        "permissions": ["io.test.things", "io.cozy.files:GET:photos"], "topic": FILES, "id": "cat.jpg",
    });
    assert_eq!(backend.requests("subscribe"), [question]);

    for (status, answer, refusal) in [
        (403, json!({}), 403),
        (200, json!({"allow": false}), 403),
        (200, json!({"allowed": false}), 503),
        (200, json!(false), 503),
        (404, json!({}), 503),
        (500, json!({}), 503),
    ] {
        backend.answer(status, answer);
        assert_eq!(subscribe(&mut socket, "taxes.pdf").await, Some(refusal));
    }
    let event = |id| json!({"tenant": gateway.tenant(), "topic": FILES, "id": id});
    gateway
        .publish(json!([event("taxes.pdf"), event("cat.jpg")]))
        .await;
    assert_eq!(socket.json().await["payload"]["id"], "cat.jpg");
}

#[tokio::test]
async fn questions_are_signed_and_a_verdict_is_reused_only_for_the_same_one() {
    let route = Route::new("/subscribe", async |request: Request| {
        let question = stub::signed_body(request, "subscribe", "hush").await;
        let question: Value = serde_json::from_slice(&question).unwrap();
        match question["user"] == "ann" && question["id"] == "a" {
            true => http::empty(StatusCode::NO_CONTENT),
            false => http::empty(StatusCode::FORBIDDEN),
        }
    });
    let table = format!(
        "[callback]\nurl = '{}'\nsecret = 'hush'\ncache = '1h'",
        stub::serve(route)
    );
    let (gateway, _) = start(&table).await;
    for _ in 0..2 {
        let (mut ann, mut bob) = (open(&gateway, "ann").await, open(&gateway, "bob").await);
        assert_eq!(subscribe(&mut ann, "a").await, None);
        assert_eq!(subscribe(&mut ann, "b").await, Some(403));
        assert_eq!(subscribe(&mut bob, "a").await, Some(403));
    }
    assert!(
        gateway
            .get("metrics")
            .await
            .text()
            .contains("callback_requests_total 3\n")
    );
}

#[tokio::test]
async fn it_needs_a_callback_table() {
    let error = Home::new("cozy.subscribe_callback = true")
        .fail(&["check-config"])
        .await;
    assert!(
        error.contains("cozy.subscribe_callback") && error.contains("[callback]"),
        "{error}"
    );
}
