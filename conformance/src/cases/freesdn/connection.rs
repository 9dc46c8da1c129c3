use std::time::Duration;

use super::*;

pub(super) const ORIGIN: Requirement = Requirement {
    name: "freesdn.origin",
    summary: "A browser may connect only from the server's own origin or a configured one.",
    checks: checks! {
        Described own: "The server's own origin is accepted.";
        Described configured: "A configured origin is accepted.";
        Described foreign: "Another site is refused, with 403 or close 1008, even with a valid cookie.";
        Described other_port: "The same host on another port is refused.";
        Described null: "The origin `null` is refused.";
        Described absent: "A client that sends no origin is accepted.";
    },
};

async fn from_origin(cx: &Context, origin: &str) -> Verdict<Result<Socket, Response>> {
    let sdn = FreeSdn::new(cx);
    cx.upgrade(sdn.by_cookie(&sdn.token()?).header("Origin", origin))
        .await
}

async fn origin_accepted(cx: &Context, origin: &str) -> Verdict {
    let socket = from_origin(cx, origin)
        .await?
        .map_err(|response| failure("status 101", response))?;
    connected(socket).await.map(drop)
}

async fn origin_refused(cx: &Context, origin: &str) -> Verdict {
    match from_origin(cx, origin).await? {
        Ok(mut socket) => turned_away_with(&mut socket, 1008).await,
        Err(response) => response.expect_status(403),
    }
}

async fn own(cx: &Context) -> Verdict {
    origin_accepted(cx, &cx.origin()).await
}

async fn configured(cx: &Context) -> Verdict {
    let origin = need(
        cx.freesdn().allowed_origin.as_ref(),
        "`freesdn.allowed_origin`",
    )?;
    origin_accepted(cx, origin).await
}

async fn foreign(cx: &Context) -> Verdict {
    origin_refused(cx, FOREIGN_ORIGIN).await
}

async fn other_port(cx: &Context) -> Verdict {
    origin_refused(cx, &cx.run.server.origin_on_another_port()).await
}

async fn null(cx: &Context) -> Verdict {
    origin_refused(cx, "null").await
}

async fn absent(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    connected(
        cx.connect(sdn.by_cookie(&sdn.token()?).without("Origin"))
            .await?,
    )
    .await
    .map(drop)
}

pub(super) const CAPS: Requirement = Requirement {
    name: "freesdn.cap",
    summary: "A user may have 25 connections, and the server a fixed number in all.",
    checks: checks! {
        Described per_user_frame: "A user's 26th socket gets close 1013 after its auth frame, while another user still connects.";
        Described per_user_handshake: "With the token in the handshake, it is refused there.";
        Described freed: "A socket that has closed no longer counts.";
        Described global: "Past the server's cap, any user's socket gets close 1013 or is refused.";
    },
};

/// A case opens no more sockets than a usual limit on descriptors allows.
const MOST_SOCKETS: usize = 500;

/// Limits may be configured, but one that is out of reach cannot be tested.
pub(super) fn reachable(limit: usize, most: usize) -> Verdict<usize> {
    if (2..=most).contains(&limit) {
        return Ok(limit);
    }
    Err(skip(format!(
        "the target's limit is {limit}, and the case tests one from 2 to {most}"
    )))
}

fn cap_per_user(cx: &Context) -> usize {
    cx.freesdn().max_connections_per_user.unwrap_or(25)
}

/// The user's token, and as many sockets as that user may have.
async fn at_cap(sdn: &FreeSdn<'_>) -> Verdict<(String, Vec<Socket>)> {
    let (token, mut sockets) = (sdn.mint(json!({}))?, Vec::new());
    // A listed user's sockets of one case may not have been noticed as closed by the next.
    let cx = sdn.cx.clone();
    sdn.cx.afterwards(async move {
        let sdn = FreeSdn::new(&cx);
        cx.eventually(|| sdn.open_as(json!({}))).await.map(drop)
    });
    for _ in 0..reachable(cap_per_user(sdn.cx), MOST_SOCKETS)? {
        sockets.push(sdn.cx.eventually(|| sdn.open_with(&token)).await?);
    }
    Ok((token, sockets))
}

async fn per_user_frame(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let colleague = sdn.user_at(1)?;
    let (token, mut sockets) = at_cap(&sdn).await?;
    turned_away_with(&mut sdn.present(&token).await?, 1013).await?;
    sdn.open_as(colleague).await?;
    pong_is_next(&mut sockets[0]).await
}

async fn per_user_handshake(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let (token, _sockets) = at_cap(&sdn).await?;
    cx.refusal(sdn.by_cookie(&token)).await?;
    cx.refusal(sdn.by_query(&token)).await.map(drop)
}

async fn freed(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let (token, mut sockets) = at_cap(&sdn).await?;
    sockets.pop();
    cx.eventually(|| sdn.open_with(&token)).await.map(drop)
}

async fn global(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let cap = need(cx.freesdn().max_connections, "`freesdn.max_connections`")?;
    let owner_of = |socket| sdn.user_at(socket / cap_per_user(cx).max(1));
    let last = owner_of(reachable(cap, MOST_SOCKETS)?)?;
    let mut sockets = Vec::new();
    for socket in 0..cap {
        let owner = owner_of(socket)?;
        // The sockets of earlier cases may not all have been noticed as closed yet.
        sockets.push(cx.eventually(|| sdn.open_as(owner.clone())).await?);
    }
    if let Ok(mut socket) = cx.upgrade(sdn.upgrade()).await? {
        socket.send(auth(&sdn.mint(last)?)).await;
        turned_away_with(&mut socket, 1013).await?;
    }
    for mut socket in sockets {
        socket.send_frame(&Frame::close(1000, b"")).await;
        socket.end().await?;
    }
    Ok(())
}

