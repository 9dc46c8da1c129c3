//! What the nodes share, and how a single node's data gets there.

use serde_json::{Value, json};

use super::{DIALECTS, NatsServer, node};
use crate::stub::Stub;
use crate::support::{Gateway, Home, Reply, Socket, soon, until};

const ALICE: (&str, &str) = ("authorization", "Bearer alice-key-that-all-nodes-share");

async fn post(gateway: &Gateway, path: &str, credential: (&str, &str), body: Value) -> Reply {
    let origin = format!("http://{}", gateway.address);
    let headers = [credential, ("origin", &origin)];
    let reply = gateway
        .request("POST", path, &headers, body.to_string())
        .await;
    assert!(reply.status < 300, "{path}: {}", reply.text());
    reply
}

async fn synapse(gateway: &Gateway) -> Socket {
    let mut socket = gateway
        .connect("/?password=synapse-password", &[])
        .await
        .unwrap();
    assert_eq!(socket.json().await["type"], "RPC_VERSION");
    socket
}

/// Synapse's server resource, whole.
async fn server_resource(gateway: &Gateway) -> Value {
    let mut socket = synapse(gateway).await;
    socket
        .send(json!({"type": "FILTER_SUBSCRIBE", "serial": 1, "kind": "server"}))
        .await;
    let ids = socket.json().await["ids"].take();
    socket
        .send(json!({"type": "GET_RESOURCES", "serial": 2, "ids": ids}))
        .await;
    socket.json().await["resources"][0].take()
}

/// One of each thing that outlives a process.
struct Lasting {
    revoked_token: String,
    rotated_key: String,
}

impl Lasting {
    async fn make(gateway: &Gateway) -> Self {
        let revoked_token = gateway.run(&["token", "freesdn"]).await;
        assert_eq!(
            gateway.post("revoke", json!({"user": "demo"})).await.status,
            200
        );
        let rotated = post(gateway, "/api/me/api_key/rotate", ALICE, json!({})).await;

        let space = json!({"topic": "server", "op": "update", "data": {"free_space": 7}});
        gateway.publish(space).await;
        let id = server_resource(gateway).await["id"].take();
        let resource = json!({"id": id, "user_data": {"theme": "dark"}});
        let mut socket = synapse(gateway).await;
        socket
            .send(json!({"type": "UPDATE_RESOURCE", "serial": 1, "resource": resource}))
            .await;
        until(async || server_resource(gateway).await["user_data"] == resource["user_data"]).await;

        gateway.run(&["record", "keygen", "key"]).await;
        gateway
            .run(&["record", "submit", "--key", "key", "kept"])
            .await;
        Self {
            revoked_token,
            rotated_key: format!("Bearer {}", rotated.json()["api_key"].as_str().unwrap()),
        }
    }

