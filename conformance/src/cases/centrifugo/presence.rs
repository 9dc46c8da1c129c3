use super::*;

pub(super) const PRESENCE: Requirement = Requirement {
    name: "centrifugo.presence",
    summary: "A channel with presence lists the connections that are subscribed to it.",
    checks: checks! {
        Described listed: "Each subscriber is listed by its client id, with its user and the `info` of both tokens.";
        Described counted: "`presence_stats` counts connections, and distinct users.";
        Described nobody: "A channel with no subscribers has an empty list, and counts of 0.";
        Described after_unsubscribing: "A connection that unsubscribes is no longer listed.";
        Described after_vanishing: "A connection that vanishes without a close is no longer listed.";
        Described hidden: "A token's `override` can keep a subscriber off the list.";
        Described not_kept: "Where the namespace has no presence, the call gets the error 108.";
        Described client_denied: "A subscription token gives no right to presence: the error is 103.";
        Described by_client: "Where the namespace allows it, a subscriber reads the list and the counts itself.";
    },
};

fn with_presence(cx: &Context) -> Verdict<Server<'_>> {
    Server::within(cx, "with `presence`", |it| it.has("presence"))
}

fn info(wire: &Wire) -> Verdict<Value> {
    Ok(json!({"user": wire.user, "client": wire.client()?}))
}

/// Bob's subscription, and all that others are told of it.
async fn introduced(server: &Server<'_>, claims: Value) -> Verdict<(Wire, Value)> {
    let mut wire = server
        .connect_as("bob", json!({"info": {"name": "Bob"}}))
        .await?;
    server
        .subscribe(&mut wire, with(claims, json!({"info": {"role": "host"}})))
        .await?;
    let more = json!({"conn_info": {"name": "Bob"}, "chan_info": {"role": "host"}});
    let info = with(info(&wire)?, more);
    Ok((wire, info))
}

fn has_exactly(infos: &[Value], result: &Value) -> Verdict {
    for info in infos {
        includes(json!({"presence": {text(info, "client")?: info}}), result)?;
    }
    let count = result["presence"].as_object().map_or(0, |it| it.len());
    ensure(
        count == infos.len(),
        format_args!("{} entries", infos.len()),
        result,
    )
}

async fn lists(server: &Server<'_>, infos: &[Value]) -> Verdict {
    let attempt = || async {
        has_exactly(
            infos,
            &server.api("presence", server.about(json!({}))).await?,
        )
    };
    server.cx.eventually(attempt).await
}

async fn counts(server: &Server<'_>, clients: u64, users: u64) -> Verdict {
    let attempt = || async {
        let result = server
            .api("presence_stats", server.about(json!({})))
            .await?;
        has_fields(json!({"num_clients": clients, "num_users": users}), &result)
    };
    server.cx.eventually(attempt).await
}

/// Two connections of one user, once both are listed.
async fn pair(server: &Server<'_>) -> Verdict<(Wire, Wire)> {
    let (first, second) = (server.subscribed().await?, server.subscribed().await?);
    lists(server, &[info(&first)?, info(&second)?]).await?;
    Ok((first, second))
}

async fn listed(cx: &Context) -> Verdict {
    let server = with_presence(cx)?;
    let _elsewhere = server.sibling().subscribed().await?;
    let (ann, (_bob, bobs)) = (
        server.subscribed().await?,
        introduced(&server, json!({})).await?,
    );
    lists(&server, &[info(&ann)?, bobs]).await
}

async fn counted(cx: &Context) -> Verdict {
    let server = with_presence(cx)?;
    let _held = (
        pair(&server).await?,
        server.subscriber("bob", json!({})).await?,
    );
    counts(&server, 3, 2).await
}

async fn nobody(cx: &Context) -> Verdict {
    let server = with_presence(cx)?;
    lists(&server, &[]).await?;
    counts(&server, 0, 0).await
}

async fn after_unsubscribing(cx: &Context) -> Verdict {
    let server = with_presence(cx)?;
    let (staying, mut leaving) = pair(&server).await?;
    leaving
        .result("unsubscribe", server.about(json!({})))
        .await?;
    lists(&server, &[info(&staying)?]).await
}

async fn after_vanishing(cx: &Context) -> Verdict {
    let server = with_presence(cx)?;
    let (staying, vanishing) = pair(&server).await?;
    drop(vanishing);
    lists(&server, &[info(&staying)?]).await
}

async fn hidden(cx: &Context) -> Verdict {
    let server = with_presence(cx)?;
    let _hidden = server
        .subscriber("bob", overriding(&[("presence", false)]))
        .await?;
    let shown = server.subscribed().await?;
    lists(&server, &[info(&shown)?]).await
}

