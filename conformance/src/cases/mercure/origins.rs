use super::*;

pub(super) const ORIGINS: Requirement = Requirement {
    name: "mercure.origin",
    summary: "The pages of listed origins may use the hub, and no other page can use its visitor's cookie.",
    checks: checks! {
        Described cookie_without_origin: "An update by cookie with neither `Origin` nor `Referer` is refused.";
        Described cookie_from_elsewhere: "An update by cookie from a site that is not listed is refused.";
        Described cookie_from_listed: "An update by cookie is taken from a listed `Origin`, or else `Referer`.";
        Described origin_before_referer: "A listed `Referer` does not make up for another `Origin`.";
        Needed readable: "A listed origin may read a stream, with credentials.";
        Choice refusal_readable: "A listed origin may read a refusal.";
        Needed preflight: "A preflight needs no token, and allows the headers that `EventSource` libraries send.";
        Needed not_readable_elsewhere: "Another site may not read a stream with credentials.";
    },
};

const ALLOW_ORIGIN: &str = "Access-Control-Allow-Origin";
const ALLOW_CREDENTIALS: &str = "Access-Control-Allow-Credentials";

fn listed(cx: &Context) -> Verdict<&str> {
    need(
        cx.mercure().allowed_origin.as_deref(),
        "`mercure.allowed_origin`",
    )
}

fn by_cookie(hub: &Hub<'_>) -> Verdict<Request> {
    Ok(with_cookie(
        hub.post_usual(&[("data", "by cookie")]),
        &hub.writer(&["*"])?,
    ))
}

fn open_to(origin: &str, response: &Response) -> Verdict {
    response.expect_header(ALLOW_ORIGIN, origin)?;
    response.expect_header(ALLOW_CREDENTIALS, "true")
}

async fn stream_for(cx: &Context, origin: &str) -> Verdict<Response> {
    let hub = Hub::new(cx);
    let request = with_cookie(hub.get_usual(), &hub.reader(&[])?).header("Origin", origin);
    let answer = cx.net.listen(&cx.run.server, request).await?;
    Ok(answer.map_or_else(|refusal| refusal, |stream| stream.response))
}

async fn cookie_without_origin(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    hub.refuses(by_cookie(&hub)?, denied).await
}

async fn cookie_from_elsewhere(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    hub.refuses(by_cookie(&hub)?.header("Origin", FOREIGN_ORIGIN), denied)
        .await?;
    let page = format!("{FOREIGN_ORIGIN}/page");
    hub.refuses(by_cookie(&hub)?.header("Referer", page), denied)
        .await
}

async fn cookie_from_listed(cx: &Context) -> Verdict {
    let (hub, origin) = (Hub::new(cx), listed(cx)?);
    let mut stream = hub.subscribed().await?;
    accepted(&hub.send(by_cookie(&hub)?.header("Origin", origin)).await?)?;
    let page = format!("{origin}/page?a=1");
    accepted(&hub.send(by_cookie(&hub)?.header("Referer", page)).await?)?;
    hub.has_only(&mut stream, &["by cookie"; 2]).await
}

async fn origin_before_referer(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let request = by_cookie(&hub)?.header("Referer", format!("{}/page", listed(cx)?));
    hub.refuses(request.header("Origin", FOREIGN_ORIGIN), denied)
        .await
}

async fn readable(cx: &Context) -> Verdict {
    let origin = listed(cx)?;
    let response = stream_for(cx, origin).await?;
    response.expect_status(200)?;
    open_to(origin, &response)
}

async fn refusal_readable(cx: &Context) -> Verdict {
    let (hub, origin) = (Hub::new(cx), listed(cx)?);
    let forged = jwt::forged(cx, Algorithm::HS256, &json!({}))?;
    let request = hub.get_usual().bearer(&forged).header("Origin", origin);
    open_to(origin, &hub.refusal(request).await?)
}

async fn preflight(cx: &Context) -> Verdict {
    const HEADERS: [&str; 3] = ["authorization", "cache-control", "last-event-id"];
    let origin = listed(cx)?;
    let request = Request::new("OPTIONS", cx.path())
        .header("Origin", origin)
        .header("Access-Control-Request-Method", "GET")
        .header("Access-Control-Request-Headers", HEADERS.join(","));
    let response = cx.http(request).await?;
    accepted(&response)?;
    open_to(origin, &response)?;
    let allows = |name: &&str| response.expect_header_with("Access-Control-Allow-Headers", name);
    HEADERS.iter().try_for_each(allows)
}

async fn not_readable_elsewhere(cx: &Context) -> Verdict {
    let response = stream_for(cx, FOREIGN_ORIGIN).await?;
    let is_closed = open_to(FOREIGN_ORIGIN, &response).is_err();
    ensure(is_closed, "no leave to read with credentials", response)
}
