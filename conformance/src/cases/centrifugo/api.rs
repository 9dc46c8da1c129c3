use base64::{Engine, prelude::BASE64_STANDARD};

use super::*;

pub(super) const API: Requirement = Requirement {
    name: "centrifugo.api",
    summary: "`POST /api/METHOD` takes a JSON object and a key, and answers with a result or an error.",
    checks: checks! {
        Described wrong_key: "A wrong or missing key gets 401, and nothing is published.";
        Described authorization_header: "`Authorization: apikey` carries the key too.";
        Described not_post: "A `GET` gets 405.";
        Described not_json: "A body that is not JSON gets 400.";
        Described incomplete: "A publication with no channel or no data gets the error 107, with status 200.";
        Described unknown_namespace: "An unknown namespace gets the error 102.";
        Described base64_data: "`b64data` takes the place of `data`.";
        Described idempotency: "A repeated `idempotency_key` publishes nothing and gets the first result, in that channel only.";
        Described broadcast: "`broadcast` answers for each channel in order, and one error stops no other.";
        Described batch: "`batch` runs its commands in order, and one error stops no other.";
        Described channels: "`channels` counts the subscribers of the channels that fit a pattern.";
    },
};

fn nowhere(cx: &Context) -> String {
    format!("unknown-{}:a", cx.tag)
}

fn first_publication(server: &Server<'_>) -> Verdict<Request> {
    server.request("publish", &server.about(json!({"data": {"n": 1}})))
}

async fn wrong_key(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let (mut wire, request) = (server.subscribed().await?, first_publication(&server)?);
    server
        .send(request.clone().header("X-API-Key", &cx.tag))
        .await?
        .expect_status(401)?;
    server
        .send(request.without("X-API-Key"))
        .await?
        .expect_status(401)?;
    server.has_only(&mut wire, &[]).await
}

async fn authorization_header(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let request = first_publication(&server)?.without("X-API-Key");
    let request = request.header("Authorization", format!("apikey {}", server.api_key()?));
    includes(json!({"result": {}}), &server.send(request).await?.json()?)
}

async fn not_post(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let request = Request {
        method: "GET",
        ..first_publication(&server)?.body("")
    };
    server.send(request).await?.expect_status(405)
}

async fn not_json(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    server
        .send(first_publication(&server)?.body("not JSON"))
        .await?
        .expect_status(400)
}

async fn incomplete(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    is_error(
        error::BAD_REQUEST,
        &server.call("publish", json!({"data": {}})).await?,
    )?;
    is_error(
        error::BAD_REQUEST,
        &server.call("publish", server.about(json!({}))).await?,
    )
}

async fn unknown_namespace(cx: &Context) -> Verdict {
    let body = json!({"channel": nowhere(cx), "data": {}});
    is_error(
        error::UNKNOWN_CHANNEL,
        &Server::new(cx).call("publish", body).await?,
    )
}

async fn base64_data(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.subscribed().await?;
    let encoded = BASE64_STANDARD.encode(r#"{"n":1}"#);
    server
        .api("publish", server.about(json!({"b64data": encoded})))
        .await?;
    server.has_only(&mut wire, &[1]).await
}

async fn idempotency(cx: &Context) -> Verdict {
    // Any channel will do, but only one with history has results that can differ.
    let server = Server::keeping(cx, 1).unwrap_or_else(|_| Server::new(cx));
    let other = server.sibling();
    let (mut wire, mut others) = (server.subscribed().await?, other.subscribed().await?);
    let key = json!({"idempotency_key": cx.tag});
    let first = server.publish(1, key.clone()).await?;
    same(first, &server.publish(2, key.clone()).await?)?;
    other.publish(3, key).await?;
    server.has_only(&mut wire, &[1]).await?;
    other.has_only(&mut others, &[3]).await
}

async fn broadcast(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let other = server.sibling();
    let (mut wire, mut others) = (server.subscribed().await?, other.subscribed().await?);
    let body = json!({"channels": [server.channel, nowhere(cx), other.channel], "data": {"n": 1}});
    let responses =
        json!([{"result": {}}, {"error": {"code": error::UNKNOWN_CHANNEL}}, {"result": {}}]);
    includes(
        json!({"responses": responses}),
        &server.api("broadcast", body).await?,
    )?;
    server.has_only(&mut wire, &[1]).await?;
    other.has_only(&mut others, &[1]).await
}

async fn batch(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.subscribed().await?;
    let publish =
        |channel: &str, n: u64| json!({"publish": {"channel": channel, "data": {"n": n}}});
    let commands = [
        publish(&server.channel, 1),
        publish(&nowhere(cx), 2),
        publish(&server.channel, 3),
    ];
    let replies =
        json!([{"publish": {}}, {"error": {"code": error::UNKNOWN_CHANNEL}}, {"publish": {}}]);
    includes(
        json!({"replies": replies}),
        &server.call("batch", json!({"commands": commands})).await?,
    )?;
    server.has_only(&mut wire, &[1, 3]).await
}

async fn channels(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let other = server.sibling();
    let _held = (
        server.subscribed().await?,
        other.subscribed().await?,
        other.subscribed().await?,
    );
    cx.eventually(|| async {
        let result = server
            .api(
                "channels",
                json!({"pattern": format!("{}-*", server.channel)}),
            )
            .await?;
        let counts = json!({&other.channel: {"num_clients": 2}, &server.channel: null});
        includes(json!({"channels": counts}), &result)
    })
    .await
}
