use super::*;

pub(super) const NOTIFY: Requirement = Requirement {
    name: "cozy.notify",
    summary: "`POST /realtime/:doctype/:id` sends a document to subscribers, and needs the permission to POST it.",
    checks: checks! {
        Described delivered: "The answer is 204, and subscribers get NOTIFIED with the body as `doc`.";
        Described no_subscribers: "The answer is 204 when nobody listens.";
        Choice id_from_path: "`doc._id` is the id in the path, whatever the body says.";
        Described needs_post: "A token without POST gets 403, and nothing is sent.";
        Described listed_ids: "A rule that lists ids allows only those.";
        Described needs_token: "A request without a token gets 401.";
        Needed token_errors: "A bad token is called `Invalid JWT token` or `Expired token`, words that make clients refresh it.";
        Choice other_token_places: "The token may be in `?bearer_token=`, or the password of Basic auth.";
        Choice bad_body: "A body that is no JSON object gets 400.";
        Choice reserved_doctype: "A reserved doctype gets 400.";
        Needed cors: "A preflight and the response both allow the page's origin, with credentials.";
    },
};

async fn post(cozy: &Cozy<'_>, token: &str, id: &str, doc: Value) -> Verdict<Response> {
    cozy.cx
        .http(cozy.post(&cozy.doctype, id).bearer(token).json(&doc))
        .await
}

async fn delivered(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let mut socket = cozy.subscribed().await?;
    let doc = json!({"step": "copying", "done": 3});
    post(&cozy, &cozy.token()?, "a", doc.clone())
        .await?
        .expect_status(204)?;
    let payload = json!({"type": cozy.doctype, "id": "a", "doc": doc});
    socket
        .expect(json!({"event": "NOTIFIED", "payload": payload}))
        .await
        .map(drop)
}

async fn no_subscribers(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    post(&cozy, &cozy.token()?, "a", json!({"done": 1}))
        .await?
        .expect_status(204)
}

async fn id_from_path(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let mut socket = cozy.subscribed().await?;
    post(&cozy, &cozy.token()?, "a%20b", json!({"_id": "other"}))
        .await?
        .expect_status(204)?;
    socket
        .expect(json!({"payload": {"id": "a b", "doc": {"_id": "a b"}}}))
        .await
        .map(drop)
}

async fn needs_post(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let reader = cozy.mint(json!({"scope": format!("{}:GET", cozy.doctype)}))?;
    let mut socket = cozy.subscribed().await?;
    post(&cozy, &reader, "refused", json!({}))
        .await?
        .expect_status(403)?;
    post(&cozy, &cozy.token()?, "sent", json!({}))
        .await?
        .expect_status(204)?;
    socket
        .expect(json!({"payload": {"id": "sent"}}))
        .await
        .map(drop)
}

async fn listed_ids(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let token = cozy.mint(json!({"scope": format!("{}:POST:a", cozy.doctype)}))?;
    post(&cozy, &token, "a", json!({}))
        .await?
        .expect_status(204)?;
    post(&cozy, &token, "b", json!({"_id": "a"}))
        .await?
        .expect_status(403)
}

async fn needs_token(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    cx.http(cozy.post(&cozy.doctype, "a").json(&json!({})))
        .await?
        .expect_status(401)
}

async fn token_errors(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let expired = cozy.mint(json!({"iat": jwt::now() - 30 * 24 * 3600}))?;
    for (token, words) in [
        ("not.a.token", "Invalid JWT token"),
        (&expired, "Expired token"),
    ] {
        let response = post(&cozy, token, "a", json!({})).await?;
        response.expect_client_error()?;
        ensure(
            String::from_utf8_lossy(&response.body).contains(words),
            words,
            &response,
        )?;
    }
    Ok(())
}

async fn other_token_places(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let token = cozy.token()?;
    let by_query = cozy.post(&cozy.doctype, &format!("a?bearer_token={token}"));
    cx.http(by_query.json(&json!({})))
        .await?
        .expect_status(204)?;
    let by_basic = cozy
        .post(&cozy.doctype, "a")
        .header("Authorization", cx.basic("user", &token));
    cx.http(by_basic.json(&json!({}))).await?.expect_status(204)
}

async fn bad_body(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let request = cozy
        .post(&cozy.doctype, "a")
        .bearer(&cozy.token()?)
        .json(&json!({}));
    for body in ["", "null", "[1]", "{\"open\":"] {
        cx.http(request.clone().body(body))
            .await?
            .expect_status(400)?;
    }
    Ok(())
}

async fn reserved_doctype(cx: &Context) -> Verdict {
    const RESERVED: &str = "io.cozy.permissions";
    let cozy = Cozy::new(cx);
    let token = cozy.mint(json!({"scope": RESERVED}))?;
    cx.http(cozy.post(RESERVED, &cx.tag).bearer(&token).json(&json!({})))
        .await?
        .expect_status(400)
}

async fn cors(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let origin = format!("http://drive.{}", cozy.host);
    let request = cozy.post(&cozy.doctype, "a").header("Origin", &origin);
    let preflight = Request {
        method: "OPTIONS",
        ..request.clone()
    }
    .header("Access-Control-Request-Method", "POST")
    .header(
        "Access-Control-Request-Headers",
        "authorization,content-type",
    );
    let preflight = cx.http(preflight).await?;
    ensure(
        (200..300).contains(&preflight.status),
        "a successful preflight",
        &preflight,
    )?;
    preflight.expect_header_with("Access-Control-Allow-Headers", "authorization")?;
    preflight.expect_header_with("Access-Control-Allow-Headers", "content-type")?;
    for response in [
        preflight,
        cx.http(request.bearer(&cozy.token()?).json(&json!({})))
            .await?,
    ] {
        response.expect_header("Access-Control-Allow-Origin", &origin)?;
        response.expect_header("Access-Control-Allow-Credentials", "true")?;
    }
    Ok(())
}
