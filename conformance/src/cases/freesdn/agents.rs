use std::time::Duration;

use super::{settings::Agent, *};
use crate::target::Hook;

pub(super) const AGENTS: Requirement = Requirement {
    name: "freesdn.agent",
    summary: "An agent has a socket of its own, on which it takes commands and sends reports.",
    checks: checks! {
        Needed admitted: "Its key and its site get `auth_success`, with its id.";
        Needed refused: "A wrong key, another site or a missing field gets `auth_error`, and the connection ends.";
        Choice refusal_codes: "The close code is 4001 for a missing field, and otherwise 4003.";
        Choice deadline [waits 10]: "An agent that says nothing for 10 s gets close 4001.";
        Needed backlog: "The 500 reports that an agent has queued while offline may come at once.";
        Choice reports_passed_on: "Reports reach a `super_admin` as events, in order.";
        Choice unknown_report: "Text that is not JSON, or a report of an unknown type, leaves the socket open.";
        Needed command: "A command has `id`, `type`, `payload`, `priority` and `timeout_seconds`, and `action_result` ends it well.";
        Needed failed_command: "`error` ends it as a failure, even after a report of progress.";
        Needed command_size: "No command's frame is over 1 MiB, at which an agent hangs up.";
    },
};

const LARGEST_FRAME: usize = 1 << 20;
const COMMAND: &str = "report_status";

fn agent(cx: &Context) -> Verdict<&Agent> {
    need(cx.freesdn().agent.as_ref(), "`freesdn.agent`")
}

async fn connect(cx: &Context) -> Verdict<Socket> {
    let base = cx.path().trim_end_matches("/ws");
    cx.connect(Request::upgrade(format!(
        "{base}/agents/ws/{}",
        agent(cx)?.id
    )))
    .await
}

/// A socket on which the agent's credentials have been sent, with these changes.
async fn introduce(cx: &Context, changes: Value) -> Verdict<Socket> {
    let agent = agent(cx)?;
    let key = need(agent.key.as_ref(), "`freesdn.agent.key`")?;
    let mut socket = connect(cx).await?;
    socket
        .send(with(
            json!({"agent_key": key, "site_id": agent.site}),
            changes,
        ))
        .await;
    Ok(socket)
}

async fn open(cx: &Context) -> Verdict<Socket> {
    let mut socket = introduce(cx, json!({})).await?;
    socket
        .expect(json!({"type": "auth_success", "agent_id": agent(cx)?.id}))
        .await?;
    Ok(socket)
}

fn report(kind: &str, payload: Value) -> Value {
    json!({"type": kind, "payload": payload, "timestamp": jiff::Timestamp::now().to_string()})
}

async fn send_logs(socket: &mut Socket, count: u64) {
    let log = |n| Frame::text(report("log", json!({"message": "conformance", "n": n})));
    socket
        .send_together(&Vec::from_iter((0..count).map(log)))
        .await;
}

async fn admitted(cx: &Context) -> Verdict {
    open(cx).await?.round_trip().await
}

fn bad_introductions() -> [(Value, u16); 3] {
    [
        (json!({"agent_key": "not-the-key"}), 4003),
        (json!({"site_id": uuid()}), 4003),
        (json!({"site_id": ""}), 4001),
    ]
}

async fn refused(cx: &Context) -> Verdict {
    for (changes, _) in bad_introductions() {
        let mut socket = introduce(cx, changes).await?;
        shaped(
            &[(Text, "message")],
            &socket.expect(json!({"type": "auth_error"})).await?,
        )?;
        socket.end().await?;
    }
    Ok(())
}

async fn refusal_codes(cx: &Context) -> Verdict {
    for (changes, code) in bad_introductions() {
        introduce(cx, changes).await?.closed_with(code).await?;
    }
    Ok(())
}

async fn deadline(cx: &Context) -> Verdict {
    let mut socket = connect(cx).await?;
    socket.patience += Duration::from_secs(10);
    socket.closed_with(4001).await.map(drop)
}

/// Shows that the server has read all that came before, and still serves the agent. A pong shows
/// less, since a library may send it ahead of the application.
async fn still_served(cx: &Context, socket: &mut Socket) -> Verdict {
    socket.round_trip().await?;
    match commands(cx) {
        Ok(_) => {
            order(cx, socket, json!({}), &["action_result"])
                .await?
                .outcome
        }
        Err(_) => socket.round_trip().await,
    }
}

