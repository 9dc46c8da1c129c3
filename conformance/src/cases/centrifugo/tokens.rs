use super::*;

const HOUR: i64 = 3600;

pub(super) const CONNECTION: Requirement = Requirement {
    name: "centrifugo.token",
    summary: "A connection's JWT says who it is, and for how long.",
    checks: checks! {
        Described algorithms: "HS384 and HS512 are taken, like HS256.";
        Described forged: "A token that is signed with another key closes the connection with 3500.";
        Described unsigned: "A token with the algorithm `none` closes the connection with 3500.";
        Described for_a_subscription: "A token with a `channel` closes the connection with 3500.";
        Described expired: "An expired token gets the error 109, so that the SDK fetches another.";
        Described ended: "An `expire_at` in the past gets the error 110.";
        Described lifetime: "The result has `expires` and `ttl` only for a token that ends.";
        Described expire_at: "`expire_at` takes the place of `exp`, and 0 is never.";
        Described refresh: "`refresh` gives the connection the new token's lifetime.";
        Described refresh_as_another: "A `refresh` for another user closes the connection with 3500.";
        Described refresh_expired: "A `refresh` with an expired token closes the connection with 3005.";
    },
};

fn expiring_in(seconds: i64) -> Value {
    json!({"exp": jwt::now() + seconds})
}

/// The two clocks may differ a little.
fn lasts(seconds: i64, result: &Value) -> Verdict {
    let is_near = result["ttl"]
        .as_i64()
        .is_some_and(|ttl| ttl.abs_diff(seconds) <= 300);
    let expected = format_args!("`expires`, and a `ttl` near {seconds}");
    ensure(is_near && result["expires"] == true, expected, result)
}

async fn invalid(cx: &Context, token: String) -> Verdict {
    Server::new(cx)
        .open()
        .await?
        .closes("connect", json!({"token": token}), close::INVALID_TOKEN)
        .await
}

async fn untimely(cx: &Context, claims: Value, code: u64) -> Verdict {
    let server = Server::new(cx);
    let token = server.token(&server.user("ann"), claims)?;
    server
        .open()
        .await?
        .fails("connect", json!({"token": token}), code)
        .await
}

/// Ann's connection for an hour, and the parameters of a `refresh`.
async fn refreshing(cx: &Context, name: &str, seconds: i64) -> Verdict<(Wire, Value)> {
    let server = Server::new(cx);
    let token = server.token(&server.user(name), expiring_in(seconds))?;
    Ok((
        server.connect_as("ann", expiring_in(HOUR)).await?,
        json!({"token": token}),
    ))
}

async fn algorithms(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let secret = need(cx.centrifugo().secret.as_ref(), "`centrifugo.secret`")?;
    for algorithm in [Algorithm::HS384, Algorithm::HS512] {
        let token = jwt::sign(cx, algorithm, secret, &json!({"sub": server.user("ann")}))?;
        server
            .open()
            .await?
            .result("connect", json!({"token": token}))
            .await?;
    }
    Ok(())
}

async fn forged(cx: &Context) -> Verdict {
    invalid(
        cx,
        jwt::forged(cx, Algorithm::HS256, &json!({"sub": cx.tag}))?,
    )
    .await
}

async fn unsigned(cx: &Context) -> Verdict {
    invalid(cx, jwt::unsigned(&json!({"sub": cx.tag}))).await
}

async fn for_a_subscription(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    invalid(cx, server.token(&cx.tag, server.about(json!({})))?).await
}

async fn expired(cx: &Context) -> Verdict {
    untimely(cx, expiring_in(-HOUR), error::TOKEN_EXPIRED).await
}

async fn ended(cx: &Context) -> Verdict {
    untimely(cx, json!({"expire_at": jwt::now() - HOUR}), error::EXPIRED).await
}

