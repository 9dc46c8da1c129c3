use super::*;

pub(super) const SUBSCRIBE: Requirement = Requirement {
    name: "cozy.subscribe",
    summary: "SUBSCRIBE selects events by doctype and, optionally, by id.",
    checks: checks! {
        Described doctype: "A doctype's subscriber gets the events of all its documents, and of no other doctype.";
        Described id: "A subscriber to one id gets the events of that document only.";
        Described several: "One socket may hold several subscriptions.";
        Needed overlapping: "An event that matches several subscriptions is sent once.";
        Choice empty_id: "An empty or null id selects the whole doctype.";
        Choice no_replay: "Nothing that happened before a subscription is sent.";
    },
};

async fn doctype(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let (doctype, longer) = (&*cozy.doctype, format!("{}.more", cozy.doctype));
    let events = [
        (doctype, "a", true),
        (&cozy.other, "a", false),
        (&longer, "a", false),
        (doctype, "b", true),
    ];
    cozy.delivers(&mut cozy.subscribed().await?, &events).await
}

async fn id(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let doctype = &*cozy.doctype;
    let mut socket = cozy.after(&[subscribe(doctype, Some("a"))]).await?;
    let events = [
        (doctype, "ab", false),
        (&cozy.other, "a", false),
        (doctype, "a", true),
    ];
    cozy.delivers(&mut socket, &events).await
}

async fn several(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let mut socket = cozy
        .after(&[subscribe(&cozy.doctype, None), subscribe(&cozy.other, None)])
        .await?;
    cozy.delivers(
        &mut socket,
        &[(&cozy.doctype, "a", true), (&cozy.other, "b", true)],
    )
    .await
}

async fn overlapping(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let doctype = &*cozy.doctype;
    let commands = [
        subscribe(doctype, Some("a")),
        subscribe(doctype, None),
        subscribe(doctype, None),
    ];
    let mut socket = cozy.after(&commands).await?;
    cozy.delivers(&mut socket, &[(doctype, "a", true), (doctype, "b", true)])
        .await
}

async fn empty_id(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let null = command("SUBSCRIBE", json!({"type": cozy.other, "id": null}));
    let mut socket = cozy
        .after(&[subscribe(&cozy.doctype, Some("")), null])
        .await?;
    cozy.delivers(
        &mut socket,
        &[(&cozy.doctype, "a", true), (&cozy.other, "b", true)],
    )
    .await
}

async fn no_replay(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    // The witness shows that the earlier event has passed through the server.
    let (mut witness, mut socket) = (cozy.subscribed().await?, cozy.after(&[]).await?);
    cozy.delivers(&mut witness, &[(&cozy.doctype, "earlier", true)])
        .await?;
    silently(&mut socket, &[subscribe(&cozy.doctype, None)]).await?;
    cozy.delivers(&mut socket, &[(&cozy.doctype, "later", true)])
        .await
}

pub(super) const UNSUBSCRIBE: Requirement = Requirement {
    name: "cozy.unsubscribe",
    summary: "UNSUBSCRIBE undoes an earlier SUBSCRIBE.",
    checks: checks! {
        Described whole_doctype: "Leaving a doctype stops its events, and no others.";
        Described one_id: "Leaving an id stops its events, and not those of another id.";
        Needed id_keeps_doctype: "Leaving an id leaves a subscription to its doctype alone.";
        Needed doctype_keeps_ids: "Leaving a doctype leaves subscriptions to its ids alone.";
        Needed not_counted: "One UNSUBSCRIBE undoes repeated SUBSCRIBEs.";
        Described subscribe_again: "What was left can be subscribed to again.";
        Choice always_allowed: "Leaving what was never held is silent, even without permission.";
    },
};

/// Runs the commands, then expects the events of the ids `a` and `b` to arrive or not.
async fn leaves(cozy: &Cozy<'_>, commands: &[Value], a: bool, b: bool) -> Verdict {
    let mut socket = cozy
        .after(&[&[subscribe(&cozy.other, None)], commands].concat())
        .await?;
    let events = [
        (&*cozy.doctype, "a", a),
        (&cozy.doctype, "b", b),
        (&cozy.other, "last", true),
    ];
    cozy.delivers(&mut socket, &events).await
}

