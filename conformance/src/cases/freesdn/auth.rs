use std::time::{Duration, Instant};

use super::*;

pub(super) const AUTH: Requirement = Requirement {
    name: "freesdn.auth",
    summary: "A client authenticates within 10 s, by a frame, a cookie or the query string.",
    checks: checks! {
        Described frame: "An auth frame with a valid token gets `connected`, which lists `available_events`.";
        Described cookie: "The cookie `freesdn_access` gets `connected` with no frame sent.";
        Described query: "`?token=` gets `connected` with no frame sent.";
        Described must_be_first: "Without credentials, any other first message ends the connection.";
        Described deadline [waits 10]: "A client that has not authenticated after 10 s is closed, and not before.";
        Needed early_subscribe: "A `subscribe` sent before `connected` has arrived is served.";
        Needed expired_cookie: "An expired cookie gets 101 and then close 1008, the one code that makes the front end refresh it.";
        Choice fallback: "An invalid query token or cookie leaves the next way open.";
        Choice identity: "`connected` has `connection_id` and `user_id`.";
        Choice later_auth_ignored: "A later auth frame changes nothing.";
        Choice refusal_form: "A refused token gets `error`, then close 1008.";
    },
};

async fn frame(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let frame = sdn
        .present(&sdn.token()?)
        .await?
        .expect(json!({"type": "connected"}))
        .await?;
    let names = list(&frame, "available_events")?;
    ensure(
        !names.is_empty() && names.iter().all(Value::is_string),
        "a list of event names",
        &frame,
    )
}

async fn cookie(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    connected(cx.connect(sdn.by_cookie(&sdn.token()?)).await?)
        .await
        .map(drop)
}

async fn query(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    connected(cx.connect(sdn.by_query(&sdn.token()?)).await?)
        .await
        .map(drop)
}

async fn must_be_first(cx: &Context) -> Verdict {
    let mut socket = cx.connect(FreeSdn::new(cx).upgrade()).await?;
    socket
        .send(json!({"type": "subscribe", "subscriptions": ["device.*"]}))
        .await;
    turned_away(&mut socket).await.map(drop)
}

async fn deadline(cx: &Context) -> Verdict {
    let start = Instant::now();
    let mut socket = cx.connect(FreeSdn::new(cx).upgrade()).await?;
    socket.patience += Duration::from_secs(10);
    turned_away(&mut socket).await?;
    let waited = start.elapsed();
    ensure(
        waited.as_secs_f64() > 9.5,
        "a close after 10 s",
        format!("one after {waited:?}"),
    )
}

async fn early_subscribe(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let mut socket = cx.connect(sdn.by_cookie(&sdn.token()?)).await?;
    socket
        .send(json!({"type": "subscribe", "subscriptions": [sdn.name]}))
        .await;
    let subscribed = json!({"type": "subscribed", "subscriptions": [sdn.name]});
    connected(socket).await?.expect(subscribed).await.map(drop)
}

fn lapsed() -> Value {
    json!({"iat": jwt::now() - 4200, "exp": jwt::now() - 600})
}

async fn expired_cookie(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let mut socket = cx.connect(sdn.by_cookie(&sdn.mint(lapsed())?)).await?;
    socket
        .send(json!({"type": "subscribe", "subscriptions": ["device.*"]}))
        .await;
    turned_away_with(&mut socket, 1008).await
}

async fn fallback(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let token = sdn.token()?;
    let good_cookie = sdn
        .by_query("stale")
        .header("Cookie", format!("freesdn_access={token}"));
    connected(cx.connect(good_cookie).await?).await?;
    let mut socket = cx.connect(sdn.by_cookie("stale")).await?;
    socket.send(auth(&token)).await;
    connected(socket).await.map(drop)
}

async fn identity(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let mut socket = sdn.present(&sdn.mint(json!({}))?).await?;
    let frame = socket
        .expect(json!({"type": "connected", "user_id": sdn.user}))
        .await?;
    shaped(&[(Text, "connection_id")], &frame)
}

async fn later_auth_ignored(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let mut socket = sdn.open_as(json!({})).await?;
    socket
        .send(auth(&sdn.mint(json!({"role": "super_admin"}))?))
        .await;
    subscriptions::sorts(&mut socket, &[], &["admin.*"]).await
}

