use serde_json::{Value, json};

use crate::stub::Stub;
use crate::support::{Gateway, Home, Socket, until};

/// A socket that holds `pattern`, or the type of the message that it got instead.
pub(crate) async fn subscribe(
    gateway: &Gateway,
    token: &str,
    pattern: &str,
) -> Result<Socket, Value> {
    let mut socket = gateway.connect("/api/v1/ws", &[]).await.unwrap();
    socket.send(json!({"type": "auth", "token": token})).await;
    let greeting = socket.json().await["type"].take();
    if greeting != "connected" {
        return Err(greeting);
    }
    socket
        .send(json!({"type": "subscribe", "subscriptions": [pattern]}))
        .await;
    assert_eq!(socket.json().await["subscriptions"], json!([pattern]));
    Ok(socket)
}

/// Publishes an event for each of two sites, and tells which the socket gets first.
async fn first_site(gateway: &Gateway, socket: &mut Socket, sites: [&str; 2]) -> Value {
    let events = sites.map(|site| json!({"topic": "device.updated", "data": {"site_id": site}}));
    gateway.publish(json!(events)).await;
    socket.json().await["event"]["payload"]["site_id"].take()
}

async fn connect_agent(gateway: &Gateway, key: &str) -> (Socket, Value) {
    let mut agent = gateway.connect("/api/v1/agents/ws/a1", &[]).await.unwrap();
    agent.send(json!({"agent_key": key, "site_id": "hq"})).await;
    let answer = agent.json().await;
    (agent, answer)
}

#[tokio::test]
async fn secrets_rotate_and_token_versions_survive_a_crash() {
    let mut gateway = Gateway::start("freesdn.secret = 'one'").await;
    let old = gateway.run(&["token", "freesdn"]).await;
    gateway
        .home
        .configure("freesdn = { secret = 'two', previous_secrets = ['one'] }");
    gateway.reload().await;
    let mut socket = subscribe(&gateway, &old, "device.*").await.unwrap();
    gateway.home.configure("freesdn.secret = 'two'");
    gateway.reload().await;
    assert_eq!(
        subscribe(&gateway, &old, "device.*").await.err().unwrap(),
        "error"
    );

    let revoked = gateway
        .post("revoke", json!({"user": "demo", "token_version": 1}))
        .await;
    assert_eq!(revoked.status, 200);
    assert_eq!(socket.json().await["type"], "session_revoked");
    gateway.crash_and_restart().await;
    for (version, refusal) in [("0", Some(json!("session_revoked"))), ("1", None)] {
        let token = gateway
            .run(&["token", "freesdn", "--token-version", version])
            .await;
        assert_eq!(subscribe(&gateway, &token, "device.*").await.err(), refusal);
    }
}

#[tokio::test]
async fn the_backend_grants_sites_and_changes_them_at_revalidation() {
    let backend = Stub::start(json!({"user": "demo", "sites": ["hq"]}));
    let config = "[freesdn]\nauth = 'both'\nrevalidate_every = '50ms'";
    let gateway = Gateway::start(&format!("{config}\n{}", backend.table())).await;
    let token = gateway.run(&["token", "freesdn"]).await;
    let mut socket = subscribe(&gateway, &token, "device.*").await.unwrap();
    assert_eq!(first_site(&gateway, &mut socket, ["lab", "hq"]).await, "hq");

    backend.answer(200, json!({"user": "demo", "sites": ["lab"]}));
    // The second question from now comes after the first new answer has been applied.
    let asked = backend.requests("auth").len();
    until(async || backend.requests("auth").len() >= asked + 2).await;
    assert_eq!(
        first_site(&gateway, &mut socket, ["hq", "lab"]).await,
        "lab"
    );

    backend.answer(500, json!({}));
    let refusal = gateway
        .connect(&format!("/api/v1/ws?token={token}"), &[])
        .await;
    assert_eq!(refusal.err(), Some(503));
    assert_eq!(
        first_site(&gateway, &mut socket, ["hq", "lab"]).await,
        "lab"
    );

    backend.answer(401, json!({"reason": "revoked"}));
    assert_eq!(socket.json().await["type"], "session_revoked");
    assert_eq!(socket.closed().await, 1008);
}

