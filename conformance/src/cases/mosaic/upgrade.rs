use super::*;

pub(super) const CREDENTIALS: Requirement = Requirement {
    name: "mosaic.auth",
    summary: "The upgrade needs a session cookie or a bearer API key.",
    checks: checks! {
        Described bearer: "An API key in `Authorization` opens the socket.";
        Described cookie: "A session cookie opens it, among other cookies too.";
        Described nothing: "Without credentials there is no upgrade.";
        Described wrong_key: "A wrong key is refused.";
        Described wrong_cookie: "An unknown cookie is refused.";
        Described key_in_query: "A valid key in `?key=` is refused.";
        Choice refusal_form: "The refusal is 401 with `{\"error\":\"unauthorized\"}`.";
        Choice stale_cookie_and_key: "A valid key is accepted beside a stale cookie.";
    },
};

async fn served(cx: &Context, request: Request) -> Verdict {
    cx.connect(request).await?.round_trip().await
}

async fn bearer(cx: &Context) -> Verdict {
    let mosaic = Mosaic::new(cx);
    served(cx, mosaic.upgrade().bearer(&mosaic.key().await?)).await
}

async fn cookie(cx: &Context) -> Verdict {
    let mosaic = Mosaic::new(cx);
    let cookies = format!(
        "theme=dark; {}; lang=fr",
        mosaic.with_password()?.cookie().await?
    );
    served(
        cx,
        mosaic
            .upgrade()
            .header("Cookie", cookies)
            .header("Origin", cx.origin()),
    )
    .await
}

async fn nothing(cx: &Context) -> Verdict {
    cx.refusal(Mosaic::new(cx).upgrade())
        .await?
        .expect_client_error()
}

async fn wrong_key(cx: &Context) -> Verdict {
    cx.refusal(Mosaic::new(cx).upgrade().bearer(&cx.tag))
        .await?
        .expect_client_error()
}

fn stale(cx: &Context) -> Request {
    Mosaic::new(cx).upgrade().header(
        "Cookie",
        format!("{COOKIE}={}", hex::encode(random::<16>())),
    )
}

async fn wrong_cookie(cx: &Context) -> Verdict {
    cx.refusal(stale(cx)).await?.expect_client_error()
}

async fn key_in_query(cx: &Context) -> Verdict {
    let target = format!("{}?key={}", cx.path(), Mosaic::new(cx).key().await?);
    cx.refusal(Request::upgrade(target))
        .await?
        .expect_client_error()
}

async fn refusal_form(cx: &Context) -> Verdict {
    let response = cx.http(Mosaic::new(cx).upgrade()).await?;
    response.expect_status(401)?;
    same(json!({"error": "unauthorized"}), &response.json()?)
}

async fn stale_cookie_and_key(cx: &Context) -> Verdict {
    served(cx, stale(cx).bearer(&Mosaic::new(cx).key().await?)).await
}

pub(super) const ORIGIN: Requirement = Requirement {
    name: "mosaic.origin",
    summary: "An `Origin` must be the host that was asked for.",
    checks: checks! {
        Described own: "The server's own origin is accepted.";
        Described absent: "A script that sends no origin is accepted.";
        Described foreign: "Another site is refused, even with valid credentials.";
        Described other_port: "The same host on another port is refused.";
        Described null: "The origin `null` is refused.";
    },
};

async fn origin_refused(cx: &Context, origin: &str) -> Verdict {
    cx.refusal(Mosaic::new(cx).handshake().await?.header("Origin", origin))
        .await?
        .expect_client_error()
}

async fn own(cx: &Context) -> Verdict {
    served(
        cx,
        Mosaic::new(cx)
            .handshake()
            .await?
            .header("Origin", cx.origin()),
    )
    .await
}

async fn absent(cx: &Context) -> Verdict {
    served(cx, Mosaic::new(cx).handshake().await?).await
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
