use super::*;

pub(super) const PERMISSIONS: Requirement = Requirement {
    name: "cozy.permission",
    summary: "A subscription needs the permission to GET what it selects.",
    checks: checks! {
        Described error_form: "A forbidden SUBSCRIBE gets an error with `status`, `code`, `title` and the command as `source`.";
        Described no_events: "A forbidden subscription brings no events, and the socket stays open.";
        Described needs_get: "A rule with GET among its verbs allows it; one without does not.";
        Described id_rule: "A rule that lists ids allows those ids, but no other and not the doctype.";
        Needed wildcard_rule: "A rule ending in `.*` covers its stem and what lies below, not a longer word.";
        Needed selector_rule: "A rule on the values of a field allows no subscription.";
        Described synthetic_types: "The synthetic types for thumbnails and notes need the permission on `io.cozy.files`.";
        Choice invalid_scope: "A token with a malformed rule is refused whole.";
        Needed other_instance: "An event of another instance is not delivered.";
        Choice audience: "An event addressed to some users reaches only them.";
    },
};

async fn denied(socket: &mut Socket, doctype: &str, id: Option<&str>) -> Verdict {
    socket.send(subscribe(doctype, id)).await;
    socket.send(subscribe(FORBIDDEN, None)).await;
    socket.expect(forbidden(doctype)).await?;
    socket.expect(forbidden(FORBIDDEN)).await.map(drop)
}

async fn error_form(cx: &Context) -> Verdict {
    let mut socket = Cozy::new(cx).open().await?;
    let source = subscribe(FORBIDDEN, None);
    socket.send(source.clone()).await;
    let payload = json!({"status": "403 Forbidden", "code": "forbidden", "source": source});
    let frame = socket
        .expect(json!({"event": "error", "payload": payload}))
        .await?;
    let title = text(&frame["payload"], "title")?;
    ensure(
        title.contains(FORBIDDEN),
        "a title that names the doctype",
        title,
    )
}

async fn no_events(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let mut socket = cozy.open_scoped(&cozy.other).await?;
    denied(&mut socket, &cozy.doctype, None).await?;
    silently(&mut socket, &[subscribe(&cozy.other, None)]).await?;
    cozy.delivers(
        &mut socket,
        &[(&cozy.doctype, "a", false), (&cozy.other, "a", true)],
    )
    .await
}

async fn needs_get(cx: &Context) -> Verdict {
    let cozy @ Cozy { doctype, other, .. } = &Cozy::new(cx);
    let mut socket = cozy
        .open_scoped(&format!("{doctype}:POST,GET {other}:POST,PUT"))
        .await?;
    silently(&mut socket, &[subscribe(doctype, None)]).await?;
    denied(&mut socket, other, None).await
}

async fn id_rule(cx: &Context) -> Verdict {
    let cozy @ Cozy { doctype, .. } = &Cozy::new(cx);
    let mut socket = cozy.open_scoped(&format!("{doctype}:GET:a,b")).await?;
    silently(&mut socket, &[subscribe(doctype, Some("b"))]).await?;
    denied(&mut socket, doctype, Some("c")).await?;
    denied(&mut socket, doctype, None).await
}

async fn wildcard_rule(cx: &Context) -> Verdict {
    let cozy @ Cozy { doctype, .. } = &Cozy::new(cx);
    let mut socket = cozy.open_scoped(&format!("{doctype}.*")).await?;
    let commands = [
        subscribe(doctype, None),
        subscribe(&format!("{doctype}.below"), None),
    ];
    silently(&mut socket, &commands).await?;
    denied(&mut socket, &format!("{doctype}s"), None).await
}

async fn selector_rule(cx: &Context) -> Verdict {
    let cozy @ Cozy { doctype, .. } = &Cozy::new(cx);
    let mut socket = cozy.open_scoped(&format!("{doctype}:GET:a:worker")).await?;
    denied(&mut socket, doctype, Some("a")).await?;
    denied(&mut socket, doctype, None).await
}

async fn synthetic_types(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let (mut allowed, mut other) = (
        cozy.open_scoped("io.cozy.files:GET").await?,
        cozy.open_scoped(SCOPE).await?,
    );
    for synthetic in ["io.cozy.files.thumbnails", "io.cozy.notes.events"] {
        silently(&mut allowed, &[subscribe(synthetic, Some(&cx.tag))]).await?;
        denied(&mut other, synthetic, Some(&cx.tag)).await?;
    }
    Ok(())
}

async fn invalid_scope(cx: &Context) -> Verdict {
    turned_away(
        &mut Cozy::new(cx)
            .open_scoped(&format!("{SCOPE} io.cozy.*"))
            .await?,
    )
    .await
}

/// Causes a changed event that must not arrive, then one that must.
async fn withheld(cozy: &Cozy<'_>, socket: &mut Socket, hidden: Value, shown: Value) -> Verdict {
    let shown = cozy.event(with(shown, json!({"id": "shown"})));
    cozy.cx.cause([cozy.event(hidden), shown]).await?;
    socket
        .expect(json!({"payload": {"id": "shown"}}))
        .await
        .map(drop)
}

async fn other_instance(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    withheld(
        &cozy,
        &mut cozy.subscribed().await?,
        json!({"tenant": "elsewhere.invalid"}),
        json!({}),
    )
    .await
}

async fn audience(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let mut socket = cozy.open_scoped(SCOPE).await?;
    silently(&mut socket, &[subscribe(&cozy.doctype, None)]).await?;
    withheld(
        &cozy,
        &mut socket,
        json!({"to": ["someone"]}),
        json!({"to": ["someone", cx.tag]}),
    )
    .await
}
