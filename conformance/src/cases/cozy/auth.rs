use std::time::Duration;

use super::*;

pub(super) const HANDSHAKE: Requirement = Requirement {
    name: "cozy.handshake",
    summary: "The socket is at `/realtime/`, with the subprotocol `io.cozy.websocket`.",
    checks: checks! {
        Described subprotocol: "The subprotocol is selected when it is offered.";
        Described subprotocol_among_others: "It is selected from a list of offers.";
        Choice subprotocol_optional: "A client that offers none is served, and none is selected.";
        Described app_origin: "An app may connect from its own subdomain.";
    },
};

async fn subprotocol(cx: &Context) -> Verdict {
    let socket = cx.connect(Cozy::new(cx).upgrade()).await?;
    socket
        .response
        .expect_header("Sec-WebSocket-Protocol", SUBPROTOCOL)
}

async fn subprotocol_among_others(cx: &Context) -> Verdict {
    let offers = format!("chat, {SUBPROTOCOL}");
    let socket = cx
        .connect(
            Cozy::new(cx)
                .upgrade()
                .header("Sec-WebSocket-Protocol", offers),
        )
        .await?;
    socket
        .response
        .expect_header("Sec-WebSocket-Protocol", SUBPROTOCOL)
}

async fn subprotocol_optional(cx: &Context) -> Verdict {
    let socket = cx
        .connect(Cozy::new(cx).upgrade().without("Sec-WebSocket-Protocol"))
        .await?;
    equal(
        "Sec-WebSocket-Protocol",
        None,
        socket.response.header("Sec-WebSocket-Protocol"),
    )
}

async fn app_origin(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    cx.connect(
        cozy.upgrade()
            .header("Origin", format!("http://calendar.{}", cozy.host)),
    )
    .await
    .map(drop)
}

pub(super) const AUTH: Requirement = Requirement {
    name: "cozy.auth",
    summary: "The first command is AUTH, and its token decides what the client may do.",
    checks: checks! {
        Described valid_token: "After AUTH with a valid token, which has no answer, commands are served.";
        Needed pipelined: "Commands sent in one write with AUTH wait for it, in order.";
        Described must_be_first: "A command before AUTH is not served, and the connection ends.";
        Choice must_be_first_error: "A command before AUTH gets a 405 error.";
        Described malformed_token: "A token that is empty or no JWT is refused.";
        Described forged_token: "A token signed with another key is refused.";
        Described unsigned_token: "A token with the algorithm `none` is refused.";
        Needed expired_token: "A token past its lifetime or its `exp` is refused.";
        Needed foreign_issuer: "A token issued by another instance is refused.";
        Needed refresh_token: "A refresh token is refused.";
        Choice refusal_error: "A refusal is a 401 error that does not repeat the token, and close 1008.";
        Choice long_scope: "A token of 2 KiB is accepted.";
        Needed second_auth: "A second AUTH is not ignored: its token applies, or the connection ends.";
        Choice second_auth_narrows: "A second AUTH drops the subscriptions that its token does not allow.";
        Choice deadline [waits 60]: "A client that never authenticates is closed within a minute.";
        Choice revocation: "A revoked user's socket is closed, and their token is refused.";
    },
};

async fn refused(cx: &Context, token: &str) -> Verdict {
    turned_away(&mut Cozy::new(cx).open_with(token).await?).await
}

async fn valid_token(cx: &Context) -> Verdict {
    Cozy::new(cx).subscribed().await.map(drop)
}

async fn pipelined(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let commands = [
        command("AUTH", cozy.token()?),
        subscribe(&cozy.doctype, None),
    ];
    let mut socket = cx.connect(cozy.upgrade()).await?;
    silently(&mut socket, &commands).await?;
    cozy.delivers(&mut socket, &[(&cozy.doctype, "a", true)])
        .await
}

async fn must_be_first(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let mut socket = cx.connect(cozy.upgrade()).await?;
    socket.send(subscribe(&cozy.doctype, None)).await;
    turned_away(&mut socket).await
}