    async fn assert_on(&self, gateway: &Gateway) {
        let path = format!("/api/v1/ws?token={}", self.revoked_token);
        let mut socket = gateway.connect(&path, &[]).await.unwrap();
        assert_eq!(socket.json().await["type"], "session_revoked");
        assert_eq!(gateway.connect("/api/ws", &[ALICE]).await.err(), Some(401));
        let rotated = [("authorization", &*self.rotated_key)];
        assert!(gateway.connect("/api/ws", &rotated).await.is_ok());
        let server = server_resource(gateway).await;
        assert_eq!(server["free_space"], 7);
        assert_eq!(server["user_data"]["theme"], "dark");
        let records = gateway.run(&["record", "query"]).await;
        assert!(
            records.contains("kept") && records.lines().count() == 1,
            "{records}"
        );
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn lasting_state_is_on_running_late_and_restarted_nodes() {
    let server = NatsServer::start().await;
    let (first, mut second) = tokio::join!(node(&server, DIALECTS), node(&server, DIALECTS));
    let lasting = Lasting::make(&first).await;
    lasting.assert_on(&second).await;
    drop(first);
    second.crash_and_restart().await;
    lasting.assert_on(&second).await;
    lasting.assert_on(&node(&server, DIALECTS).await).await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn one_command_moves_a_single_node_into_a_cluster() {
    let server = NatsServer::start().await;
    let mut single = Gateway::start(DIALECTS).await;
    let lasting = Lasting::make(&single).await;
    let home = single.home.clone();
    home.configure(&format!("broker = '{}'\n{DIALECTS}", server.url()));
    assert!(home.fail(&["migrate"]).await.contains("another process"));
    single.signal("KILL").await;
    single.exited().await;

    for copied in [1, 0] {
        let output = soon(home.command(&["migrate"]).output()).await.unwrap();
        let report = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{report}");
        for name in ["records", "revocations"] {
            let line = format!("{name}: {copied} copied.");
            assert!(report.lines().any(|it| it == line), "{report}");
        }
        lasting.assert_on(&node(&server, DIALECTS).await).await;
    }
    lasting.assert_on(&home.start().await).await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn of_two_migrated_nodes_the_later_revocation_holds() {
    let (mut earlier, mut later) = tokio::join!(Gateway::start(DIALECTS), Gateway::start(DIALECTS));
    let mut tokens = Vec::new();
    for (gateway, version) in [(&mut earlier, 9), (&mut later, 10)] {
        let mint = ["token", "freesdn", "--token-version", "10"];
        let before = gateway.run(&mint).await;
        let revocation = json!({"user": "demo", "token_version": version});
        assert_eq!(gateway.post("revoke", revocation).await.status, 200);
        tokens = vec![
            (before, "session_revoked"),
            (gateway.run(&mint).await, "connected"),
        ];
        gateway.signal("KILL").await;
        gateway.exited().await;
    }
    let server = NatsServer::start().await;
    for single in [&earlier, &later, &earlier] {
        single
            .home
            .configure(&format!("broker = '{}'", server.url()));
        single.home.run(&["migrate"]).await;
    }
    let gateway = node(&server, DIALECTS).await;
    for (token, greeting) in tokens {
        let path = format!("/api/v1/ws?token={token}");
        let mut socket = gateway.connect(&path, &[]).await.unwrap();
        assert_eq!(socket.json().await["type"], greeting);
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn records_are_exported_from_a_node_and_imported_through_the_broker() {
    let server = NatsServer::start().await;
    let old = node(&server, "[record]").await;
    old.run(&["record", "keygen", "key"]).await;
    old.run(&["record", "submit", "--key", "key", "kept"]).await;
    old.run(&["record", "export", "backup"]).await;

    let config = "nats.prefix = 'new'\n[record]";
    let (one, other) = tokio::join!(node(&server, config), node(&server, config));
    assert_eq!(other.run(&["record", "query"]).await, "");
    one.run(&[
        "record",
        "import",
        old.home.path("backup").to_str().unwrap(),
    ])
    .await;
    until(async || other.run(&["record", "query"]).await.contains("kept")).await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn mosaic_logins_focus_and_snapshots_are_shared() {
    let home = Home::empty();
    home.write("password", "the password");
    let input = std::fs::File::open(home.path("password")).unwrap();
    let hashed = soon(home.command(&["hash-password"]).stdin(input).output()).await;
    let hash = String::from_utf8(hashed.unwrap().stdout).unwrap();
    let config = format!(
        "mosaic.users = [{{ id = 1, name = 'bob', password_hash = '{}' }}]",
        hash.trim()
    );
    let server = NatsServer::start().await;
    let (first, second) = tokio::join!(node(&server, &config), node(&server, &config));

    let login = json!({"username": "bob", "password": "the password"});
    let login = post(&first, "/api/login", ("accept", "*/*"), login).await;
    let cookie = login.headers["set-cookie"].to_str().unwrap();
    let cookie = ("cookie", cookie.split(';').next().unwrap());
    post(
        &second,
        "/api/inspector/focus",
        cookie,
        json!({"id": "t1", "tabs": ["overview"]}),
    )
    .await;
    first
        .publish(json!({"topic": "torrents:tick", "data": []}))
        .await;

    let late = node(&server, &config).await;
    let mut socket = late.connect("/api/ws", &[cookie]).await.unwrap();
    assert_eq!(socket.json().await["type"], "torrents:tick");
    let tick = |id| json!({"topic": "inspector:tick", "id": id, "data": {"id": id}});
    first.publish(json!([tick("t2"), tick("t1")])).await;
    assert_eq!(socket.json().await["payload"]["id"], "t1");
    post(&second, "/api/logout", cookie, json!({})).await;
    assert_eq!(socket.closed().await, 1008);
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_command_reaches_an_agent_on_another_node() {
    let server = NatsServer::start().await;
    let config =
        "freesdn.secret = 's'\nfreesdn.agents.known = [{ id = 'a1', key = 'k', site = 'hq' }]";
    let (holder, other) = tokio::join!(node(&server, config), node(&server, config));
    let mut agent = holder.connect("/api/v1/agents/ws/a1", &[]).await.unwrap();
    agent.send(json!({"agent_key": "k", "site_id": "hq"})).await;
    until(async || other.get("agents").await.json()["agents"][0]["id"] == "a1").await;

    let obey = async {
        let mut command = agent.json().await;
        while command["type"] != "restart" {
            command = agent.json().await;
        }
        let payload = json!({"done": true});
        agent
            .send(json!({"type": "action_result", "command_id": command["id"], "payload": payload}))
            .await;
    };
    let order = json!({"agent_id": "a1", "type": "restart", "timeout_seconds": 90});
    let (reply, ()) = tokio::join!(other.post("agents/command", order), obey);
    assert_eq!((reply.status, reply.json()), (200, json!({"done": true})));
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn an_upload_works_once_on_whichever_node_it_reaches() {
    let (server, backend) = (NatsServer::start().await, Stub::start(json!({})));
    let config = "[synapse]\npassword = 'synapse-password'\ncommand_callback = true";
    let config = format!("{config}\n{}", backend.table());
    let (near, far) = tokio::join!(node(&server, &config), node(&server, &config));
    let mut tarball = tar::Builder::new(Vec::new());
    let mut header = tar::Header::new_gnu();
    header.set_size(2);
    tarball.append_data(&mut header, "a", &b"hi"[..]).unwrap();
    let tarball = tarball.into_inner().unwrap();

    let mut socket = synapse(&near).await;
    let mut offer = async |serial: u64, path: &str| {
        let size = tarball.len();
        let ask = json!({"type": "UPLOAD_FILES", "serial": serial, "size": size, "path": path});
        socket.send(ask).await;
        format!("Bearer {}", socket.json().await["token"].as_str().unwrap())
    };
    let upload = async |gateway: &Gateway, bearer: &str, body: &[u8]| {
        let headers = [("authorization", bearer)];
        let reply = gateway.request("POST", "/", &headers, body.to_vec()).await;
        reply.status
    };
    let bearer = offer(1, "far").await;
    assert_eq!(upload(&far, &bearer, &tarball).await, 200);
    assert_eq!(backend.requests("synapse/files").len(), 1);
    assert_eq!(upload(&near, &bearer, &tarball).await, 403);

    let bearer = offer(2, "both").await;
    let (here, there) = tokio::join!(
        upload(&near, &bearer, &tarball),
        upload(&far, &bearer, &tarball)
    );
    assert_eq!((here.min(there), here.max(there)), (200, 403));

    let bearer = offer(3, "short").await;
    assert_eq!(upload(&far, &bearer, b"").await, 400);
    let verdict = socket.json().await;
    assert_eq!(
        (&verdict["type"], &verdict["serial"]),
        (&json!("TRANSFER_FAILED"), &json!(3))
    );
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_node_that_stops_cleanly_leaves_room_for_its_successor() {
    let server = NatsServer::configured(
        "accounts { A { jetstream { max_consumers: 1 }, users: [{ user: a, password: a }] } }
        no_auth_user: a",
    )
    .await;
    for _ in 0..3 {
        let mut gateway = node(&server, "drain = { delay = 0, spread = 0 }").await;
        gateway.signal("TERM").await;
        assert!(gateway.exited().await.success());
        assert!(!gateway.output().contains("10026"), "{}", gateway.output());
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_session_is_ended_on_every_node_and_on_later_ones() {
    let (server, config) = (NatsServer::start().await, crate::tokens::both_dialects());
    let (one, other) = tokio::join!(node(&server, &config), node(&server, &config));
    let [phone, laptop] = ["phone", "laptop"].map(|jti| one.mint("freesdn", json!({"jti": jti})));
    let mut ended = other.present("freesdn", &phone).await.unwrap();
    let mut spared = other.present("freesdn", &laptop).await.unwrap();
    let revocation = json!({"tenant": "acme", "user": "ann", "session": "phone"});
    assert_eq!(one.post("revoke", revocation).await.status, 200);
    assert_eq!(ended.closed().await, 1008);
    assert!(spared.is_open().await);
    for gateway in [one, other, node(&server, &config).await] {
        assert_eq!(gateway.present("freesdn", &phone).await.err(), Some(1008));
        gateway.present("freesdn", &laptop).await.unwrap();
    }
}
