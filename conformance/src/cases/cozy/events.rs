use super::*;

pub(super) const EVENTS: Requirement = Requirement {
    name: "cozy.event",
    summary: "An event says what happened, and carries the doctype, the id and the document.",
    checks: checks! {
        Described created: "A new document gives CREATED, with `type`, `id` and `doc`.";
        Described updated: "A changed document gives UPDATED, with `type`, `id` and `doc`.";
        Described deleted: "A removed document gives DELETED, with `type` and `id`.";
        Described envelope: "A message has the keys `event` and `payload`, and no other.";
        Needed document_id: "`doc._id` is always there, in DELETED too, since handlers see only `doc`.";
        Choice revision: "A known revision is sent as `rev`, and the document keeps its `_rev`.";
        Choice old_document: "UPDATED and DELETED carry `old` when it is known; CREATED never does.";
        Described synthetic_event: "An event of a synthetic type is delivered like any other.";
        Choice exact_values: "Large integers and any text reach the client unchanged.";
    },
};

/// What a subscriber gets for an event.
async fn delivered(cx: &Context, event: Value) -> Verdict<Value> {
    let cozy = Cozy::new(cx);
    let mut socket = cozy.subscribed().await?;
    cx.cause([cozy.event(event)]).await?;
    socket
        .expect(json!({"payload": {"type": cozy.doctype, "id": "a"}}))
        .await
}

async fn created(cx: &Context) -> Verdict {
    let frame = delivered(cx, json!({"op": "create", "data": {"name": "new"}})).await?;
    includes(
        json!({"event": "CREATED", "payload": {"doc": {"name": "new"}}}),
        &frame,
    )
}

async fn updated(cx: &Context) -> Verdict {
    let frame = delivered(cx, json!({"op": "update", "data": {"name": "changed"}})).await?;
    includes(
        json!({"event": "UPDATED", "payload": {"doc": {"name": "changed"}}}),
        &frame,
    )
}

async fn deleted(cx: &Context) -> Verdict {
    includes(
        json!({"event": "DELETED"}),
        &delivered(cx, json!({"op": "delete"})).await?,
    )
}

async fn envelope(cx: &Context) -> Verdict {
    let frame = delivered(cx, json!({"op": "create"})).await?;
    shaped_exactly(&[(Text, "event"), (Object, "payload")], &frame)
}

async fn document_id(cx: &Context) -> Verdict {
    for event in [
        json!({"op": "create"}),
        json!({"op": "delete", "data": null}),
    ] {
        includes(
            json!({"payload": {"doc": {"_id": "a"}}}),
            &delivered(cx, event).await?,
        )?;
    }
    Ok(())
}

async fn revision(cx: &Context) -> Verdict {
    let frame = delivered(
        cx,
        json!({"op": "update", "data": {"_rev": "2-705"}, "meta": {"rev": "2-705"}}),
    )
    .await?;
    includes(
        json!({"payload": {"rev": "2-705", "doc": {"_rev": "2-705"}}}),
        &frame,
    )
}

async fn old_document(cx: &Context) -> Verdict {
    let old = json!({"name": "before"});
    for (op, expected) in [("update", &old), ("delete", &old), ("create", &Value::Null)] {
        let frame = delivered(cx, json!({"op": op, "old": old})).await?;
        includes(json!({"payload": {"old": expected}}), &frame)?;
    }
    Ok(())
}

async fn synthetic_event(cx: &Context) -> Verdict {
    const THUMBNAILS: &str = "io.cozy.files.thumbnails";
    let cozy = Cozy::new(cx);
    let mut socket = cozy.open_scoped("io.cozy.files").await?;
    silently(&mut socket, &[subscribe(THUMBNAILS, Some(&cx.tag))]).await?;
    let doc = json!({"format": "tiny"});
    cx.cause([cozy.event(json!({"topic": THUMBNAILS, "id": cx.tag, "op": "create", "data": doc}))])
        .await?;
    let payload = json!({"type": THUMBNAILS, "id": cx.tag, "doc": doc});
    socket
        .expect(json!({"event": "CREATED", "payload": payload}))
        .await
        .map(drop)
}

async fn exact_values(cx: &Context) -> Verdict {
    let doc = json!({"large": u64::MAX, "text": "\"\\\n\u{0}é🦀</script>", "nested": [[{}], 0.5]});
    includes(
        json!({"payload": {"doc": doc}}),
        &delivered(cx, json!({"data": doc})).await?,
    )
}
