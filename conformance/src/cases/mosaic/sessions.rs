use super::*;

pub(super) const LOGIN: Requirement = Requirement {
    name: "mosaic.login",
    summary: "`POST /api/login` gives the front end its session cookie.",
    checks: checks! {
        Needed cookie_attributes: "The cookie is `HttpOnly` and `SameSite=Strict`, for the whole site.";
        Needed wrong_password: "A wrong password gets 401 with an `error` to show, and no cookie.";
        Choice cross_site: "A POST with the cookie from another site, or from no stated one, gets 403.";
    },
};

async fn cookie_attributes(cx: &Context) -> Verdict {
    let account = Mosaic::new(cx).with_password()?;
    let response = account.try_login(account.password()).await?;
    let cookie = set_cookie(&response)?;
    // Servers limit how many sessions there are, so this one is ended.
    let session = cookie.split(';').next().unwrap_or_default();
    logout(cx, session).await?;
    for attribute in ["HttpOnly", "SameSite=Strict", "Path=/"] {
        let present = cookie
            .split(';')
            .any(|it| it.trim().eq_ignore_ascii_case(attribute));
        ensure(present, format!("a cookie with {attribute}"), cookie)?;
    }
    Ok(())
}

async fn wrong_password(cx: &Context) -> Verdict {
    let response = Mosaic::new(cx).user()?.try_login(&cx.tag).await?;
    response.expect_status(401)?;
    ensure(set_cookie(&response).is_err(), "no cookie", &response)?;
    shaped(&[(Text, "error")], &response.json()?)
}

async fn cross_site(cx: &Context) -> Verdict {
    let cookie = Mosaic::new(cx).with_password()?.cookie().await?;
    let request = post(cx, "/api/inspector/clear", json!({})).header("Cookie", cookie);
    let foreign = request.clone().header("Origin", FOREIGN_ORIGIN);
    for request in [
        request.without("Origin"),
        foreign.clone(),
        foreign.bearer("invalid"),
    ] {
        cx.http(request).await?.expect_status(403)?;
    }
    Ok(())
}

pub(super) const REVOCATION: Requirement = Requirement {
    name: "mosaic.revocation",
    summary: "A socket ends when its credential does, with close 1008 and the reason `session revoked`.",
    checks: checks! {
        Described key_rotated: "Rotating a key closes its sockets, and only the new key works.";
        Choice rotation_spares_cookies: "It leaves that user's cookie sockets open.";
        Described logout_recheck [waits 30]: "A logout closes that cookie's sockets by the next periodic check.";
        Choice logout_at_once: "It does so at once, and the cookie is then refused.";
        Described password_changed: "A password change closes the user's cookie sockets.";
        Described user_revoked: "Revoking a user closes their bearer sockets, and no other user's.";
    },
};

async fn by_cookie(cx: &Context, cookie: &str) -> Verdict<Socket> {
    let mut socket = cx
        .connect(Mosaic::new(cx).upgrade().header("Cookie", cookie))
        .await?;
    socket.round_trip().await.map(|()| socket)
}

async fn by_key(cx: &Context, key: &str) -> Verdict<Socket> {
    let mut socket = cx.connect(Mosaic::new(cx).upgrade().bearer(key)).await?;
    socket.round_trip().await.map(|()| socket)
}

async fn revoked(socket: &mut Socket) -> Verdict {
    equal(
        "the close reason",
        "session revoked",
        &socket.closed_with(1008).await?,
    )
}

async fn logout(cx: &Context, cookie: &str) -> Verdict {
    cx.http(post(cx, "/api/logout", json!({})).header("Cookie", cookie))
        .await?
        .expect_status(200)
}

async fn key_rotated(cx: &Context) -> Verdict {
    let account = Mosaic::new(cx).disposable()?;
    let old = account.rotate_key().await?;
    let mut socket = by_key(cx, &old).await?;
    let new = account.rotate_key().await?;
    socket.end().await?;
    cx.refusal(Mosaic::new(cx).upgrade().bearer(&old)).await?;
    by_key(cx, &new).await.map(drop)
}

async fn rotation_spares_cookies(cx: &Context) -> Verdict {
    let account = Mosaic::new(cx).disposable()?;
    let mut browser = by_cookie(cx, &account.cookie().await?).await?;
    let mut script = by_key(cx, &account.rotate_key().await?).await?;
    account.rotate_key().await?;
    revoked(&mut script).await?;
    browser.round_trip().await
}

async fn logs_out(cx: &Context, wait: Duration) -> Verdict {
    let cookie = Mosaic::new(cx).with_password()?.take_cookie().await?;
    let mut socket = by_cookie(cx, &cookie).await?;
    logout(cx, &cookie).await?;
    socket.patience += wait;
    revoked(&mut socket).await?;
    cx.refusal(Mosaic::new(cx).upgrade().header("Cookie", cookie))
        .await?
        .expect_status(401)
}

async fn logout_recheck(cx: &Context) -> Verdict {
    logs_out(cx, Duration::from_secs(30)).await
}

async fn logout_at_once(cx: &Context) -> Verdict {
    logs_out(cx, Duration::ZERO).await
}

/// The new password is the old one, so that an interrupted run locks nobody out.
async fn password_changed(cx: &Context) -> Verdict {
    let account = Mosaic::new(cx).disposable()?;
    let cookie = account.take_cookie().await?;
    let mut socket = by_cookie(cx, &cookie).await?;
    let change = json!({"old_password": account.password(), "new_password": account.password()});
    patiently(
        cx,
        post(cx, "/api/me/password", change).header("Cookie", cookie),
    )
    .await?
    .expect_status(200)?;
    socket.patience += Duration::from_secs(30);
    revoked(&mut socket).await
}

async fn user_revoked(cx: &Context) -> Verdict {
    let mosaic = Mosaic::new(cx);
    need(cx.run.revoke.as_ref(), "way to revoke a user (`revoke`)")?;
    let account = mosaic.disposable()?;
    let mut bystander = match mosaic.user_with("", |it| {
        it.id != account.user.id && it.lasting_key().is_some()
    }) {
        Ok(other) => Some(other.open().await?),
        Err(_) => None,
    };
    let mut socket = by_key(cx, &account.rotate_key().await?).await?;
    account.take_cookie().await?;
    cx.revoke(json!({"tenant": mosaic.tenant(), "user": account.user.id.to_string()}))
        .await?;
    socket.end().await?;
    match &mut bystander {
        Some(socket) => socket.round_trip().await,
        None => Ok(()),
    }
}
