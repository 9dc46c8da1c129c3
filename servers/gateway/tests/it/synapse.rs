//! Synapse in the gateway: its table, its password and its callbacks.

use std::process::Stdio;
use std::sync::Arc;

use isogloss_core::http::{self, Request, Route, StatusCode};
use isogloss_synapse::wire::{File, Torrent, Tracker};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::stub::{self, Stub};
use crate::support::*;

const SERVER: &str = "0.1.0-isoglossgateway";

async fn connect(gateway: &Gateway, password: &str) -> Result<Socket, u16> {
    let mut socket = gateway
        .connect(&format!("/?password={password}"), &[])
        .await?;
    assert_eq!(socket.json().await["type"], "RPC_VERSION");
    Ok(socket)
}

async fn ask(socket: &mut Socket, mut message: Value) -> Value {
    message["serial"] = 7.into();
    socket.send(message).await;
    socket.json().await
}

async fn get(socket: &mut Socket, id: &str) -> Value {
    ask(socket, json!({"type": "GET_RESOURCES", "ids": [id]})).await["resources"][0].take()
}

async fn list(socket: &mut Socket, kind: &str) -> Value {
    let ids = ask(socket, json!({"type": "FILTER_SUBSCRIBE", "kind": kind})).await["ids"].take();
    socket
        .send(json!({"type": "FILTER_UNSUBSCRIBE", "serial": 8, "filter_serial": 7}))
        .await;
    ids
}

/// Asks for an offer and uses it. Gives the status.
async fn upload(gateway: &Gateway, socket: &mut Socket, mut message: Value, body: &[u8]) -> u16 {
    message["size"] = body.len().into();
    let offer = ask(socket, message).await;
    let bearer = format!("Bearer {}", offer["token"].as_str().unwrap());
    gateway
        .request("POST", "/", &[("authorization", &bearer)], body.to_vec())
        .await
        .status
}

async fn download(gateway: &Gateway, socket: &mut Socket, id: &str, range: &str) -> Reply {
    let token = get(socket, SERVER).await["download_token"].take();
    let path = format!("/dl/{id}?token={}", token.as_str().unwrap());
    gateway.request("GET", &path, &[("range", range)], "").await
}

fn tarball(name: &str, content: &[u8]) -> Vec<u8> {
    let mut header = tar::Header::new_gnu();
    header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
    header.set_size(content.len() as u64);
    header.set_cksum();
    let mut builder = tar::Builder::new(Vec::new());
    builder.append(&header, content).unwrap();
    builder.into_inner().unwrap()
}

async fn publish_family(gateway: &Gateway) {
    let mut file = File::new("F", "T", "a.txt");
    file.size = 10;
    let tracker = Tracker::new("K", "T", "udp://tracker.example:80");
    let create = |topic: &str, data: Value| json!({"topic": topic, "op": "create", "id": data["id"], "data": data});
    let family = [
        create("torrent", json!(Torrent::new("T"))),
        create("file", json!(file)),
        create("tracker", json!(tracker)),
    ];
    gateway.publish(json!(family)).await;
}

#[tokio::test]
async fn events_fill_a_table_that_survives_a_kill() {
    let mut gateway = Gateway::start("[synapse]\npassword = 'pw'").await;
    let mut socket = connect(&gateway, "pw").await.unwrap();
    assert_eq!(list(&mut socket, "server").await, json!([SERVER]));
    publish_family(&gateway).await;
    ask(&mut socket, json!({"type": "SUBSCRIBE", "ids": ["T"]})).await;
    let update = |data| json!({"topic": "torrent", "op": "update", "id": "T", "data": data});
    let delete = json!({"topic": "tracker", "op": "delete", "id": "K"});
    gateway
        .publish(json!([
            update(json!({"peers": "many"})),
            update(json!({"priority": 5})),
            delete
        ]))
        .await;
    assert_eq!(
        socket.json().await["resources"],
        json!([{"id": "T", "type": "torrent", "priority": 5}])
    );
    assert!(
        gateway
            .printed("Synapse skipped an event")
            .await
            .contains("peers")
    );
    gateway.wait_for_stat("synapse", "skips", 1).await;

    let denied = ask(&mut socket, json!({"type": "PAUSE_TORRENT", "id": "T"})).await;
    assert_eq!(denied["type"], "PERMISSION_DENIED");
    let mut expected = get(&mut socket, "T").await;
    expected["user_data"] = json!({"tags": ["kept"]});
    let resource = json!({"id": "T", "user_data": expected["user_data"]});
    ask(
        &mut socket,
        json!({"type": "UPDATE_RESOURCE", "resource": resource}),
    )
    .await;

    gateway.crash_and_restart().await;
    let mut socket = connect(&gateway, "pw").await.unwrap();
    assert_eq!(get(&mut socket, "T").await, expected);
    for (kind, ids) in [
        ("file", json!(["F"])),
        ("tracker", json!([])),
        ("server", json!([SERVER])),
    ] {
        assert_eq!(list(&mut socket, kind).await, ids);
    }
}

