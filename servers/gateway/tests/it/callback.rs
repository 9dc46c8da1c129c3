//! The auth callback, against a backend that the test controls and against the example one.

use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use isogloss_core::http::{self, Request, Response, Route, StatusCode};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::streams::TOPIC;
use crate::stub;
use crate::support::{Gateway, Socket, soon, until};

const SECRET: &str = "the-callback-secret";
const ALL: &str = "[cozy]\nauth = \"callback\"\n[freesdn]\nauth = \"callback\"\n[mosaic]\nauth = \"callback\"\n[synapse]\nauth = \"callback\"\n";

#[derive(Default)]
struct Backend {
    /// The status and body of every answer; with none, the credential is taken for the user's id.
    script: Mutex<Option<(u16, Value)>>,
    delay: Mutex<Duration>,
    questions: Mutex<Vec<Value>>,
    busy: AtomicUsize,
    busiest: AtomicUsize,
}

impl Backend {
    /// `config` continues the `[callback]` table.
    async fn with_gateway(config: &str) -> (Arc<Self>, Gateway) {
        let backend = Arc::new(Self::default());
        let route = Route::with_state("/hooks/auth", backend.clone(), Self::answer);
        let url = format!("{}/hooks/", stub::serve(route));
        let config = format!("[callback]\nurl = \"{url}\"\nsecret = \"{SECRET}\"\n{config}");
        (backend, Gateway::start(&config).await)
    }

    async fn answer(self: Arc<Self>, request: Request) -> Response {
        self.busiest
            .fetch_max(self.busy.fetch_add(1, SeqCst) + 1, SeqCst);
        let body = stub::signed_body(request, "auth", SECRET).await;
        let question: Value = serde_json::from_slice(&body).unwrap();
        let echo = json!({ "user": question["credential"], "role": "admin", "scope": TOPIC });
        self.questions.lock().push(question);
        let delay = *self.delay.lock();
        tokio::time::sleep(delay).await;
        let (status, answer) = self.script.lock().clone().unwrap_or((200, echo));
        self.busy.fetch_sub(1, SeqCst);
        http::json(StatusCode::from_u16(status).unwrap(), &answer)
    }

    fn say(&self, status: u16, answer: Value) {
        *self.script.lock() = Some((status, answer));
    }

    fn asked(&self) -> usize {
        self.questions.lock().len()
    }
}

async fn mosaic(gateway: &Gateway, cookie: &str) -> Result<Socket, u16> {
    gateway
        .connect(
            "/api/ws",
            &[("cookie", &format!("mosaic_session={cookie}"))],
        )
        .await
}

#[tokio::test]
async fn the_backend_vouches_for_clients_of_every_dialect() {
    let (backend, gateway) = Backend::with_gateway(ALL).await;
    gateway
        .reaches(&mut gateway.subscribe("app-token").await.unwrap())
        .await;
    mosaic(&gateway, "7").await.unwrap();
    gateway.connect("/?password=pw", &[]).await.unwrap();

    backend.say(
        200,
        json!({ "user": 9, "tenant": "acme", "role": "viewer", "sites": ["paris"] }),
    );
    let mut freesdn = gateway
        .connect("/api/v1/ws?token=opaque", &[])
        .await
        .unwrap();
    assert_eq!(freesdn.json().await["user_id"], "9");
    freesdn
        .send(json!({ "type": "subscribe", "subscriptions": ["device.*"] }))
        .await;
    assert_eq!(freesdn.json().await["type"], "subscribed");
    let at =
        |site| json!({ "tenant": "acme", "topic": "device.updated", "data": { "site_id": site } });
    gateway.publish(json!([at("rome"), at("paris")])).await;
    assert_eq!(freesdn.json().await["event"]["payload"]["site_id"], "paris");

    assert_eq!(
        gateway.subscribe("of-another-tenant").await.err(),
        Some(1008)
    );
    let questions = backend.questions.lock();
    let asked = questions
        .iter()
        .take(4)
        .map(|it| json!([it["dialect"], it["kind"], it["credential"]]));
    let expected = json!([
        ["cozy", "token", "app-token"],
        ["mosaic", "cookie", "7"],
        ["synapse", "password", "pw"],
        ["freesdn", "token", "opaque"]
    ]);
    assert_eq!(asked.collect::<Value>(), expected);
    assert_eq!(questions[0]["host"], gateway.tenant());
}

#[tokio::test]
async fn with_both_the_backend_is_asked_only_about_what_the_gateway_does_not_know() {
    let (backend, gateway) = Backend::with_gateway("[cozy]\nauth = \"both\"").await;
    gateway.subscriber("alice").await;
    assert_eq!(backend.asked(), 0);
    gateway.subscribe("opaque").await.unwrap();
    assert_eq!(backend.asked(), 1);
}

#[tokio::test]
async fn an_outage_is_told_as_try_again_and_a_refusal_is_not() {
    let (backend, gateway) = Backend::with_gateway(&format!("cache = 0\n{ALL}")).await;
    for (status, answer, close_code, http_status) in [
        (500, json!({}), 1013, 503),
        (200, json!("hunter2"), 1013, 503),
        (200, json!({ "user": "" }), 1013, 503),
        (200, json!({ "user": "1", "site": ["paris"] }), 1013, 503),
        (200, json!({ "user": "1", "expires_at": 1.8e12 }), 1013, 503),
        (200, json!({ "user": "1", "expires_at": 1 }), 1008, 401),
        (401, json!({}), 1008, 401),
        (403, json!({ "reason": "revoked" }), 1008, 401),
    ] {
        backend.say(status, answer.clone());
        assert_eq!(
            gateway.subscribe("hunter2").await.err(),
            Some(close_code),
            "{answer}"
        );
        assert_eq!(
            mosaic(&gateway, "hunter2").await.err(),
            Some(http_status),
            "{answer}"
        );
    }
    backend.say(502, json!({}));
    for path in ["/api/v1/ws?token=hunter2", "/?password=hunter2"] {
        assert_eq!(gateway.connect(path, &[]).await.err(), Some(503));
    }
    gateway.printed("the backend answered 500").await;
    assert!(!gateway.output().contains("hunter2"));
    assert!(
        gateway
            .get("metrics")
            .await
            .text()
            .contains("isogloss_callback_failures_total 12\n")
    );
}

