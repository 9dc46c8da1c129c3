use std::time::Duration;

use isogloss_core::{AuthError, Hub, Json, Principal, async_trait};
use isogloss_freesdn::agent::{Agent, Command, CommandError, Handler, Report};
use serde_json::json;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use crate::support::*;

/// Passes on the name of each call, as fast as the test takes them.
struct Diary(mpsc::Sender<String>);

#[async_trait]
impl Handler for Diary {
    async fn report(&self, _: &Agent, report: Report) {
        _ = self.0.send(report.kind).await;
    }

    async fn disconnected(&self, agent: &Agent) {
        _ = self.0.send(format!("{} left", agent.id())).await;
    }
}

async fn with_diary() -> (AgentNode, mpsc::Receiver<String>) {
    let (diary, entries) = mpsc::channel(1);
    (
        AgentNode::with(&Hub::new(), |agents| agents.handler(Diary(diary))).await,
        entries,
    )
}

#[tokio::test]
async fn each_refusal_has_its_words_and_code() {
    let node = AgentNode::new().await;
    let elsewhere = json!({"agent_key": "key", "site_id": "lab"});
    for (id, hello, verdict, message, code) in [
        (
            "",
            json!({"agent_key": "key"}),
            Ok(approved()),
            "Missing agent_key or site_id",
            4001,
        ),
        (
            "a1",
            json!("text"),
            Ok(approved()),
            "Missing agent_key or site_id",
            4001,
        ),
        ("a1/x", hello(), Ok(approved()), "Invalid agent ID", 4001),
        (
            "a1",
            hello(),
            Err(AuthError::Invalid),
            "Invalid credentials",
            4003,
        ),
        ("a2", hello(), Ok(approved()), "Invalid credentials", 4003),
        (
            "a1",
            hello(),
            Err(AuthError::Revoked),
            "Agent is disabled",
            4003,
        ),
        (
            "a1",
            hello(),
            Ok(Principal::new("acme", "a1")),
            "Agent is not approved",
            4003,
        ),
        ("a1", elsewhere, Ok(approved()), "Site mismatch", 4003),
    ] {
        node.verdict.set(verdict);
        let mut agent = node.connect(id).await;
        send(&mut agent, hello).await;
        assert_eq!(
            next(&mut agent).await,
            json!({"type": "auth_error", "message": message})
        );
        assert_eq!(agent.closed().await.code(), code);
    }
    assert!(node.agents.connected().is_empty());
}

#[tokio::test(start_paused = true)]
async fn passing_faults_get_no_auth_error() {
    let node = AgentNode::new().await;
    assert_eq!(node.connect("a1").await.closed().await.code(), 4001);
    node.verdict.set(Err(AuthError::Unavailable));
    let mut agent = node.connect("a1").await;
    send(&mut agent, hello()).await;
    assert_eq!(agent.closed().await.code(), 1013);
}

#[tokio::test]
async fn only_an_admitted_agent_may_send_large_messages() {
    let (node, mut diary) = with_diary().await;
    let large = json!({"type": "scan_result", "payload": "x".repeat(1 << 20)});
    let mut stranger = node.connect("a1").await;
    send(&mut stranger, large.clone()).await;
    assert_eq!(stranger.closed().await.code(), 1009);
    let mut agent = node.open().await;
    send(&mut agent, large).await;
    assert_eq!(diary.recv().await.unwrap(), "scan_result");
}

