use super::*;

pub(super) const SUBSCRIBE: Requirement = Requirement {
    name: "mercure.subscribe",
    summary: "A `GET` with `topic` parameters opens an event stream of the matching updates.",
    checks: checks! {
        Described event_stream: "The answer is 200 with the type `text/event-stream`, and an update is an event without a type.";
        Needed not_cached: "The stream forbids caches to reuse it.";
        Choice not_buffered: "The stream has `X-Accel-Buffering: no`.";
        Choice retry_set: "A stream sets the delay before a reconnect.";
        Described no_topic: "A subscription with no `topic` is refused.";
        Described several_selectors: "`topic` may be repeated.";
        Described overlapping_selectors: "An update that several selectors match is sent once.";
        Described alternate_topic: "An update reaches the subscribers of its alternate topics.";
        Described several_topics_once: "An update with several matching topics is sent once.";
    },
};

async fn event_stream(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let mut stream = hub.subscribed().await?;
    hub.emit(0..1).await?;
    let event = expect(&mut stream, "0").await?;
    let reaches_onmessage = matches!(event.kind.as_deref(), None | Some("message"));
    ensure(reaches_onmessage, "an event without a type", event)
}

async fn not_cached(cx: &Context) -> Verdict {
    let response = Hub::new(cx).subscribed().await?.response;
    let has = |directive| response.expect_header_with("Cache-Control", directive);
    has("no-store").or_else(|_| has("no-cache"))
}

async fn not_buffered(cx: &Context) -> Verdict {
    let stream = Hub::new(cx).subscribed().await?;
    stream.response.expect_header("X-Accel-Buffering", "no")
}

async fn retry_set(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let mut stream = hub.subscribed().await?;
    hub.has_only(&mut stream, &[]).await?;
    ensure(stream.retry().is_some(), "a `retry` field", "none")
}

async fn no_topic(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let request = Request::new("GET", cx.path()).bearer(&hub.reader(&[])?);
    hub.refusal(request).await?.expect_client_error()
}

async fn several_selectors(cx: &Context) -> Verdict {
    matching(cx, &["/a", "/b"], &["/a", "/b"], &["/c"]).await
}

async fn overlapping_selectors(cx: &Context) -> Verdict {
    matching(cx, &["/a", "/a", "/{id}", "/{+path}"], &["/a"], &[]).await
}

async fn alternate_topic(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let mut stream = hub.subscribed().await?;
    let canonical = hub.topic("/canonical");
    hub.publish(&[
        ("topic", &canonical),
        ("topic", &hub.topic),
        ("data", "both"),
    ])
    .await?;
    hub.has_only(&mut stream, &["both"]).await
}

async fn several_topics_once(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let alternate = hub.topic("/alternate");
    let mut stream = hub.subscribe(&[&hub.topic, &alternate]).await?;
    hub.publish_usual(&[("topic", &alternate), ("data", "both")])
        .await?;
    hub.has_only(&mut stream, &["both"]).await
}

pub(super) const SELECTORS: Requirement = Requirement {
    name: "mercure.selector",
    summary: "A selector matches a topic if it is `*`, is the same text, or is a URI template of it.",
    checks: checks! {
        Described exact: "A plain selector matches no longer, shorter or differently written topic.";
        Described wildcard: "`*` matches any topic.";
        Described star_within: "Within a longer selector, `*` and `.` are plain text.";
        Described simple_expression: "`{id}` matches unreserved characters and escapes, but no `/` or `:`.";
        Described reserved_expression: "`{+path}` matches reserved characters too.";
        Described path_expression: "`{/parts*}` matches any number of segments.";
        Described query_expression: "`{?page}` matches a query.";
        Described whole_topic: "A template must match the whole topic.";
        Described invalid_template: "A template that is not valid matches only itself.";
    },
};

/// Each argument has endings of the case's topic. Each update is awaited before the next that is
/// due, since nothing promises an order between topics.
async fn matching(cx: &Context, selectors: &[&str], hits: &[&str], misses: &[&str]) -> Verdict {
    let hub = Hub::new(cx);
    let selectors = Vec::from_iter(selectors.iter().map(|it| hub.topic(it)));
    let selectors = Vec::from_iter(selectors.iter().map(String::as_str));
    let mut stream = hub.subscribe(&selectors).await?;
    for miss in misses {
        hub.publish(&[("topic", &hub.topic(miss)), ("data", miss)])
            .await?;
    }
    for hit in hits {
        hub.publish(&[("topic", &hub.topic(hit)), ("data", hit)])
            .await?;
        expect(&mut stream, hit).await?;
    }
    hub.publish(&[("topic", &hub.topic(hits[0])), ("data", LAST)])
        .await?;
    expect(&mut stream, LAST).await.map(drop)
}

async fn exact(cx: &Context) -> Verdict {
    matching(
        cx,
        &["/ab"],
        &["/ab"],
        &["/a", "/abc", "/ab/", "/AB", "/%61b"],
    )
    .await
}

async fn wildcard(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let mut stream = hub.subscribe(&["*"]).await?;
    for topic in [&hub.topic, &cx.tag] {
        hub.publish(&[("topic", topic), ("data", topic)]).await?;
        // Other people's updates match too.
        find(&mut stream, topic).await?;
    }
    Ok(())
}

async fn star_within(cx: &Context) -> Verdict {
    matching(
        cx,
        &["/*", "/a.c/{id}"],
        &["/*", "/a.c/1"],
        &["/a", "/abc/1"],
    )
    .await
}

async fn simple_expression(cx: &Context) -> Verdict {
    matching(
        cx,
        &["/{id}"],
        &["/1", "/a-b_c.d~", "/a%2Fb"],
        &["/a/b", "/a:b"],
    )
    .await
}

async fn reserved_expression(cx: &Context) -> Verdict {
    matching(cx, &["/a/{+path}"], &["/a/1", "/a/b/c:d?e=f"], &["/b/1"]).await
}

async fn path_expression(cx: &Context) -> Verdict {
    matching(cx, &["/a{/parts*}"], &["/a/b", "/a/b/c/d"], &["/ab"]).await
}

async fn query_expression(cx: &Context) -> Verdict {
    matching(cx, &["/a{?page}"], &["/a?page=2"], &["/a/2"]).await
}

async fn whole_topic(cx: &Context) -> Verdict {
    matching(
        cx,
        &["/{id}/notes"],
        &["/1/notes"],
        &["/1", "/1/notes/2", "/1/2/notes"],
    )
    .await
}

async fn invalid_template(cx: &Context) -> Verdict {
    matching(cx, &["/{id"], &["/{id"], &["/1", "/id"]).await
}