#[tokio::test]
async fn a_backend_that_hangs_is_given_up_on() {
    let (backend, gateway) = Backend::with_gateway(&format!("timeout = \"100ms\"\n{ALL}")).await;
    *backend.delay.lock() = Duration::from_secs(3600);
    assert_eq!(mosaic(&gateway, "1").await.err(), Some(503));
    gateway.printed("callback.timeout").await;
}

#[tokio::test]
async fn revalidation_closes_a_refused_socket_at_once_and_others_after_the_grace() {
    let config =
        "cache = 0\ngrace = \"1s\"\n[mosaic]\nauth = \"callback\"\nrevalidate_every = \"50ms\"";
    let (backend, gateway) = Backend::with_gateway(config).await;
    let mut socket = mosaic(&gateway, "1").await.unwrap();
    until(async || backend.asked() > 2).await;
    assert_eq!(backend.questions.lock()[1]["revalidation"], true);
    let outage = Instant::now();
    backend.say(503, json!({}));
    assert_eq!(socket.closed().await, 1013);
    assert!(outage.elapsed() >= Duration::from_secs(1));

    *backend.script.lock() = None;
    let mut socket = mosaic(&gateway, "1").await.unwrap();
    backend.say(401, json!({}));
    assert_eq!(socket.closed().await, 1008);
}

#[tokio::test]
async fn a_verdict_is_shared_and_cached_but_does_not_outlive_a_revocation() {
    let (backend, gateway) = Backend::with_gateway(&format!("cache = \"1h\"\n{ALL}")).await;
    backend.say(503, json!({}));
    assert_eq!(mosaic(&gateway, "1").await.err(), Some(503));
    *backend.script.lock() = None;
    *backend.delay.lock() = Duration::from_millis(100);
    let sockets = join_all((0..50).map(|_| mosaic(&gateway, "1"))).await;
    assert!(sockets.iter().all(Result::is_ok) && mosaic(&gateway, "1").await.is_ok());
    assert_eq!(backend.asked(), 2);

    gateway.post("revoke", json!({ "user": "1" })).await;
    assert_eq!(mosaic(&gateway, "1").await.err(), Some(401));
}

#[tokio::test(flavor = "multi_thread")]
async fn five_thousand_clients_get_in_at_once_within_the_concurrency() {
    assert!(
        rlimit::increase_nofile_limit(u64::MAX).unwrap() > 6000,
        "raise `ulimit -Hn`"
    );
    let config =
        format!("concurrency = 100\ntimeout = \"1m\"\n{ALL}[limits]\nheader_timeout = \"1m\"");
    let (backend, gateway) = Backend::with_gateway(&config).await;
    *backend.delay.lock() = Duration::from_millis(100);
    let gateway = Arc::new(gateway);
    let clients = (0..5000).map(|n: u32| {
        let gateway = gateway.clone();
        // One dialect authenticates in the handshake, and the other after it.
        tokio::spawn(async move {
            match n % 2 {
                0 => mosaic(&gateway, &n.to_string()).await,
                _ => gateway.subscribe(&n.to_string()).await,
            }
        })
    });
    let sockets = join_all(clients).await;
    assert_eq!(
        sockets
            .iter()
            .filter(|socket| matches!(socket, Ok(Ok(_))))
            .count(),
        5000
    );
    assert_eq!(backend.asked(), 5000);
    assert!((2..=100).contains(&backend.busiest.load(SeqCst)));
}

#[tokio::test]
#[ignore = "needs Python 3"]
async fn the_example_backend_checks_signatures_and_admits_its_users() {
    let mut python = Command::new("python3");
    python.args([
        concat!(env!("CARGO_MANIFEST_DIR"), "/examples/backend.py"),
        "0",
    ]);
    python
        .env("ISOGLOSS_CALLBACK_SECRET", SECRET)
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let mut python = python.kill_on_drop(true).spawn().unwrap();
    let mut output = BufReader::new(python.stdout.take().unwrap()).lines();
    let line = soon(output.next_line()).await.unwrap().unwrap();
    let url = line.strip_prefix("listening on ").unwrap();

    let gateway = Gateway::start(&format!(
        "{ALL}[callback]\nurl = \"{url}\"\nsecret = \"new\""
    ))
    .await;
    assert_eq!(mosaic(&gateway, "alice-token").await.err(), Some(503));
    let rotating = format!("secret = \"new\"\nprevious_secrets = [\"{SECRET}\"]");
    gateway
        .home
        .configure(&format!("{ALL}[callback]\nurl = \"{url}\"\n{rotating}"));
    gateway.reload().await;
    assert!(mosaic(&gateway, "alice-token").await.is_ok());
    assert_eq!(mosaic(&gateway, "mallory-token").await.err(), Some(401));
    let mut freesdn = gateway
        .connect("/api/v1/ws?token=bob-token", &[])
        .await
        .unwrap();
    assert_eq!(freesdn.json().await["user_id"], "2");
}