async fn must_be_first_error(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let mut socket = cx.connect(cozy.upgrade()).await?;
    socket.send(subscribe(&cozy.doctype, None)).await;
    socket
        .expect(error("405 Method Not Allowed"))
        .await
        .map(drop)
}

async fn malformed_token(cx: &Context) -> Verdict {
    refused(cx, "").await?;
    refused(cx, "not.a.token").await
}

async fn forged_token(cx: &Context) -> Verdict {
    refused(
        cx,
        &jwt::forged(cx, Algorithm::HS512, &Cozy::new(cx).claims(json!({})))?,
    )
    .await
}

async fn unsigned_token(cx: &Context) -> Verdict {
    refused(cx, &jwt::unsigned(&Cozy::new(cx).claims(json!({})))).await
}

async fn expired_token(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    refused(cx, &cozy.mint(json!({"iat": jwt::now() - 30 * 24 * 3600}))?).await?;
    refused(
        cx,
        &cozy.mint(json!({"iat": jwt::now() - 900, "exp": jwt::now() - 600}))?,
    )
    .await
}

async fn foreign_issuer(cx: &Context) -> Verdict {
    refused(
        cx,
        &Cozy::new(cx).mint(json!({"iss": "elsewhere.invalid"}))?,
    )
    .await
}

async fn refresh_token(cx: &Context) -> Verdict {
    refused(cx, &Cozy::new(cx).mint(json!({"aud": "refresh"}))?).await
}

async fn refusal_error(cx: &Context) -> Verdict {
    let mut socket = Cozy::new(cx).open_with(&cx.tag).await?;
    let frame = socket.expect(error("401 Unauthorized")).await?;
    includes(json!({"code": "unauthorized"}), &frame["payload"])?;
    ensure(
        !frame.to_string().contains(&cx.tag),
        "an error without the token",
        frame,
    )?;
    socket.closed_with(1008).await.map(drop)
}

async fn long_scope(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let rules: String = (0..50)
        .map(|n| format!("io.isogloss.filler.number{n}:GET "))
        .collect();
    let mut socket = cozy.open_scoped(&(rules + SCOPE)).await?;
    silently(&mut socket, &[subscribe(&cozy.doctype, None)]).await
}

async fn second_auth(cx: &Context) -> Verdict {
    const EXPECTED: &str = "the second token's permissions, or the end of the connection";
    let cozy = Cozy::new(cx);
    let mut socket = cozy.open_scoped(&cozy.other).await?;
    socket.send(command("AUTH", cozy.mint(json!({}))?)).await;
    socket.send(subscribe(&cozy.doctype, None)).await;
    socket.send(subscribe(FORBIDDEN, None)).await;
    let message = socket.next(EXPECTED).await?;
    let applied = message
        .json()
        .is_some_and(|json| fits(&forbidden(FORBIDDEN), &json));
    ensure(applied || message.is_end(), EXPECTED, message)
}

async fn second_auth_narrows(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let narrower = command("AUTH", cozy.mint(json!({"scope": cozy.other}))?);
    let commands = [
        subscribe(&cozy.doctype, None),
        subscribe(&cozy.other, None),
        narrower,
    ];
    let mut socket = cozy.after(&commands).await?;
    cozy.delivers(
        &mut socket,
        &[(&cozy.doctype, "a", false), (&cozy.other, "a", true)],
    )
    .await
}

async fn deadline(cx: &Context) -> Verdict {
    let mut socket = cx.connect(Cozy::new(cx).upgrade()).await?;
    socket.patience += Duration::from_secs(60);
    socket.end().await.map(drop)
}

async fn revocation(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let token = cozy.mint(json!({"iat": jwt::now() - 10}))?;
    let mut socket = cozy.open_with(&token).await?;
    silently(&mut socket, &[]).await?;
    cx.revoke(json!({"tenant": cozy.tenant(), "user": cx.tag}))
        .await?;
    socket.end().await?;
    refused(cx, &token).await
}
