use std::collections::HashSet;

use super::{
    app::App,
    subscriber::{decoded, greeting},
};
use crate::cases::prelude::*;

pub(super) const CONNECTION: Requirement = Requirement {
    name: "pusher.connection",
    summary: "A socket of a known app is greeted with its id, and its pings are answered.",
    checks: checks! {
        Described established: "The first frame is `pusher:connection_established`, whose data is a string of JSON with `socket_id` and `activity_timeout`.";
        Needed socket_id: "Each socket has an id of its own: two numbers with a dot between them, as the backends' SDKs demand.";
        Described unknown_key: "An unknown key gets code 4001, in an error frame or in the close.";
        Choice unknown_key_closed: "An unknown key gets both: the error frame, and then close 4001.";
        Described ping: "`pusher:ping` gets `pusher:pong`, with or without data.";
        Choice malformed_frame: "A frame that is not JSON, or names no known event, gets `pusher:error`, and the socket stays open.";
    },
};

async fn established(cx: &Context) -> Verdict {
    let mut socket = cx.connect(App::of(cx)?.handshake()).await?;
    let frame = greeting(&mut socket).await?;
    text(&frame, "data")?;
    let shape = [(Text, "socket_id"), (Number, "activity_timeout")];
    shaped(&shape, &decoded(frame)["data"])
}

async fn socket_id(cx: &Context) -> Verdict {
    let is_number = |it: &str| !it.is_empty() && it.bytes().all(|byte| byte.is_ascii_digit());
    let (app, mut open, mut ids) = (App::of(cx)?, Vec::new(), HashSet::new());
    for _ in 0..5 {
        let client = app.connect().await?;
        let halves = client.id.split_once('.');
        let is_valid = halves.is_some_and(|(left, right)| is_number(left) && is_number(right));
        ensure(is_valid, "an id such as 12.34", &client.id)?;
        ensure(ids.insert(client.id.clone()), "a new id", &client.id)?;
        open.push(client);
    }
    Ok(())
}

async fn stranger(cx: &Context) -> Verdict<Socket> {
    let app = App {
        cx,
        id: None,
        key: &cx.tag,
        secret: None,
    };
    cx.connect(app.handshake()).await
}

fn no_such_app() -> Value {
    json!({"event": "pusher:error", "data": {"code": 4001}})
}

async fn unknown_key(cx: &Context) -> Verdict {
    const EXPECTED: &str = "error 4001, or close 4001";
    let first = stranger(cx).await?.next(EXPECTED).await?;
    let is_told = match &first {
        Message::Close { code, .. } => *code == Some(4001),
        other => (other.json()).is_some_and(|it| fits(&no_such_app(), &decoded(it))),
    };
    ensure(is_told, EXPECTED, first)
}

async fn unknown_key_closed(cx: &Context) -> Verdict {
    let mut socket = stranger(cx).await?;
    socket.expect(no_such_app()).await?;
    socket.closed_with(4001).await.map(drop)
}

async fn ping(cx: &Context) -> Verdict {
    let mut client = App::of(cx)?.connect().await?;
    client.ping().await?;
    client.socket.send(json!({"event": "pusher:ping"})).await;
    let pong = json!({"event": "pusher:pong"});
    client.expect(pong).await.map(drop)
}

async fn malformed_frame(cx: &Context) -> Verdict {
    let mut client = App::of(cx)?.connect().await?;
    for frame in [
        "not JSON",
        "[]",
        r#"{"event":"pusher:unheard_of","data":{}}"#,
        r#"{"event":"pusher:subscribe","data":{}}"#,
    ] {
        let frame = Frame::new(opcode::TEXT, frame);
        client.socket.send_frame(&frame).await;
        client.expect(json!({"event": "pusher:error"})).await?;
    }
    client.ping().await
}
