use std::time::Duration;

use super::*;

pub(super) const CONNECT: Requirement = Requirement {
    name: "centrifugo.connect",
    summary: "A connection starts with `connect`, and a command that breaks the protocol closes it with 3501.",
    checks: checks! {
        Described client_id: "The result names the client, by an id that no other connection has.";
        Needed json_subprotocol: "`centrifuge-json` is selected when it is offered.";
        Described commands_together: "A message may hold several commands, one to a line, `connect` among them.";
        Needed unknown_fields: "Fields that the server does not know are skipped.";
        Described not_json: "A message that is not JSON gets close 3501.";
        Described not_utf8: "Text that is not UTF-8 gets close 1007, or 3501 as input that cannot be decoded.";
        Described other_command_first: "Another command before `connect` gets close 3501.";
        Described twice: "A second `connect` gets close 3501.";
        Described unknown_command: "A command with no known request gets close 3501.";
        Described empty_channel: "A subscription with no channel gets close 3501.";
        Choice no_token: "A `connect` with no token gets close 3501.";
        Choice stale [waits 15]: "A client that says nothing is closed with 3502.";
    },
};

async fn client_id(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let (first, second) = (server.connect().await?, server.connect().await?);
    let is_own = !first.client()?.is_empty() && first.client()? != second.client()?;
    ensure(is_own, "two different ids", &second.connected)
}

async fn json_subprotocol(cx: &Context) -> Verdict {
    const HEADER: &str = "Sec-WebSocket-Protocol";
    let socket = cx
        .connect(Request::upgrade(cx.path()).header(HEADER, "centrifuge-json"))
        .await?;
    socket.response.expect_header(HEADER, "centrifuge-json")
}

async fn commands_together(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let user = server.user("ann");
    let connect = json!({"id": 1, "connect": {"token": server.token(&user, json!({}))?}});
    let subscribe = json!({"id": 2, "subscribe": server.subscription(&user, json!({}))?});
    let mut wire = server.open().await?;
    wire.socket
        .send_frame(&Frame::text(format!("{connect}\n{subscribe}")))
        .await;
    includes(
        json!({"id": 1, "connect": {}}),
        &wire.answer("two replies").await?,
    )?;
    includes(
        json!({"id": 2, "subscribe": {}}),
        &wire.answer("a second reply").await?,
    )
}

async fn unknown_fields(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let token = server.token(&server.user("ann"), json!({}))?;
    let parameters = json!({"from_the_future": {"a": [1]}, "token": token, "name": "suite"});
    server
        .open()
        .await?
        .result("connect", parameters)
        .await
        .map(drop)
}

async fn not_json(cx: &Context) -> Verdict {
    let mut wire = Server::new(cx).connect().await?;
    wire.socket.send_frame(&Frame::text("not JSON")).await;
    wire.closed_with(close::BAD_REQUEST).await
}

async fn not_utf8(cx: &Context) -> Verdict {
    let mut socket = Server::new(cx).connect().await?.socket;
    socket
        .send_frame(&Frame::new(opcode::TEXT, b"{\xff}"))
        .await;
    match socket.end().await? {
        Message::Dropped
        | Message::Close {
            code: Some(1007 | close::BAD_REQUEST),
            ..
        } => Ok(()),
        other => Err(failure("close 1007 or 3501", other)),
    }
}

async fn other_command_first(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    server
        .open()
        .await?
        .closes("subscribe", server.about(json!({})), close::BAD_REQUEST)
        .await
}

async fn twice(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.connect().await?;
    let token = server.token(&wire.user, json!({}))?;
    wire.closes("connect", json!({"token": token}), close::BAD_REQUEST)
        .await
}

async fn unknown_command(cx: &Context) -> Verdict {
    Server::new(cx)
        .connect()
        .await?
        .closes("juggle", json!({}), close::BAD_REQUEST)
        .await
}

async fn empty_channel(cx: &Context) -> Verdict {
    Server::new(cx)
        .connect()
        .await?
        .closes("subscribe", json!({}), close::BAD_REQUEST)
        .await
}

async fn no_token(cx: &Context) -> Verdict {
    Server::new(cx)
        .open()
        .await?
        .closes("connect", json!({}), close::BAD_REQUEST)
        .await
}

async fn stale(cx: &Context) -> Verdict {
    let mut wire = Server::new(cx).open().await?;
    wire.socket.patience += Duration::from_secs(15);
    wire.closed_with(close::STALE).await
}

pub(super) const PING: Requirement = Requirement {
    name: "centrifugo.ping",
    summary: "The server pings with an empty reply, and the client answers with an empty command.",
    checks: checks! {
        Choice announced: "The result of `connect` gives the interval, and asks for pongs.";
        Choice unasked_pong: "A pong that answers no ping closes the connection with 3501.";
        Described repeated [waits 60]: "Pings come as announced, to a client that answers them.";
        Described unanswered [waits 60]: "A client that owes a pong is closed with 3012.";
    },
};

/// A connection whose patience covers this many intervals more.
async fn pinged(cx: &Context, intervals: u64) -> Verdict<Wire> {
    let mut wire = Server::new(cx).connect().await?;
    let seconds = wire.connected["ping"]
        .as_u64()
        .filter(|it| (1..=30).contains(it));
    let seconds = seconds.filter(|_| wire.connected["pong"] == true);
    let seconds = seconds.ok_or_else(|| skip("the server asks for no pong within 30 s"))?;
    wire.socket.patience += Duration::from_secs(seconds * intervals);
    Ok(wire)
}

async fn announced(cx: &Context) -> Verdict {
    let result = Server::new(cx).connect().await?.connected;
    shaped(&[(Unsigned, "ping")], &result)?;
    includes(json!({"pong": true}), &result)
}

async fn unasked_pong(cx: &Context) -> Verdict {
    let mut wire = Server::new(cx).connect().await?;
    wire.socket.send(json!({})).await;
    wire.closed_with(close::BAD_REQUEST).await
}

async fn repeated(cx: &Context) -> Verdict {
    let mut wire = pinged(cx, 1).await?;
    for _ in 0..2 {
        same(json!({}), &wire.next("a ping").await?)?;
        wire.socket.send(json!({})).await;
    }
    wire.result("unsubscribe", Server::new(cx).about(json!({})))
        .await
        .map(drop)
}

async fn unanswered(cx: &Context) -> Verdict {
    pinged(cx, 2).await?.closed_with(close::NO_PONG).await
}
