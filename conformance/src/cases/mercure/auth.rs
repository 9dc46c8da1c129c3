use std::time::Duration;

use super::*;

pub(super) const TOKENS: Requirement = Requirement {
    name: "mercure.token",
    summary: "A subscriber shows a JWT in a header, the query or a cookie, and the first of these counts.",
    checks: checks! {
        Described in_header: "`Authorization: Bearer` carries a token.";
        Described in_query: "The parameter `authorization` carries a token.";
        Described in_cookie: "The cookie `mercureAuthorization` carries a token.";
        Described header_first: "With the header, the query and the cookie are ignored.";
        Described query_before_cookie: "With the parameter, the cookie is ignored.";
        Described no_fallback: "A good cookie does not make up for a bad header.";
        Described forged: "A token that is signed with another key is refused.";
        Described unsigned: "A token with the algorithm `none` is refused.";
        Described expired: "An expired token is refused.";
        Described not_yet_valid: "A token is refused before its `nbf`.";
        Described missing: "A subscriber with no token is refused, or gets only public updates where the hub allows it.";
        Described no_claims: "A token with no claims gets public updates only.";
        Needed fractional_expiry: "`exp` may have a fraction, as in Symfony's tokens.";
        Needed namespaced_claim: "The claim `https://mercure.rocks/` replaces `mercure`.";
        Described expiry_ends_stream [waits 4]: "A stream ends when its token expires.";
    },
};

fn claims(changes: Value) -> Value {
    with(json!({"mercure": {"subscribe": ["*"]}}), changes)
}

fn in_the_query(hub: &Hub<'_>, token: &str) -> Request {
    // Not through `form`, whose escapes would get the token past the report's censor.
    let mut request = hub.get_usual();
    request.target += &format!("&authorization={token}");
    request
}

async fn refused(hub: &Hub<'_>, token: &str) -> Verdict {
    denied(&hub.refusal(hub.get_usual().bearer(token)).await?)
}

async fn admitted(cx: &Context, claims: Value, gets_private: bool) -> Verdict {
    let hub = Hub::new(cx);
    let request = hub.get_usual().bearer(&hub.subscriber_token(&claims)?);
    hub.gets_private(request, gets_private).await
}

async fn in_header(cx: &Context) -> Verdict {
    admitted(cx, claims(json!({})), true).await
}

async fn in_query(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    hub.gets_private(in_the_query(&hub, &hub.reader(&["*"])?), true)
        .await
}

async fn in_cookie(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    hub.gets_private(with_cookie(hub.get_usual(), &hub.reader(&["*"])?), true)
        .await
}

async fn header_first(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let (wide, narrow) = (hub.reader(&["*"])?, hub.reader(&[])?);
    let request = with_cookie(in_the_query(&hub, &wide), &wide).bearer(&narrow);
    hub.gets_private(request, false).await
}

async fn query_before_cookie(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let (wide, narrow) = (hub.reader(&["*"])?, hub.reader(&[])?);
    hub.gets_private(with_cookie(in_the_query(&hub, &narrow), &wide), false)
        .await
}

async fn no_fallback(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let forged = jwt::forged(cx, Algorithm::HS256, &claims(json!({})))?;
    let request = with_cookie(hub.get_usual(), &hub.reader(&["*"])?).bearer(&forged);
    denied(&hub.refusal(request).await?)
}

async fn forged(cx: &Context) -> Verdict {
    refused(
        &Hub::new(cx),
        &jwt::forged(cx, Algorithm::HS256, &claims(json!({})))?,
    )
    .await
}

async fn unsigned(cx: &Context) -> Verdict {
    refused(&Hub::new(cx), &jwt::unsigned(&claims(json!({})))).await
}

async fn expired(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    refused(
        &hub,
        &hub.subscriber_token(&claims(json!({"exp": jwt::now() - 3600})))?,
    )
    .await
}

async fn not_yet_valid(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    refused(
        &hub,
        &hub.subscriber_token(&claims(json!({"nbf": jwt::now() + 3600})))?,
    )
    .await
}

async fn missing(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    if need(cx.mercure().anonymous, "`mercure.anonymous`")? {
        hub.gets_private(hub.get_usual(), false).await
    } else {
        denied(&hub.refusal(hub.get_usual()).await?)
    }
}

async fn no_claims(cx: &Context) -> Verdict {
    admitted(cx, json!({}), false).await
}

async fn fractional_expiry(cx: &Context) -> Verdict {
    admitted(
        cx,
        claims(json!({"exp": jwt::now() as f64 + 3600.25})),
        true,
    )
    .await
}

async fn namespaced_claim(cx: &Context) -> Verdict {
    admitted(
        cx,
        json!({"https://mercure.rocks/": {"subscribe": ["*"]}}),
        true,
    )
    .await
}

async fn expiry_ends_stream(cx: &Context) -> Verdict {
    const EXPECTED: &str = "the end of the stream";
    let hub = Hub::new(cx);
    let token = hub.subscriber_token(&claims(json!({"exp": jwt::now() + 4})))?;
    let mut stream = hub.open(hub.get_usual().bearer(&token)).await?;
    stream.patience += Duration::from_secs(4);
    match stream.next_or_end(EXPECTED).await? {
        Some(event) => Err(failure(EXPECTED, event)),
        None => Ok(()),
    }
}
