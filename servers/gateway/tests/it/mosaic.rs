use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use isogloss_core::http::{self, Request, Route, StatusCode};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::stub;
use crate::support::{Gateway, Home, Reply, Socket, soon, until};

type Header<'a> = (&'a str, &'a str);

const ALICE: Header = ("authorization", "Bearer alice-key");

async fn post(gateway: &Gateway, path: &str, credential: Header<'_>, body: Value) -> Reply {
    let origin = format!("http://{}", gateway.address);
    gateway
        .request(
            "POST",
            path,
            &[credential, ("origin", &origin)],
            body.to_string(),
        )
        .await
}

async fn login(gateway: &Gateway, password: &str) -> Option<String> {
    let body = json!({"username": "alice", "password": password});
    let reply = post(gateway, "/api/login", ("accept", "*/*"), body).await;
    Some(
        reply
            .headers
            .get("set-cookie")?
            .to_str()
            .ok()?
            .split(';')
            .next()?
            .into(),
    )
}

async fn connect(gateway: &Gateway, credential: Header<'_>) -> Result<Socket, u16> {
    gateway.connect("/api/ws", &[credential]).await
}

/// A config with alice, whose password is hashed from a file as Notepad saves it.
pub(crate) async fn alice(key: &str, password: &str) -> String {
    let home = Home::empty();
    home.write("password", format!("\u{feff}{password}\r\n"));
    let input = std::fs::File::open(home.path("password")).unwrap();
    let output = soon(home.command(&["hash-password"]).stdin(input).output())
        .await
        .unwrap();
    let hash = String::from_utf8(output.stdout).unwrap();
    format!(
        "[mosaic]\nusers = [{{ id = 1, name = 'alice', api_key = '{key}', password_hash = '{}' }}]\n",
        hash.trim()
    )
}