#[tokio::test]
async fn the_password_is_generated_and_can_be_rotated() {
    let gateway = Gateway::start("[synapse]").await;
    assert_eq!(gateway.connect("/", &[]).await.err(), Some(401));
    let generated = gateway.run(&["token", "synapse"]).await;
    let mut socket = connect(&gateway, &generated).await.unwrap();

    gateway
        .home
        .configure("[synapse]\npassword = 'new'\nprevious_passwords = ['old']");
    gateway.reload().await;
    assert!(connect(&gateway, "new").await.is_ok() && connect(&gateway, "old").await.is_ok());
    assert_eq!(connect(&gateway, &generated).await.err(), Some(401));
    assert_eq!(list(&mut socket, "server").await, json!([SERVER]));

    let watched = gateway
        .run(&["watch", "synapse", "server", "-n", "3"])
        .await;
    assert!(
        watched.lines().last().unwrap().contains("free_space"),
        "{watched}"
    );
}

#[tokio::test]
async fn only_an_explicit_setting_does_without_a_password() {
    let gateway = Gateway::start("[synapse]\nopen = true").await;
    assert!(gateway.connect("/", &[]).await.is_ok());
    assert_eq!(
        gateway
            .connect("/", &[("origin", "https://other.example")])
            .await
            .err(),
        Some(403)
    );
    for (table, blamed) in [
        ("open = true\npassword = 'pw'", "synapse.open"),
        ("command_callback = true", "synapse.command_callback"),
        ("auth = 'callback'\npassword = 'pw'", "synapse.auth"),
    ] {
        let error = Home::new(&format!("[synapse]\n{table}"))
            .fail(&["check-config"])
            .await;
        assert!(error.contains(blamed), "{error}");
    }
}

/// Checks each request's signature, notes it, and answers as it has been told to.
#[derive(Default)]
struct Backend {
    requests: Mutex<Vec<(String, Vec<u8>)>>,
    answer: Mutex<(u16, &'static str)>,
}

impl Backend {
    async fn behind_a_gateway() -> (Arc<Self>, Gateway, Socket) {
        let backend = Arc::new(Self::default());
        let url = stub::serve(Route::with_state("/*", backend.clone(), Self::serve));
        let callback =
            format!("[callback]\nurl = '{url}'\nsecret = 'key'\ncache = 0\ntimeout = 60");
        let gateway = Gateway::start(&format!(
            "{callback}\n[synapse]\nauth = 'callback'\ncommand_callback = true"
        ))
        .await;
        publish_family(&gateway).await;
        backend.will(
            200,
            r#"{"user": "ann", "role": "admin", "permissions": ["a", "b"]}"#,
        );
        let socket = connect(&gateway, "hers").await.unwrap();
        (backend, gateway, socket)
    }

    async fn serve(self: Arc<Self>, request: Request) -> http::Response {
        let name = request.uri().to_string().split_off(1);
        let body = stub::signed_body(request, &name, "key").await;
        self.requests.lock().push((name, body));
        let (status, text) = *self.answer.lock();
        http::text(StatusCode::from_u16(status).unwrap(), text)
    }

    fn will(&self, status: u16, text: &'static str) {
        *self.answer.lock() = (status, text);
    }