async fn refusal_form(cx: &Context) -> Verdict {
    let mut socket = FreeSdn::new(cx).present("not.a.token").await?;
    socket
        .expect(json!({"type": "error", "message": "Authentication failed"}))
        .await?;
    socket.closed_with(1008).await.map(drop)
}

pub(super) const TOKENS: Requirement = Requirement {
    name: "freesdn.token",
    summary: "Only a valid access token authenticates; any other ends the connection.",
    checks: checks! {
        Described malformed: "A token that is empty or no JWT is refused.";
        Described forged: "A token signed with another key is refused.";
        Described unsigned: "A token with the algorithm `none` is refused.";
        Described expired: "An expired token is refused.";
        Described refresh: "A refresh token is refused.";
        Needed other_service: "A token with another issuer or audience is refused.";
        Choice scoped: "A token with a `scope`, made for camera streams, is refused.";
    },
};

async fn refused(cx: &Context, token: &str) -> Verdict {
    turned_away(&mut FreeSdn::new(cx).present(token).await?)
        .await
        .map(drop)
}

async fn refused_with(cx: &Context, claims: Value) -> Verdict {
    refused(cx, &FreeSdn::new(cx).mint(claims)?).await
}

async fn malformed(cx: &Context) -> Verdict {
    refused(cx, "").await?;
    refused(cx, "not.a.token").await
}

async fn forged(cx: &Context) -> Verdict {
    refused(
        cx,
        &jwt::forged(cx, Algorithm::HS256, &FreeSdn::new(cx).claims(json!({})))?,
    )
    .await
}

async fn unsigned(cx: &Context) -> Verdict {
    refused(cx, &jwt::unsigned(&FreeSdn::new(cx).claims(json!({})))).await
}

async fn expired(cx: &Context) -> Verdict {
    refused_with(cx, lapsed()).await
}

async fn refresh(cx: &Context) -> Verdict {
    refused_with(cx, json!({"type": "refresh"})).await
}

async fn other_service(cx: &Context) -> Verdict {
    refused_with(cx, json!({"iss": "elsewhere"})).await?;
    refused_with(cx, json!({"aud": "elsewhere"})).await
}

async fn scoped(cx: &Context) -> Verdict {
    refused_with(cx, json!({"scope": "stream"})).await
}

pub(super) const REVALIDATION: Requirement = Requirement {
    name: "freesdn.revalidation",
    summary: "The token's version is checked on connecting, and every five minutes.",
    checks: checks! {
        Described on_connect: "A token of an earlier version is refused.";
        Described periodic [waits 300]: "Within five minutes of a revocation, the socket gets `session_revoked` and is closed.";
        Choice at_once: "A revocation brings `session_revoked` and close 1008 at once, to that user alone.";
    },
};

async fn revoke(sdn: &FreeSdn<'_>) -> Verdict {
    let version = u64::from(sdn.token_version) + 1;
    sdn.cx
        .revoke(json!({"tenant": sdn.organization, "user": sdn.user, "token_version": version}))
        .await
}

async fn on_connect(cx: &Context) -> Verdict {
    let sdn = FreeSdn::disposable(cx)?;
    let token = sdn.mint(json!({}))?;
    revoke(&sdn).await?;
    cx.eventually(|| refused(cx, &token)).await
}

async fn periodic(cx: &Context) -> Verdict {
    let sdn = FreeSdn::disposable(cx)?;
    let mut socket = sdn.open_as(json!({})).await?;
    revoke(&sdn).await?;
    socket.patience += Duration::from_secs(300);
    socket.expect(json!({"type": "session_revoked"})).await?;
    socket.end().await.map(drop)
}

async fn at_once(cx: &Context) -> Verdict {
    let sdn = FreeSdn::disposable(cx)?;
    let mut socket = sdn.open_as(json!({})).await?;
    let mut colleague = sdn.open_as(sdn.user_at(0)?).await?;
    revoke(&sdn).await?;
    socket.expect(json!({"type": "session_revoked"})).await?;
    socket.closed_with(1008).await?;
    pong_is_next(&mut colleague).await
}