#[tokio::test]
async fn the_generated_user_gets_ticks_and_configured_topics() {
    let gateway = Gateway::start("[mosaic]\ntopics = ['news']").await;
    let key = format!("Bearer {}", gateway.run(&["token", "mosaic"]).await);
    gateway
        .publish(json!({"topic": "torrents:tick", "data": [], "to": ["1"]}))
        .await;
    let mut socket = connect(&gateway, ("authorization", &key)).await.unwrap();
    gateway
        .publish(json!([{"topic": "other", "data": 1}, {"topic": "news", "data": 2}]))
        .await;
    assert_eq!(
        socket.text().await,
        r#"{"type":"torrents:tick","payload":[]}"#
    );
    assert_eq!(socket.text().await, r#"{"type":"news","payload":2}"#);
    assert_eq!(
        gateway.run(&["watch", "mosaic", "-n", "1"]).await,
        r#"{"type":"torrents:tick","payload":[]}"#
    );
    gateway.signal("TERM").await;
    assert_eq!(socket.closed().await, 1001);
}

#[tokio::test]
async fn a_rotated_key_and_a_changed_password_survive_a_crash_until_they_are_reset() {
    let mut gateway = Gateway::start(&alice("alice-key", "first password").await).await;
    let mut socket = connect(&gateway, ALICE).await.unwrap();
    let key = post(&gateway, "/api/me/api_key/rotate", ALICE, json!({}))
        .await
        .json()["api_key"]
        .take();
    let key = format!("Bearer {}", key.as_str().unwrap());
    let rotated = ("authorization", &*key);
    assert_eq!(socket.closed().await, 1008);
    let passwords = json!({"old_password": "first password", "new_password": "second password"});
    assert_eq!(
        post(&gateway, "/api/me/password", rotated, passwords)
            .await
            .status,
        200
    );
    let cookie = login(&gateway, "second password").await.unwrap();

    gateway.crash_and_restart().await;
    assert_eq!(connect(&gateway, ALICE).await.err(), Some(401));
    assert_eq!(
        connect(&gateway, ("cookie", &cookie)).await.err(),
        Some(401)
    );
    assert_eq!(login(&gateway, "first password").await, None);
    let cookie = login(&gateway, "second password").await.unwrap();
    let sockets = [
        connect(&gateway, rotated).await,
        connect(&gateway, ("cookie", &cookie)).await,
    ];

    gateway
        .home
        .configure(&alice("reset-key", "third password").await);
    gateway.reload().await;
    for socket in sockets {
        assert_eq!(socket.unwrap().closed().await, 1008);
    }
    assert_eq!(connect(&gateway, rotated).await.err(), Some(401));
    assert!(
        connect(&gateway, ("authorization", "Bearer reset-key"))
            .await
            .is_ok()
    );
    assert!(login(&gateway, "third password").await.is_some());
}

#[tokio::test]
async fn a_reload_leaves_unchanged_users_connected() {
    let gateway = Gateway::start(&alice("alice-key", "a password").await).await;
    let cookie = login(&gateway, "a password").await.unwrap();
    let sockets = [
        connect(&gateway, ALICE).await,
        connect(&gateway, ("cookie", &cookie)).await,
    ];
    gateway.reload().await;
    gateway
        .publish(json!({"topic": "stats:tick", "data": {}}))
        .await;
    for socket in sockets {
        assert_eq!(socket.unwrap().json().await["type"], "stats:tick");
    }
}

#[tokio::test]
async fn config_errors_name_the_key_and_no_secret() {
    let user = |fields: &str| format!("[[mosaic.users]]\n{fields}\n");
    let first = user("id = 1\nname = 'a'\napi_key = 'hidden'");
    for (config, key) in [
        (
            user("id = 1\nname = 'a'\npassword_hash = 'hidden'"),
            "mosaic.users[0].password_hash",
        ),
        (
            first + &user("id = 2\nname = 'b'\napi_key = 'hidden'"),
            "mosaic.users[1].api_key",
        ),
        (
            "[mosaic]\nfocus_callback = true".into(),
            "mosaic.focus_callback",
        ),
    ] {
        let error = Home::new(&config).fail(&["check-config"]).await;
        assert!(error.contains(key) && !error.contains("hidden"), "{error}");
    }
}

/// Knows the cookie and the key `theirs` as user 7, and lets no one focus on `private`.
#[derive(Default)]
struct Backend {
    /// When not 0, the status of every answer.
    forced: AtomicU16,
    foci: Mutex<Vec<Value>>,
}

impl Backend {
    async fn behind_a_gateway(table: &str) -> (Arc<Self>, Gateway) {
        let backend = Arc::new(Self::default());
        let url = stub::serve(Route::with_state("/*", backend.clone(), Self::answer));
        let config =
            format!("[callback]\nurl = '{url}'\ncache = 0\ntimeout = 60\n[mosaic]\n{table}");
        (backend, Gateway::start(&config).await)
    }

    async fn answer(self: Arc<Self>, mut request: Request) -> http::Response {
        let body: Value =
            serde_json::from_slice(&request.body_mut().read(1 << 16).await.unwrap()).unwrap();
        if let Ok(forced) = StatusCode::from_u16(self.forced.load(Ordering::SeqCst)) {
            return http::empty(forced);
        }
        match request.uri().path() {
            "/auth" if body["credential"] == "theirs" && body["dialect"] == "mosaic" => {
                http::json(StatusCode::OK, &json!({"user": 7, "role": body["kind"]}))
            }
            "/mosaic/focus" if body["id"] == "private" => {
                http::json(StatusCode::FORBIDDEN, &json!({"error": "not yours"}))
            }
            "/mosaic/focus" => {
                self.foci.lock().push(body);
                http::empty(StatusCode::NO_CONTENT)
            }
            _ => http::empty(StatusCode::UNAUTHORIZED),
        }
    }
}

#[tokio::test]
async fn the_backend_vouches_for_cookies_and_keys_issued_elsewhere() {
    let table = "auth = 'both'\napi_key = 'alice-key'\nrevalidate_every = '100ms'";
    let (backend, gateway) = Backend::behind_a_gateway(table).await;
    let mut sockets = Vec::new();
    for credential in [
        ("cookie", "mosaic_session=theirs"),
        ("authorization", "Bearer theirs"),
    ] {
        sockets.push(connect(&gateway, credential).await.unwrap());
    }
    assert_eq!(
        connect(&gateway, ("cookie", "mosaic_session=other"))
            .await
            .err(),
        Some(401)
    );

    backend.forced.store(500, Ordering::SeqCst);
    until(async || {
        connect(&gateway, ("cookie", "mosaic_session=theirs"))
            .await
            .err()
            == Some(503)
    })
    .await;
    assert!(connect(&gateway, ALICE).await.is_ok());
    gateway
        .publish(json!({"topic": "stats:tick", "data": {}, "to": ["7"]}))
        .await;
    backend.forced.store(401, Ordering::SeqCst);
    for mut socket in sockets {
        assert_eq!(socket.json().await["type"], "stats:tick");
        assert_eq!(socket.closed().await, 1008);
    }
}

#[tokio::test]
async fn the_backend_hears_of_each_focus_and_its_answer_is_the_reply() {
    let (backend, gateway) =
        Backend::behind_a_gateway("auth = 'both'\napi_key = 'alice-key'\nfocus_callback = true")
            .await;
    let theirs = ("cookie", "mosaic_session=theirs");
    let mut socket = connect(&gateway, theirs).await.unwrap();
    let focus = |id| {
        post(
            &gateway,
            "/api/inspector/focus",
            theirs,
            json!({"id": id, "tabs": ["files"]}),
        )
    };
    assert_eq!(focus("aa").await.json(), json!({"ok": true}));
    let refused = focus("private").await;
    assert_eq!(
        (refused.status, refused.json()),
        (403, json!({"error": "not yours"}))
    );

    let ticks =
        ["private", "aa"].map(|id| json!({"topic": "inspector:tick", "id": id, "data": {}}));
    gateway.publish(json!(ticks)).await;
    assert_eq!(
        socket.json().await["payload"],
        json!({"id": "aa", "files": []})
    );
    assert_eq!(
        post(&gateway, "/api/inspector/clear", ALICE, json!({}))
            .await
            .status,
        200
    );
    let heard = [
        json!({"tenant": "default", "user": "7", "role": "cookie", "id": "aa", "tabs": ["files"]}),
        json!({"tenant": "default", "user": "1", "role": "admin", "id": null, "tabs": []}),
    ];
    assert_eq!(*backend.foci.lock(), heard);

    backend.forced.store(500, Ordering::SeqCst);
    assert_eq!(
        post(&gateway, "/api/inspector/clear", ALICE, json!({}))
            .await
            .status,
        503
    );
}

#[tokio::test]
async fn torrents_come_newest_first_in_ticks_and_snapshots() {
    let gateway = Gateway::start("mosaic.api_key = 'alice-key'").await;
    let row = |added_at, id| json!({"added_at": added_at, "id": id});
    let mut live = connect(&gateway, ALICE).await.unwrap();
    let rows = [row(1, "a"), row(2, "c"), row(2, "b")];
    gateway
        .publish(json!({"topic": "torrents:tick", "data": rows}))
        .await;
    let sorted = json!([row(2, "b"), row(2, "c"), row(1, "a")]);
    assert_eq!(live.json().await["payload"], sorted);
    let mut later = connect(&gateway, ALICE).await.unwrap();
    assert_eq!(later.json().await["payload"], sorted);
}