async fn backlog(cx: &Context) -> Verdict {
    let mut socket = open(cx).await?;
    send_logs(&mut socket, 500).await;
    still_served(cx, &mut socket).await
}

async fn reports_passed_on(cx: &Context) -> Verdict {
    let organization = need(agent(cx)?.reports_to.as_ref(), "`freesdn.agent.reports_to`")?;
    let admin = json!({"role": "super_admin", "org_id": organization});
    let mut watcher = FreeSdn::new(cx).open_as(admin).await?;
    subscribe(&mut watcher, &["*"]).await?;
    let mut socket = open(cx).await?;
    for n in 0..5 {
        socket
            .send(report("metrics", json!({"case": cx.tag, "n": n})))
            .await;
    }
    for n in 0..5 {
        let payload = json!({"report": {"payload": {"case": cx.tag}}});
        let event = json!({"event_type": "agent.report.metrics", "payload": payload});
        let found = watcher.find(json!({"event": event})).await?;
        same(
            json!(n),
            &found["event"]["payload"]["report"]["payload"]["n"],
        )?;
    }
    Ok(())
}

async fn unknown_report(cx: &Context) -> Verdict {
    let mut socket = open(cx).await?;
    socket.send_frame(&Frame::text("{not json")).await;
    socket.send(report("dance", json!({}))).await;
    still_served(cx, &mut socket).await
}

fn commands(cx: &Context) -> Verdict<Hook> {
    let agent = agent(cx)?;
    if let (
        true,
        Some(Hook::Post {
            endpoint, bearer, ..
        }),
    ) = (agent.is_of_gateway, cx.run.events.clone())
    {
        let path = "/_isogloss/agents/command".to_owned();
        return Ok(Hook::Post {
            endpoint,
            path,
            bearer,
        });
    }
    Hook::of_dialect(
        need(agent.commands.as_ref(), "`freesdn.agent.commands`")?,
        &cx.run,
    )
}

struct Order {
    /// What the agent was sent, or null.
    command: Value,
    /// How it ended for whoever gave it.
    outcome: Verdict,
}

/// Has the server send a command, and answers that with reports of these types.
async fn order(
    cx: &Context,
    socket: &mut Socket,
    payload: Value,
    answers: &[&str],
) -> Verdict<Order> {
    let hook = commands(cx)?;
    let input = json!({"agent_id": agent(cx)?.id, "type": COMMAND, "payload": payload});
    let mut call = std::pin::pin!(hook.call(&cx.net, input));
    // The server may send commands of its own too.
    let pick = |message: &Message| {
        let command = message.json().filter(|it| it["type"] == COMMAND)?;
        Some((command, message.to_string().len()))
    };
    let (command, length) = tokio::select! {
        outcome = &mut call => return Ok(Order { command: Value::Null, outcome }),
        found = socket.find_map("the command", pick) => found?,
    };
    ensure(
        length <= LARGEST_FRAME,
        "a frame of 1 MiB at most",
        format!("{length} bytes"),
    )?;
    for &kind in answers {
        let payload = match kind {
            "action_result" => json!({"status": "completed", "result": {}}),
            _ => json!({"message": "conformance"}),
        };
        socket
            .send(with(
                report(kind, payload),
                json!({"command_id": command["id"]}),
            ))
            .await;
    }
    Ok(Order {
        command,
        outcome: call.await,
    })
}

async fn command(cx: &Context) -> Verdict {
    let payload = json!({"case": cx.tag});
    let order = order(
        cx,
        &mut open(cx).await?,
        payload.clone(),
        &["action_result"],
    )
    .await?;
    order.outcome?;
    includes(json!({"payload": payload}), &order.command)?;
    shaped(
        &[
            (Text, "id"),
            (Integer, "priority"),
            (Number, "timeout_seconds"),
        ],
        &order.command,
    )
}

async fn failed_command(cx: &Context) -> Verdict {
    let order = order(
        cx,
        &mut open(cx).await?,
        json!({}),
        &["scan_progress", "error"],
    )
    .await?;
    ensure(!order.command.is_null(), "the command", "none")?;
    ensure(order.outcome.is_err(), "a failure of the hook", "success")
}

async fn command_size(cx: &Context) -> Verdict {
    let mut socket = open(cx).await?;
    // The first cannot fit with its envelope, and the second only just does.
    for room in [100, 400] {
        let payload = json!({"fill": "x".repeat(LARGEST_FRAME - room)});
        order(cx, &mut socket, payload, &["action_result"]).await?;
    }
    still_served(cx, &mut socket).await
}
