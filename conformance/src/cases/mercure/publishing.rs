use super::*;

pub(super) const PUBLISH: Requirement = Requirement {
    name: "mercure.publish",
    summary: "A `POST` of a form publishes an update, and is answered with its id.",
    checks: checks! {
        Described id_returned: "The answer holds the id that the event has.";
        Needed bare_answer: "The answer is 200 and the id alone, with no line break.";
        Described generated_ids: "The hub's ids differ from each other, and each is an IRI or starts with `#`.";
        Needed own_id: "A publisher's `id` is kept.";
        Described event_type: "`type` becomes the type of that event, and of no later one.";
        Described retry: "`retry` becomes the stream's delay before a reconnect.";
        Described no_topic: "An update with no `topic` is refused.";
        Choice invalid_retry: "A `retry` that is not a number gets 400.";
        Choice line_break_in_field: "A line break in `id` or `type` gets 400.";
        Choice reserved_id: "An `id` that is `earliest` or starts with `#` gets 400.";
        Choice reserved_topic: "A topic under `/.well-known/mercure` gets 403.";
    },
};

/// Publishes on the usual topic, and returns the answer's id and the event.
async fn round_trip(cx: &Context, fields: Fields<'_>) -> Verdict<(String, Event)> {
    let hub = Hub::new(cx);
    let mut stream = hub.subscribed().await?;
    let id = hub.publish_usual(fields).await?;
    let event = stream.next("the update").await?;
    hub.has_only(&mut stream, &[]).await?;
    Ok((id, event))
}

async fn malformed(cx: &Context, fields: Fields<'_>) -> Verdict {
    let hub = Hub::new(cx);
    let request = hub.post_usual(fields).bearer(&hub.writer(&["*"])?);
    hub.refuses(request, |it| it.expect_status(400)).await
}

async fn id_returned(cx: &Context) -> Verdict {
    let (id, event) = round_trip(cx, &[("data", "a")]).await?;
    equal("the event's id", Some(id), event.id)
}

async fn bare_answer(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let response = hub.attempt(hub.post_usual(&[("data", "a")])).await?;
    response.expect_status(200)?;
    let id = accepted(&response)?;
    ensure(
        !id.is_empty() && response.body == id,
        "an id and nothing else",
        response,
    )
}

async fn generated_ids(cx: &Context) -> Verdict {
    let ids = Hub::new(cx).emit(0..5).await?;
    for (index, id) in ids.iter().enumerate() {
        let is_iri = id.contains(':') && id.starts_with(|it: char| it.is_ascii_alphabetic());
        let is_valid = (is_iri || id.starts_with('#')) && !id.contains(' ');
        ensure(is_valid, "an IRI, or a fragment", id)?;
        ensure(!ids[..index].contains(id), "a new id", id)?;
    }
    Ok(())
}

async fn own_id(cx: &Context) -> Verdict {
    let own = format!("urn:example:{}", cx.tag);
    let (id, event) = round_trip(cx, &[("data", "a"), ("id", &own)]).await?;
    equal("the answer", &own, &id)?;
    equal("the event's id", Some(own), event.id)
}

async fn event_type(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let mut stream = hub.subscribed().await?;
    hub.publish_usual(&[("data", "typed"), ("type", "sold")])
        .await?;
    let typed = expect(&mut stream, "typed").await?;
    equal("the event's type", Some("sold"), typed.kind.as_deref())?;
    hub.emit(0..1).await?;
    let plain = expect(&mut stream, "0").await?;
    ensure(
        plain.kind != typed.kind,
        "an event without that type",
        plain,
    )
}

async fn retry(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let mut stream = hub.subscribed().await?;
    hub.publish_usual(&[("data", "a"), ("retry", "4321")])
        .await?;
    expect(&mut stream, "a").await?;
    equal("`retry`", Some(4321), stream.retry())
}

async fn no_topic(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    hub.attempt(hub.post(&[("data", "a")]))
        .await?
        .expect_client_error()
}

async fn invalid_retry(cx: &Context) -> Verdict {
    malformed(cx, &[("retry", "soon")]).await
}

async fn line_break_in_field(cx: &Context) -> Verdict {
    malformed(cx, &[("id", "a\ndata: forged")]).await?;
    malformed(cx, &[("type", "a\rdata: forged")]).await
}

async fn reserved_id(cx: &Context) -> Verdict {
    malformed(cx, &[("id", &format!("#{}", cx.tag))]).await?;
    malformed(cx, &[("id", "earliest")]).await
}

async fn reserved_topic(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let topic = format!("/.well-known/mercure/subscriptions/{}", cx.tag);
    hub.attempt(hub.post(&[("topic", &topic)]))
        .await?
        .expect_status(403)
}

pub(super) const DATA: Requirement = Requirement {
    name: "mercure.data",
    summary: "An update's data reaches an `EventSource` as it was posted.",
    checks: checks! {
        Described any_text: "Text outside ASCII, and the signs of a form, arrive unchanged.";
        Described plus_is_space: "In the form, `+` is a space.";
        Described spaces_kept: "Spaces at the start and the end of a line are kept.";
        Needed empty: "An update with no data still fires an event.";
        Described several_lines: "Data may have several lines, empty ones too.";
        Described carriage_returns: "CR and CRLF arrive as LF.";
        Described no_forgery: "Data that looks like fields cannot change its event or add another.";
    },
};

async fn arrives_as(cx: &Context, posted: &str, due: &str) -> Verdict {
    let (id, event) = round_trip(cx, &[("data", posted)]).await?;
    equal("the data", due, &event.data)?;
    equal("the event's id", Some(id), event.id)
}

async fn any_text(cx: &Context) -> Verdict {
    const TEXT: &str = "é€😀\u{2028} a+b=c&d%20 {\"e\": \"\\n\"}";
    arrives_as(cx, TEXT, TEXT).await
}

async fn plus_is_space(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let mut stream = hub.subscribed().await?;
    let mut request = hub.post_usual(&[]);
    request.body.extend(b"&data=a+b%2Bc");
    accepted(&hub.attempt(request).await?)?;
    hub.has_only(&mut stream, &["a b+c"]).await
}

async fn spaces_kept(cx: &Context) -> Verdict {
    arrives_as(cx, " a \n  b ", " a \n  b ").await
}

async fn empty(cx: &Context) -> Verdict {
    equal("the data", "", &round_trip(cx, &[]).await?.1.data)
}

async fn several_lines(cx: &Context) -> Verdict {
    arrives_as(cx, "\na\n\nb\n", "\na\n\nb\n").await
}

async fn carriage_returns(cx: &Context) -> Verdict {
    arrives_as(cx, "a\rb\r\nc", "a\nb\nc").await
}

async fn no_forgery(cx: &Context) -> Verdict {
    let posted = "a\rid: forged\r\rdata: b\n\nevent: forged\n: c";
    arrives_as(cx, posted, &posted.replace('\r', "\n")).await
}