async fn lifetime(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    lasts(
        HOUR,
        &server.connect_as("ann", expiring_in(HOUR)).await?.connected,
    )?;
    has_fields(
        json!({"expires": false, "ttl": 0}),
        &server.connect().await?.connected,
    )
}

async fn expire_at(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let ending_at = |end: i64| with(expiring_in(HOUR), json!({"expire_at": end}));
    let later = server
        .connect_as("ann", ending_at(jwt::now() + 2 * HOUR))
        .await?;
    lasts(2 * HOUR, &later.connected)?;
    let never = server.connect_as("ann", ending_at(0)).await?;
    has_fields(json!({"expires": false}), &never.connected)
}

async fn refresh(cx: &Context) -> Verdict {
    let (mut wire, parameters) = refreshing(cx, "ann", 2 * HOUR).await?;
    lasts(2 * HOUR, &wire.result("refresh", parameters).await?)
}

async fn refresh_as_another(cx: &Context) -> Verdict {
    let (mut wire, parameters) = refreshing(cx, "bob", HOUR).await?;
    wire.closes("refresh", parameters, close::INVALID_TOKEN)
        .await
}

async fn refresh_expired(cx: &Context) -> Verdict {
    let (mut wire, parameters) = refreshing(cx, "ann", -HOUR).await?;
    wire.closes("refresh", parameters, close::EXPIRED).await
}

pub(super) const SUBSCRIPTION: Requirement = Requirement {
    name: "centrifugo.subscription_token",
    summary: "A subscription's JWT opens one channel to one user.",
    checks: checks! {
        Described wrong_key: "A token that is signed with another key gets the error 103.";
        Described without_channel: "A token with no `channel` gets the error 103.";
        Described other_channel: "A token for another channel closes the connection with 3500.";
        Described other_user: "A token for another user closes the connection with 3500.";
        Described too_old: "An expired token gets the error 109.";
        Described renewed: "The result has the token's lifetime, and `sub_refresh` gives it a new one.";
        Choice renewed_too_late: "An expired token in `sub_refresh` ends the subscription with 2501.";
    },
};

async fn denied(server: &Server<'_>, token: String) -> Verdict {
    let parameters = server.about(json!({"token": token}));
    server
        .connect()
        .await?
        .fails("subscribe", parameters, error::PERMISSION_DENIED)
        .await
}

async fn wrong_key(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let claims = server.about(json!({"sub": server.user("ann")}));
    denied(&server, jwt::forged(cx, Algorithm::HS256, &claims)?).await
}

async fn without_channel(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    denied(&server, server.token(&server.user("ann"), json!({}))?).await
}

async fn other_channel(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.connect().await?;
    let parameters = server.subscription(&wire.user, server.sibling().about(json!({})))?;
    wire.closes("subscribe", parameters, close::INVALID_TOKEN)
        .await
}

async fn other_user(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let parameters = server.subscription(&server.user("bob"), json!({}))?;
    server
        .connect()
        .await?
        .closes("subscribe", parameters, close::INVALID_TOKEN)
        .await
}

async fn too_old(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.connect().await?;
    let parameters = server.subscription(&wire.user, expiring_in(-HOUR))?;
    wire.fails("subscribe", parameters, error::TOKEN_EXPIRED)
        .await
}

async fn renewed(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.connect().await?;
    lasts(HOUR, &server.subscribe(&mut wire, expiring_in(HOUR)).await?)?;
    let parameters = server.subscription(&wire.user, expiring_in(2 * HOUR))?;
    lasts(2 * HOUR, &wire.result("sub_refresh", parameters).await?)
}

async fn renewed_too_late(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.subscriber("ann", expiring_in(HOUR)).await?;
    let parameters = server.subscription(&wire.user, expiring_in(-HOUR))?;
    wire.call("sub_refresh", parameters).await?;
    server.publish(LAST, json!({})).await?;
    wire.expect_past_visits(server.about(json!({"unsubscribe": {"code": 2501}})))
        .await
        .map(drop)
}
