use super::{
    app::{App, Call, digest, trigger},
    channel,
    subscriber::event,
};
use crate::cases::{jwt, prelude::*};

pub(super) const SIGNATURES: Requirement = Requirement {
    name: "pusher.signature",
    summary: "The HTTP API obeys only a recent request that the app's secret has signed whole.",
    checks: checks! {
        Described unsigned: "A request without a signature gets a status from 400 to 499, and publishes nothing.";
        Described forged: "A signature made with another secret gets 401, and publishes nothing.";
        Described altered_body: "A body that is not that of `body_md5` is refused.";
        Described no_digest: "A body without `body_md5` is refused.";
        Described stale: "A timestamp that is more than 600 s old is refused.";
        Described altered_query: "A parameter that was added after signing gets 401.";
        Described any_order: "The parameters may be sent in any order.";
        Described signed_unescaped: "A value is signed as it is before percent-encoding.";
        Needed digest_of_nothing: "A GET may carry the `body_md5` of an empty body, as Python's SDK sends it.";
        Choice unknown_app: "An unknown app gets 404.";
    },
};

fn publication(app: App<'_>) -> Verdict<Call> {
    app.call("events", Some(trigger(&channel(app.cx, ""), "asked")))
}

/// Expects the request to be refused, and to publish nothing.
async fn refusal(app: App<'_>, request: Request) -> Verdict<Response> {
    let news = channel(app.cx, "");
    let mut client = app.subscriber(&news).await?;
    let response = app.send(request).await?;
    response.expect_client_error()?;
    client.hears(&news).await.map(|()| response)
}

async fn unsigned(cx: &Context) -> Verdict {
    let app = App::of(cx)?;
    let mut request = app.signed(publication(app)?)?;
    let signature = request.target.find("&auth_signature");
    request.target.truncate(signature.unwrap_or_default());
    refusal(app, request).await.map(drop)
}

async fn forged(cx: &Context) -> Verdict {
    let app = App::of(cx)?;
    let request = app.forger().signed(publication(app)?)?;
    refusal(app, request).await?.expect_status(401)
}

async fn altered_body(cx: &Context) -> Verdict {
    let app = App::of(cx)?;
    let altered = trigger(&channel(cx, ""), "altered");
    let request = app.signed(publication(app)?)?.json(&altered);
    refusal(app, request).await.map(drop)
}

async fn no_digest(cx: &Context) -> Verdict {
    let app = App::of(cx)?;
    let mut call = publication(app)?;
    call.query.remove("body_md5");
    refusal(app, app.signed(call)?).await.map(drop)
}

async fn stale(cx: &Context) -> Verdict {
    let app = App::of(cx)?;
    let mut call = publication(app)?;
    let earlier = jwt::now() - 900;
    call.query.insert("auth_timestamp", earlier.to_string());
    refusal(app, app.signed(call)?).await.map(drop)
}

async fn altered_query(cx: &Context) -> Verdict {
    let app = App::of(cx)?;
    let mut request = app.signed(app.call("channels", None)?)?;
    request.target += &format!("&filter_by_prefix={}", cx.tag);
    app.send(request).await?.expect_status(401)
}

async fn any_order(cx: &Context) -> Verdict {
    let (app, news) = (App::of(cx)?, channel(cx, ""));
    let mut client = app.subscriber(&news).await?;
    let mut request = app.signed(publication(app)?)?;
    let (path, query) = request.target.split_once('?').unwrap_or_default();
    request.target = format!("{path}?{}", Vec::from_iter(query.rsplit('&')).join("&"));
    app.send(request).await?.expect_status(200)?;
    client.expect(event(&news, "asked")).await.map(drop)
}

async fn signed_unescaped(cx: &Context) -> Verdict {
    let prefix = channel(cx, "a,b@");
    let query = [("filter_by_prefix", &*prefix)];
    let response = App::of(cx)?.get("channels", &query).await?;
    response.expect_status(200)
}

async fn digest_of_nothing(cx: &Context) -> Verdict {
    let (route, nothing) = (format!("channels/{}", channel(cx, "")), digest(""));
    let response = App::of(cx)?.get(&route, &[("body_md5", &nothing)]).await?;
    response.expect_status(200)
}

async fn unknown_app(cx: &Context) -> Verdict {
    let id = u64::from_be_bytes(random()).to_string();
    let app = App {
        id: Some(&id),
        ..App::of(cx)?
    };
    let request = app.signed(publication(app)?)?;
    app.send(request).await?.expect_status(404)
}