#[tokio::test]
async fn filters_keep_only_configured_and_granted_sites() {
    let gateway = Gateway::start("freesdn.sites = { default = ['hq', 'lab'] }").await;
    let token = gateway
        .run(&["token", "freesdn", "--site", "hq", "--site", "gone"])
        .await;
    let mut socket = subscribe(&gateway, &token, "device.*").await.unwrap();
    socket
        .send(json!({"type": "set_filters", "site_ids": ["gone", "lab", "hq"]}))
        .await;
    assert_eq!(socket.json().await["site_ids"], json!(["hq"]));
}

#[tokio::test]
async fn a_configured_agent_is_listed_commanded_heard_and_disabled() {
    let config = |more| {
        format!(
            "[freesdn.agents]\nrevalidate_every = '50ms'\nknown = [{{ id = 'a1', key = 'k', site = 'hq'{more} }}]"
        )
    };
    let gateway = Gateway::start(&config("")).await;
    let admin = gateway
        .run(&["token", "freesdn", "--role", "super_admin"])
        .await;
    let mut watcher = subscribe(&gateway, &admin, "*").await.unwrap();
    assert_eq!(
        connect_agent(&gateway, "wrong").await.1["message"],
        "Invalid credentials"
    );
    let (mut agent, answer) = connect_agent(&gateway, "k").await;
    assert_eq!(answer["type"], "auth_success");

    agent
        .send(json!({"type": "heartbeat", "payload": {"cpu_percent": 3}}))
        .await;
    assert_eq!(
        watcher.json().await["event"]["event_type"],
        "agent.connected"
    );
    assert_eq!(
        watcher.json().await["event"]["event_type"],
        "agent.report.heartbeat"
    );
    let listed =
        json!({"id": "a1", "tenant": "default", "site_id": "hq", "heartbeat": {"cpu_percent": 3}});
    until(async || gateway.get("agents").await.json() == json!({"agents": [listed]})).await;

    let restart = json!({"agent_id": "a1", "type": "restart", "timeout_seconds": 90});
    for (kind, status, text) in [
        ("action_result", 200, r#"{"message":"m"}"#),
        ("error", 502, r#"{"error":"the agent failed: m"}"#),
    ] {
        let (reply, ()) = tokio::join!(gateway.post("agents/command", restart.clone()), async {
            let id = agent.json().await["id"].take();
            agent
                .send(json!({"type": kind, "command_id": id, "payload": {"message": "m"}}))
                .await;
        });
        assert_eq!((reply.status, &*reply.text()), (status, text));
    }
    for (order, status) in [
        (
            json!({"agent_id": "a1", "type": "x", "timeout_seconds": 0.05}),
            504,
        ),
        (json!({"agent_id": "a2", "type": "x"}), 404),
        (json!({"agent_id": "a1", "type": "x", "payload": []}), 400),
        (
            json!({"agent_id": "a1", "type": "x", "timeout_seconds": -1}),
            400,
        ),
    ] {
        assert_eq!(gateway.post("agents/command", order).await.status, status);
    }
    let keyless = gateway
        .request(
            "POST",
            "/_isogloss/agents/command",
            &[],
            restart.to_string(),
        )
        .await;
    assert_eq!(keyless.status, 401);

    gateway.home.configure(&config(", disabled = true"));
    gateway.reload().await;
    assert_eq!(agent.closed().await, 4003);
    assert_eq!(
        connect_agent(&gateway, "k").await.1["message"],
        "Agent is disabled"
    );
}

#[tokio::test]
async fn an_agent_loses_neither_its_backlog_nor_its_schedules_nor_its_connection() {
    let config = "[freesdn.agents]\nknown = [{ id = 'a1', key = 'k', site = 'hq' }]";
    let gateway = Gateway::start(config).await;
    let admin = gateway
        .run(&["token", "freesdn", "--role", "super_admin"])
        .await;
    let mut watcher = subscribe(&gateway, &admin, "*").await.unwrap();
    let (mut agent, _) = connect_agent(&gateway, "k").await;
    for number in 0..505 {
        agent
            .send(json!({"type": "log", "payload": {"n": number}}))
            .await;
    }
    assert_eq!(
        watcher.json().await["event"]["event_type"],
        "agent.connected"
    );
    for number in 0..505 {
        assert_eq!(
            watcher.json().await["event"]["payload"]["report"]["payload"]["n"],
            number
        );
    }

    let order = |kind, fill: usize| json!({"agent_id": "a1", "type": kind, "payload": {"fill": "x".repeat(fill)}});
    let reply = gateway
        .post("agents/command", order("too_large", (1 << 20) - 70))
        .await;
    assert_eq!(reply.status, 413);
    assert!(reply.text().contains("1048576"), "{}", reply.text());
    // Neither that command nor a list of schedules has come before this one.
    let (reply, ()) = tokio::join!(
        gateway.post("agents/command", order("large", (1 << 20) - 300)),
        async {
            let command = agent.json().await;
            assert_eq!(command["type"], "large");
            agent
                .send(json!({"type": "action_result", "command_id": command["id"], "payload": {}}))
                .await;
        }
    );
    assert_eq!(reply.status, 200);
}

#[tokio::test]
async fn the_backend_admits_an_agent_gives_its_schedules_and_gets_its_reports() {
    let backend = Stub::start(json!({"user": "a1", "tenant": "acme", "role": "agent"}));
    let config = |auth| {
        format!(
            "[freesdn.agents]\n{auth}\nreports = 'callback'\n{}",
            backend.table()
        )
    };
    let gateway = Gateway::start(&config("auth = 'callback'")).await;
    let (mut agent, answer) = connect_agent(&gateway, "k").await;
    assert_eq!(answer["type"], "auth_success");
    let asked = &backend.requests("auth")[0];
    assert_eq!(
        json!([asked["dialect"], asked["name"], asked["credential"]]),
        json!(["freesdn_agent", "a1", "k"])
    );
    agent
        .send(json!({"type": "log", "payload": {"line": "up"}}))
        .await;
    agent.0.close(None).await.unwrap();
    until(async || backend.requests("freesdn/agent").len() == 3).await;
    let news = backend.requests("freesdn/agent");
    assert_eq!(
        json!([news[0]["event"], news[1]["event"], news[2]["event"]]),
        json!(["connected", "report", "disconnected"])
    );
    assert_eq!(
        json!([news[1]["tenant"], news[1]["report"]["payload"]]),
        json!(["acme", {"line": "up"}])
    );

    let schedules = json!({"schedules": [{"cron": "0 3 * * *"}]});
    backend.answer(200, schedules.clone());
    let gateway = Gateway::start(&config("known = [{ id = 'a1', key = 'k', site = 'hq' }]")).await;
    let (mut agent, _) = connect_agent(&gateway, "k").await;
    assert_eq!(agent.json().await["payload"], schedules);
}

#[tokio::test]
async fn a_drain_says_goodbye_to_an_agent_and_waits_a_while_for_its_reports() {
    for backend_returns in [true, false] {
        let backend = Stub::start(json!({}));
        let agents = "reports = 'callback'\nknown = [{ id = 'a1', key = 'k', site = 'hq' }]";
        let mut gateway =
            Gateway::start(&format!("[freesdn.agents]\n{agents}\n{}", backend.table())).await;
        backend.hold(Some("freesdn/agent"));
        let (mut agent, _) = connect_agent(&gateway, "k").await;
        for kind in ["log", "heartbeat"] {
            agent.send(json!({"type": kind, "payload": {}})).await;
        }
        until(async || gateway.get("agents").await.json()["agents"][0]["heartbeat"] == json!({}))
            .await;

        gateway.signal("TERM").await;
        assert_eq!(agent.closed().await, 1001);
        drop(agent);
        if backend_returns {
            backend.hold(None);
        } else {
            gateway.printed("gave up waiting for agents' reports").await;
        }
        assert!(gateway.exited().await.success());
        let news = backend.requests("freesdn/agent");
        let events: Vec<_> = news.iter().map(|news| news["event"].clone()).collect();
        let all = ["connected", "report", "report", "disconnected"];
        assert_eq!(events, all[..if backend_returns { 4 } else { 1 }]);
    }
}

#[tokio::test]
async fn settings_that_cannot_work_are_named() {
    let agent = "{ id = 'a', key = 'k', site = 's' }";
    for (config, key) in [
        ("freesdn.origins = ['*']", "freesdn.origins[0]"),
        (
            "freesdn.permissions = { admin = 'a:read' }",
            "freesdn.permissions",
        ),
        ("freesdn.agents.auth = 'callback'", "freesdn.agents.auth"),
        ("freesdn.agents.reports = 'both'", "freesdn.agents.reports"),
        (
            &format!("freesdn.agents.known = [{agent}, {agent}]"),
            "freesdn.agents.known[1].id",
        ),
    ] {
        let error = Home::new(config).fail(&["check-config"]).await;
        assert!(error.contains(key), "{error}");
    }
}