async fn not_kept(cx: &Context) -> Verdict {
    let server = Server::within(cx, "without `presence`", |it| !it.has("presence"))?;
    is_error(
        error::NOT_AVAILABLE,
        &server.call("presence", server.about(json!({}))).await?,
    )?;
    server
        .subscribed()
        .await?
        .fails("presence", server.about(json!({})), error::NOT_AVAILABLE)
        .await
}

async fn client_denied(cx: &Context) -> Verdict {
    let server = Server::within(cx, "with presence that clients may not read", |it| {
        it.has("presence") && !it.grants("presence")
    })?;
    let mut wire = server.subscribed().await?;
    for method in ["presence", "presence_stats"] {
        wire.fails(method, server.about(json!({})), error::PERMISSION_DENIED)
            .await?;
    }
    Ok(())
}

fn open_to_clients(cx: &Context) -> Verdict<Server<'_>> {
    Server::within(cx, "with presence that clients may read", |it| {
        it.has("presence") && it.grants("presence")
    })
}

async fn by_client(cx: &Context) -> Verdict {
    let server = open_to_clients(cx)?;
    let (mut first, second) = pair(&server).await?;
    let result = first.result("presence", server.about(json!({}))).await?;
    has_exactly(&[info(&first)?, info(&second)?], &result)?;
    let result = first
        .result("presence_stats", server.about(json!({})))
        .await?;
    has_fields(json!({"num_clients": 2, "num_users": 1}), &result)
}

pub(super) const VISITS: Requirement = Requirement {
    name: "centrifugo.join_leave",
    summary: "With `join_leave`, those who are to hear of it are told when a connection comes or goes.",
    checks: checks! {
        Described own_join: "A subscriber gets its own join, after the result.";
        Described join: "A join has the user, the client id and the `info` of both tokens.";
        Described leave: "Unsubscribing causes a leave, with the same `info` as the join.";
        Described per_connection: "Each of a user's connections joins by itself, and leaves when it vanishes.";
        Described unasked: "Unless joins are forced on it, a subscriber that did not ask gets none.";
        Described asked: "A subscriber that asks for joins, and may read presence, gets them.";
    },
};

fn announced(is_forced: bool) -> Value {
    overriding(&[("join_leave", true), ("force_push_join_leave", is_forced)])
}

async fn hears(server: &Server<'_>, wire: &mut Wire, kind: &str, info: &Value) -> Verdict {
    wire.expect_push(server.about(json!({kind: {"info": info}})))
        .await
        .map(drop)
}

/// A subscriber that hears of joins and leaves, and has had its own join.
async fn watcher(server: &Server<'_>) -> Verdict<Wire> {
    let mut wire = server.subscriber("ann", announced(true)).await?;
    equal("a push before the result", None, wire.early_pushes.front())?;
    let own = info(&wire)?;
    hears(server, &mut wire, "join", &own).await?;
    Ok(wire)
}

async fn own_join(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = watcher(&server).await?;
    server.publish(LAST, json!({})).await?;
    wire.expect_push(server.about(json!({"pub": {}})))
        .await
        .map(drop)
}

async fn join(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = watcher(&server).await?;
    let (_bob, bobs) = introduced(&server, announced(false)).await?;
    hears(&server, &mut wire, "join", &bobs).await
}

async fn leave(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = watcher(&server).await?;
    let (mut bob, bobs) = introduced(&server, announced(false)).await?;
    hears(&server, &mut wire, "join", &bobs).await?;
    bob.result("unsubscribe", server.about(json!({}))).await?;
    hears(&server, &mut wire, "leave", &bobs).await
}

async fn per_connection(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = watcher(&server).await?;
    let second = server.subscriber("ann", announced(false)).await?;
    let seconds = info(&second)?;
    hears(&server, &mut wire, "join", &seconds).await?;
    drop(second);
    hears(&server, &mut wire, "leave", &seconds).await
}

async fn unasked(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut deaf = server
        .subscriber(
            "bob",
            overriding(&[("join_leave", false), ("force_push_join_leave", false)]),
        )
        .await?;
    let _joined = watcher(&server).await?;
    server.publish(LAST, json!({})).await?;
    deaf.expect_push(server.about(json!({"pub": {}})))
        .await
        .map(drop)
}

async fn asked(cx: &Context) -> Verdict {
    let server = open_to_clients(cx)?;
    let mut wire = server.connect().await?;
    let parameters = server.subscription(&wire.user, announced(false))?;
    wire.result("subscribe", with(parameters, json!({"join_leave": true})))
        .await?;
    let own = info(&wire)?;
    hears(&server, &mut wire, "join", &own).await?;
    let (_bob, bobs) = introduced(&server, announced(false)).await?;
    hears(&server, &mut wire, "join", &bobs).await
}