#[tokio::test(start_paused = true)]
async fn answers_find_their_commands_and_progress_ends_none() {
    let node = AgentNode::new().await;
    let mut agent = node.open().await;
    let scan = Command::new("scan_network").with_payload(Json::parse(r#"{"n":1}"#).unwrap());
    let (scanned, restarted, ignored, ()) = tokio::join!(
        biased;
        node.agents.command("a1", scan.with_correlation_id("job").with_priority(2)),
        node.agents.command("a1", Command::new("restart")),
        node.agents.command("a1", Command::new("x").with_timeout(Duration::from_secs(2))),
        async {
            let (scan, restart) = (next(&mut agent).await, next(&mut agent).await);
            let expected = json!({"id": scan["id"], "type": "scan_network", "payload": {"n": 1}, "correlation_id": "job",
                "priority": 2, "timeout_seconds": 30.0, "created_at": scan["created_at"].as_str().unwrap()});
            assert_eq!(scan, expected);
            report(&mut agent, "scan_progress", &scan, json!({"percent": 50})).await;
            report(&mut agent, "error", &restart, json!({"message": "busy"})).await;
            report(&mut agent, "action_result", &scan, json!({"result": 3})).await;
        },
    );
    assert_eq!(scanned.unwrap().as_str(), r#"{"result":3}"#);
    assert!(matches!(restarted, Err(CommandError::Failed(text)) if text == "busy"));
    assert!(matches!(ignored, Err(CommandError::TimedOut)));
    let absent = node.agents.command("a2", Command::new("restart")).await;
    assert!(matches!(absent, Err(CommandError::NotConnected)));
}

#[tokio::test(start_paused = true)]
async fn open_commands_are_capped_and_their_answers_are_not_paced() {
    let node = AgentNode::new().await;
    let mut agent = node.open().await;
    let (mut waiting, mut commands) = (tokio::task::JoinSet::new(), Vec::new());
    for _ in 0..256 {
        let agents = node.agents.clone();
        waiting.spawn(async move { agents.command("a1", Command::new("x")).await });
        commands.push(next(&mut agent).await);
    }
    let one_more = node.agents.command("a1", Command::new("x")).await;
    assert!(matches!(one_more, Err(CommandError::Busy(256))));
    for command in &commands {
        report(&mut agent, "action_result", command, json!({})).await;
    }
    assert!(waiting.join_all().await.iter().all(Result::is_ok));
    let start = Instant::now();
    for _ in 0..510 {
        report(&mut agent, "action_result", &commands[0], json!({})).await;
    }
    assert_eq!(start.elapsed(), Duration::from_secs(1));
}

#[tokio::test(start_paused = true)]
async fn reports_reach_the_handler_in_order_even_after_the_agent_has_gone() {
    let (node, mut diary) = with_diary().await;
    let mut agent = node.open().await;
    for text in [
        r#"{"payload":{}}"#,
        "not JSON",
        "[]",
        r#"{"type":"pong"}"#,
        r#"{"type":"log"}"#,
    ] {
        agent.send(text).await;
    }
    drop(agent);
    for expected in ["heartbeat", "pong", "log", "a1 left"] {
        assert_eq!(diary.recv().await.unwrap(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_backlog_is_read_at_once_and_more_is_paced_with_nothing_lost() {
    let (node, mut diary) = with_diary().await;
    let (mut agent, start) = (node.open().await, Instant::now());
    for number in 0..500 {
        send(&mut agent, json!({"type": number.to_string()})).await;
    }
    assert_eq!(start.elapsed(), Duration::ZERO);

    // Both the handler and the pace hold the agent up for longer than a heartbeat may take.
    let heard = tokio::spawn(async move {
        sleep(Duration::from_secs(100)).await;
        for number in 0..2500 {
            assert_eq!(diary.recv().await.unwrap(), number.to_string());
        }
    });
    for number in 500..2500 {
        send(&mut agent, json!({"type": number.to_string()})).await;
    }
    heard.await.unwrap();
    assert_eq!(start.elapsed().as_secs(), 248);
    assert_eq!(agent.peer().close_reason(), None);
    assert_eq!(node.agents.connected().len(), 1);
}

/// Gives every agent one schedule: a text of this length.
struct Timetable(usize);

#[async_trait]
impl Handler for Timetable {
    async fn connected(&self, _: &Agent) -> Option<Vec<Json>> {
        Some(vec![Json::encode(&"x".repeat(self.0)).unwrap()])
    }

    async fn report(&self, _: &Agent, _: Report) {}
}

#[tokio::test(start_paused = true)]
async fn schedules_are_sent_only_when_they_are_known_and_fit() {
    let with = async |length| {
        AgentNode::with(&Hub::new(), |agents| agents.handler(Timetable(length))).await
    };
    let told = next(&mut with(1).await.open().await).await;
    assert_eq!(told["type"], "update_schedule");
    assert_eq!(told["payload"], json!({"schedules": ["x"]}));
    for node in [AgentNode::new().await, with((1 << 20) - 50).await] {
        assert_eq!(next(&mut node.open().await).await["type"], "get_health");
    }
}

#[tokio::test(start_paused = true)]
async fn a_command_is_sent_only_if_its_frame_fits_the_agent() {
    let node = AgentNode::new().await;
    let mut agent = node.open().await;
    let send = async |length| {
        let payload = Json::encode(&json!({"a": "x".repeat(length)})).unwrap();
        let command = Command::new("x").with_payload(payload);
        let command = command.with_timeout(Duration::from_secs(1));
        node.agents.command("a1", command).await.unwrap_err()
    };
    let CommandError::TooLarge(bytes) = send(1 << 20).await else {
        panic!("the command was sent");
    };
    let longest = (2 << 20) - bytes;
    assert!(matches!(
        send(longest + 1).await,
        CommandError::TooLarge(1_048_577)
    ));
    assert!(agent.pending().await.is_empty());
    assert!(matches!(send(longest).await, CommandError::TimedOut));
    assert_eq!(agent.text().await.len(), 1 << 20);
}

#[tokio::test(start_paused = true)]
async fn health_is_asked_for_and_an_agent_without_heartbeats_is_closed() {
    let node = AgentNode::new().await;
    let (mut agent, start) = (node.open().await, Instant::now());
    let asked = next(&mut agent).await;
    let terms = json!([asked["type"], asked["priority"], asked["timeout_seconds"]]);
    assert_eq!(
        (terms, start.elapsed().as_secs()),
        (json!(["get_health", 1, 10.0]), 30)
    );
    send(
        &mut agent,
        json!({"type": "heartbeat", "payload": {"cpu_percent": 3}}),
    )
    .await;
    next(&mut agent).await;
    assert_eq!(
        node.agents.connected()[0].heartbeat().unwrap().as_str(),
        r#"{"cpu_percent":3}"#
    );
    assert_eq!(
        (close_code(&mut agent).await, start.elapsed().as_secs()),
        (1001, 120)
    );
    assert!(node.agents.connected().is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_agent_that_loses_its_approval_is_closed() {
    let node = AgentNode::with(&Hub::new(), |agents| {
        agents.heartbeat_timeout(Duration::MAX)
    })
    .await;
    let mut agent = node.open().await;
    node.verdict.set(Ok(approved().with_role("pending")));
    assert_eq!(close_code(&mut agent).await, 4003);
}