pub(super) const MESSAGES: Requirement = Requirement {
    name: "freesdn.message",
    summary: "Every message is a JSON object with a `type`.",
    checks: checks! {
        Described pong: "`ping` gets `pong`, with the server's time in ISO 8601.";
        Described invalid_json: "Text that is not JSON gets `error` with a `message`.";
        Choice not_an_object: "JSON that is no object, or a binary message, gets `error`, and the socket stays open.";
        Choice unknown_type: "An unknown type is ignored.";
    },
};

async fn pong(cx: &Context) -> Verdict {
    let mut socket = FreeSdn::new(cx).open().await?;
    socket.send(ping()).await;
    shaped(
        &[(Date, "timestamp")],
        &socket.expect(json!({"type": "pong"})).await?,
    )
}

async fn invalid_json(cx: &Context) -> Verdict {
    let mut socket = FreeSdn::new(cx).open().await?;
    socket.send_frame(&Frame::text("{not json")).await;
    shaped(
        &[(Text, "message")],
        &socket.expect(json!({"type": "error"})).await?,
    )
}

async fn not_an_object(cx: &Context) -> Verdict {
    let mut socket = FreeSdn::new(cx).open().await?;
    for frame in [
        Frame::text("[\"ping\"]"),
        Frame::new(opcode::BINARY, [0xff]),
    ] {
        socket.send_frame(&frame).await;
        socket.expect(json!({"type": "error"})).await?;
    }
    pong_is_next(&mut socket).await
}

async fn unknown_type(cx: &Context) -> Verdict {
    let mut socket = FreeSdn::new(cx).open().await?;
    socket.send(json!({"type": "dance"})).await;
    pong_is_next(&mut socket).await
}

pub(super) const RATE: Requirement = Requirement {
    name: "freesdn.rate",
    summary: "A client may send five messages a second.",
    checks: checks! {
        Described exceeded: "Five messages at once are answered, and more bring close 1008.";
        Described window_moves: "After a second, five more are answered.";
        Described any_text_counts: "Text that is not JSON counts too.";
        Choice control_frames_are_free: "WebSocket pings do not count.";
    },
};

fn rate(cx: &Context) -> Verdict<usize> {
    reachable(cx.freesdn().messages_per_second.unwrap_or(5), 100)
}

async fn answered(socket: &mut Socket, pings: usize) -> Verdict {
    socket
        .send_together(&vec![Frame::text(ping()); pings])
        .await;
    for _ in 0..pings {
        socket.expect(json!({"type": "pong"})).await?;
    }
    Ok(())
}

async fn exceeded(cx: &Context) -> Verdict {
    let (rate, mut socket) = (rate(cx)?, FreeSdn::new(cx).open().await?);
    socket
        .send_together(&vec![Frame::text(ping()); 3 * rate])
        .await;
    for _ in 0..rate {
        socket.expect(json!({"type": "pong"})).await?;
    }
    socket.closed_with(1008).await.map(drop)
}

async fn window_moves(cx: &Context) -> Verdict {
    let (rate, mut socket) = (rate(cx)?, FreeSdn::new(cx).open().await?);
    answered(&mut socket, rate).await?;
    tokio::time::sleep(Duration::from_millis(1100)).await;
    answered(&mut socket, rate).await
}

async fn any_text_counts(cx: &Context) -> Verdict {
    let (rate, mut socket) = (rate(cx)?, FreeSdn::new(cx).open().await?);
    socket
        .send_together(&vec![Frame::text("{not json"); 3 * rate])
        .await;
    socket.closed_with(1008).await.map(drop)
}

async fn control_frames_are_free(cx: &Context) -> Verdict {
    let (rate, mut socket) = (rate(cx)?, FreeSdn::new(cx).open().await?);
    for _ in 0..2 * rate {
        socket.round_trip().await?;
    }
    pong_is_next(&mut socket).await
}

pub(super) const STATS: Requirement = Requirement {
    name: "freesdn.stats",
    summary: "`GET /api/v1/ws/stats` tells an authenticated user how many connections there are.",
    checks: checks! {
        Described counts: "`active_connections` counts the open sockets.";
        Described needs_credentials: "Without a valid token the answer is 401.";
    },
};

fn stats(cx: &Context) -> Request {
    Request::new("GET", format!("{}/stats", cx.path()))
}

async fn counts(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let _sockets = [sdn.open().await?, sdn.open().await?, sdn.open().await?];
    let response = cx.http(stats(cx).bearer(&sdn.token()?)).await?;
    response.expect_status(200)?;
    let count = response.json()?["active_connections"].as_u64();
    ensure(
        count >= Some(3),
        "`active_connections` of 3 or more",
        response,
    )
}

async fn needs_credentials(cx: &Context) -> Verdict {
    cx.http(stats(cx)).await?.expect_status(401)?;
    cx.http(stats(cx).bearer("not.a.token"))
        .await?
        .expect_status(401)
}