async fn whole_doctype(cx: &Context) -> Verdict {
    let cozy = &Cozy::new(cx);
    leaves(
        cozy,
        &[
            subscribe(&cozy.doctype, None),
            unsubscribe(&cozy.doctype, None),
        ],
        false,
        false,
    )
    .await
}

async fn one_id(cx: &Context) -> Verdict {
    let cozy @ Cozy { doctype, .. } = &Cozy::new(cx);
    let (a, b) = (Some("a"), Some("b"));
    leaves(
        cozy,
        &[
            subscribe(doctype, a),
            subscribe(doctype, b),
            unsubscribe(doctype, a),
        ],
        false,
        true,
    )
    .await
}

async fn id_keeps_doctype(cx: &Context) -> Verdict {
    let cozy @ Cozy { doctype, .. } = &Cozy::new(cx);
    let a = Some("a");
    leaves(
        cozy,
        &[
            subscribe(doctype, None),
            subscribe(doctype, a),
            unsubscribe(doctype, a),
        ],
        true,
        true,
    )
    .await
}

async fn doctype_keeps_ids(cx: &Context) -> Verdict {
    let cozy @ Cozy { doctype, .. } = &Cozy::new(cx);
    let commands = [
        subscribe(doctype, None),
        subscribe(doctype, Some("a")),
        unsubscribe(doctype, None),
    ];
    leaves(cozy, &commands, true, false).await
}

async fn not_counted(cx: &Context) -> Verdict {
    let cozy @ Cozy { doctype, .. } = &Cozy::new(cx);
    let commands = [
        subscribe(doctype, None),
        subscribe(doctype, None),
        unsubscribe(doctype, None),
    ];
    leaves(cozy, &commands, false, false).await
}

async fn subscribe_again(cx: &Context) -> Verdict {
    let cozy @ Cozy { doctype, .. } = &Cozy::new(cx);
    let commands = [
        subscribe(doctype, None),
        unsubscribe(doctype, None),
        subscribe(doctype, None),
    ];
    leaves(cozy, &commands, true, true).await
}

async fn always_allowed(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    cozy.after(&[
        unsubscribe(&cozy.doctype, None),
        unsubscribe("io.isogloss.unheld", None),
    ])
    .await
    .map(drop)
}

pub(super) const COMMANDS: Requirement = Requirement {
    name: "cozy.command",
    summary: "A command is a JSON object with a `method` and a `payload`.",
    checks: checks! {
        Choice method_case: "The method is read in any case, and unknown keys are ignored.";
        Choice unknown_method: "An unknown method gets a 405 error, and the socket stays open.";
        Choice missing_type: "A selector without a type gets a 404 error, and the socket stays open.";
        Choice malformed: "Text that is not JSON gets an error or a close frame, not silence or a dropped connection.";
    },
};

async fn method_case(cx: &Context) -> Verdict {
    let cozy = Cozy::new(cx);
    let command = json!({"method": "subscribe", "payload": {"type": cozy.doctype, "x": 1}, "y": 2});
    cozy.delivers(
        &mut cozy.after(&[command]).await?,
        &[(&cozy.doctype, "a", true)],
    )
    .await
}

async fn survives(cx: &Context, command: Value, status: &str) -> Verdict {
    let mut socket = Cozy::new(cx).open().await?;
    socket.send(command).await;
    socket.expect(error(status)).await?;
    silently(&mut socket, &[]).await
}

async fn unknown_method(cx: &Context) -> Verdict {
    survives(
        cx,
        command("DANCE", json!({"type": FORBIDDEN})),
        "405 Method Not Allowed",
    )
    .await
}

async fn missing_type(cx: &Context) -> Verdict {
    survives(cx, command("SUBSCRIBE", json!({})), "404 Page Not Found").await
}

async fn malformed(cx: &Context) -> Verdict {
    const EXPECTED: &str = "an error or a close frame";
    let mut socket = Cozy::new(cx).open().await?;
    socket.send_frame(&Frame::text("{not json")).await;
    match socket.next(EXPECTED).await? {
        Message::Close { code: Some(_), .. } => Ok(()),
        other => ensure(
            other.json().is_some_and(|json| json["event"] == "error"),
            EXPECTED,
            other,
        ),
    }
}