    fn last(&self, name: &str) -> Value {
        let (asked, body) = self.requests.lock().pop().unwrap();
        assert_eq!(asked, name);
        serde_json::from_slice(&body).unwrap()
    }
}

#[tokio::test]
async fn the_backend_checks_passwords() {
    let (backend, gateway, mut socket) = Backend::behind_a_gateway().await;
    let asked = backend.last("auth");
    assert_eq!(
        json!([asked["dialect"], asked["kind"], asked["credential"]]),
        json!(["synapse", "password", "hers"])
    );
    backend.will(401, "");
    assert_eq!(
        gateway
            .connect("/", &[("authorization", "Basic Ym9iOmhpcw==")])
            .await
            .err(),
        Some(401)
    );
    assert_eq!(backend.last("auth")["name"], "bob");
    backend.will(500, "");
    assert_eq!(connect(&gateway, "hers").await.err(), Some(503));

    let offer = ask(&mut socket, json!({"type": "UPLOAD_TORRENT", "size": 0})).await;
    gateway
        .post("revoke", json!({"tenant": "default", "user": "ann"}))
        .await;
    assert_eq!(socket.closed().await, 1008);
    let bearer = format!("Bearer {}", offer["token"].as_str().unwrap());
    assert_eq!(
        gateway
            .request("POST", "/", &[("authorization", &bearer)], "")
            .await
            .status,
        403
    );
}

#[tokio::test]
async fn each_command_goes_to_the_backend_with_its_user() {
    let (backend, _gateway, mut socket) = Backend::behind_a_gateway().await;
    backend.will(200, r#"{"id": "K"}"#);
    let magnet = "magnet:?xt=urn:btih:K";
    for (mut message, mut expected, reply) in [
        (
            json!({"type": "PAUSE_TORRENT", "id": "T"}),
            json!({"command": "pause", "id": "T"}),
            None,
        ),
        (
            json!({"type": "RESUME_TORRENT", "id": "T"}),
            json!({"command": "resume", "id": "T"}),
            None,
        ),
        (
            json!({"type": "VALIDATE_RESOURCES", "ids": ["T"]}),
            json!({"command": "validate", "id": "T"}),
            None,
        ),
        (
            json!({"type": "UPDATE_TRACKER", "id": "K"}),
            json!({"command": "update_tracker", "id": "K"}),
            None,
        ),
        (
            json!({"type": "PURGE_DNS"}),
            json!({"command": "purge_dns"}),
            None,
        ),
        (
            json!({"type": "ADD_PEER", "id": "T", "ip": "127.0.0.1:9"}),
            json!({"command": "add_peer", "id": "T", "address": "127.0.0.1:9"}),
            Some("RESOURCE_PENDING"),
        ),
        (
            json!({"type": "ADD_TRACKER", "id": "T", "uri": "http://a.example"}),
            json!({"command": "add_tracker", "id": "T", "url": "http://a.example/"}),
            Some("RESOURCES_EXTANT"),
        ),
        (
            json!({"type": "UPLOAD_MAGNET", "uri": magnet}),
            json!({"command": "add_magnet", "uri": magnet, "path": null, "start": true}),
            Some("RESOURCES_EXTANT"),
        ),
        (
            json!({"type": "UPDATE_RESOURCE", "resource": {"id": "T", "throttle_up": 9, "user_data": 1}}),
            json!({"command": "update", "id": "T", "type": "torrent", "throttle_up": 9}),
            Some("UPDATE_RESOURCES"),
        ),
        (
            json!({"type": "REMOVE_RESOURCE", "id": "K"}),
            json!({"command": "remove", "id": "K", "type": "tracker", "artifacts": false}),
            Some("RESOURCES_REMOVED"),
        ),
    ] {
        message["serial"] = 1.into();
        socket.send(message).await;
        if let Some(reply) = reply {
            assert_eq!(socket.json().await["type"], reply);
        }
        assert_eq!(get(&mut socket, "F").await["id"], "F");
        let who =
            json!({"tenant": "default", "user": "ann", "role": "admin", "permissions": ["a", "b"]});
        expected
            .as_object_mut()
            .unwrap()
            .extend(who.as_object().unwrap().clone());
        assert_eq!(backend.last("synapse/command"), expected);
    }
    assert_eq!(get(&mut socket, "T").await["throttle_up"], 9);
    assert_eq!(list(&mut socket, "tracker").await, json!([]));
}

#[tokio::test]
async fn the_backends_refusal_becomes_the_error() {
    let (backend, _gateway, mut socket) = Backend::behind_a_gateway().await;
    for (status, text, error) in [
        (409, "\u{feff}{\"reason\": \"why\"}", "INVALID_REQUEST"),
        (404, r#"{"reason": "why"}"#, "UNKNOWN_RESOURCE"),
        (
            400,
            r#"{"type": "INVALID_RESOURCE", "reason": "why"}"#,
            "INVALID_RESOURCE",
        ),
        (500, r#"{"reason": "why"}"#, "SERVER_ERROR"),
        (403, "", "PERMISSION_DENIED"),
        (501, "", "PERMISSION_DENIED"),
        (404, "<h1>why</h1>", "SERVER_ERROR"),
        (200, "{}", "SERVER_ERROR"),
    ] {
        backend.will(status, text);
        let reply = ask(
            &mut socket,
            json!({"type": "ADD_PEER", "id": "T", "ip": "127.0.0.1:9"}),
        )
        .await;
        assert_eq!(reply["type"], error, "{status} {text}");
        assert_eq!(reply["reason"] == "why", text.contains("reason"));
    }
}

#[tokio::test]
async fn uploads_leave_turns_for_logins() {
    let backend = Stub::start(json!({"user": "ann"}));
    let config = "[synapse]\nauth = 'callback'\ncommand_callback = true";
    let limits = "concurrency = 2\nqueue_timeout = 0";
    let gateway = Gateway::start(&format!("{config}\n{}{limits}", backend.table())).await;
    let send = async || {
        let mut socket = connect(&gateway, "pw").await.unwrap();
        let message = json!({"type": "UPLOAD_FILES", "path": "p"});
        upload(&gateway, &mut socket, message, &tarball("a", b"a")).await
    };
    backend.hold(Some("synapse/files"));
    let (first, ()) = tokio::join!(send(), async {
        until(async || backend.requests("synapse/files").len() == 1).await;
        assert_eq!(send().await, 500);
        assert_eq!(backend.requests("synapse/files").len(), 1);
        assert!(connect(&gateway, "pw").await.is_ok());
        backend.hold(None);
    });
    assert_eq!(first, 200);
}

#[tokio::test]
async fn uploads_and_downloads_pass_through_to_the_backend() {
    let (backend, gateway, mut socket) = Backend::behind_a_gateway().await;
    backend.will(200, r#"{"id": "T"}"#);
    assert_eq!(
        upload(
            &gateway,
            &mut socket,
            json!({"type": "UPLOAD_TORRENT"}),
            b"d\xffe"
        )
        .await,
        200
    );
    assert_eq!(socket.json().await["ids"], json!(["T"]));
    assert_eq!(backend.last("synapse/command")["metainfo"], "ZP9l");

    let message = json!({"type": "UPLOAD_FILES", "path": "a b&role=é"});
    let archive = tarball("large", &vec![7; 1 << 20]);
    assert_eq!(
        upload(&gateway, &mut socket, message.clone(), &archive).await,
        200
    );
    assert_eq!(
        upload(&gateway, &mut socket, message, &tarball("../up", b"")).await,
        400
    );
    assert_eq!(socket.json().await["type"], "TRANSFER_FAILED");
    let query =
        "path=a+b%26role%3D%C3%A9&tenant=default&user=ann&role=admin&permissions=a&permissions=b";
    assert!(backend.requests.lock().pop() == Some((format!("synapse/files?{query}"), archive)));

    backend.will(200, "234");
    let reply = download(&gateway, &mut socket, "F", "bytes=2-4").await;
    assert_eq!((reply.status, reply.text()), (206, "234".into()));
    let expected = json!({"tenant": "default", "id": "F", "torrent_id": "T", "path": "a.txt", "offset": 2, "length": 3});
    assert_eq!(backend.last("synapse/download"), expected);
    backend.will(200, "0123456789");
    assert_eq!(
        download(&gateway, &mut socket, "F", "bytes=2-4")
            .await
            .status,
        500
    );
    backend.will(404, r#"{"reason": "gone"}"#);
    assert_eq!(
        download(&gateway, &mut socket, "F", "bytes=2-4")
            .await
            .status,
        404
    );
}

#[tokio::test]
#[ignore = "needs Python"]
async fn the_example_backend_takes_a_torrent_and_its_files_and_serves_them() {
    // Each needs the other's port, so the gateway is started twice.
    let mut gateway = Gateway::start("[synapse]").await;
    let mut backend = tokio::process::Command::new("python3")
        .args([
            "-B",
            concat!(env!("CARGO_MANIFEST_DIR"), "/examples/backend.py"),
            "0",
        ])
        .env("ISOGLOSS_CALLBACK_SECRET", "key")
        .env("ISOGLOSS_API_KEY", API_KEY)
        .env("ISOGLOSS_LISTEN", gateway.address.to_string())
        .env("DOWNLOAD_DIR", gateway.home.path("downloads"))
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut output = BufReader::new(backend.stdout.take().unwrap()).lines();
    let greeting = soon(output.next_line()).await.unwrap().unwrap();
    let url = greeting.rsplit(' ').next().unwrap();
    let callback = format!("[callback]\nurl = '{url}'\nsecret = 'key'\ntimeout = 60");
    gateway.home.configure(&format!(
        "{callback}\n[synapse]\nauth = 'callback'\ncommand_callback = true"
    ));
    gateway.crash_and_restart().await;

    assert_eq!(connect(&gateway, "wrong").await.err(), Some(401));
    let socket = &mut connect(&gateway, "alice-token").await.unwrap();
    let files = |path| json!({"type": "UPLOAD_FILES", "path": path});
    let archive = tarball("Multi/sub/a.txt", b"hello world");
    assert_eq!(
        upload(&gateway, socket, files(json!("my seeds")), &archive).await,
        200
    );
    assert_eq!(
        upload(
            &gateway,
            socket,
            files(json!(gateway.home.path("out"))),
            &archive
        )
        .await,
        400
    );
    assert_eq!(socket.json().await["type"], "INVALID_REQUEST");

    let add = json!({"type": "UPLOAD_TORRENT", "path": "my seeds", "import": true});
    let metainfo = b"d4:infod5:filesld6:lengthi11e4:pathl3:sub5:a.txteee4:name5:Multiee";
    upload(&gateway, socket, add.clone(), metainfo).await;
    let id = socket.json().await["ids"][0].as_str().unwrap().to_owned();
    for (body, error) in [
        (&metainfo[..], "INVALID_REQUEST"),
        (b"junk", "TRANSFER_FAILED"),
    ] {
        upload(&gateway, socket, add.clone(), body).await;
        assert_eq!(socket.json().await["type"], error);
    }
    let info_hash = hex::decode(&id).unwrap().try_into().unwrap();
    let file = File::id_for(&info_hash, "Multi/sub/a.txt");
    assert_eq!(
        download(&gateway, socket, &file, "bytes=6-").await.text(),
        "world"
    );

    ask(socket, json!({"type": "SUBSCRIBE", "ids": [id]})).await;
    let pause = json!({"type": "PAUSE_TORRENT", "id": id});
    assert_eq!(
        ask(socket, pause.clone()).await["resources"][0]["status"],
        "paused"
    );
    let update = json!({"type": "UPDATE_RESOURCE", "resource": {"id": file, "priority": 0}});
    assert_eq!(ask(socket, update).await["resources"][0]["priority"], 0);
    let viewer = &mut connect(&gateway, "bob-token").await.unwrap();
    assert_eq!(ask(viewer, pause).await["reason"], "viewers may only look");
    assert_eq!(
        ask(socket, json!({"type": "PURGE_DNS"})).await["type"],
        "PERMISSION_DENIED"
    );
    assert_eq!(
        ask(socket, json!({"type": "REMOVE_RESOURCE", "id": id})).await["ids"],
        json!([id])
    );
    assert_eq!(list(socket, "file").await, json!([]));

    backend.kill().await.unwrap();
    assert_eq!(
        ask(socket, json!({"type": "PURGE_DNS"})).await["type"],
        "SERVER_ERROR"
    );
}
