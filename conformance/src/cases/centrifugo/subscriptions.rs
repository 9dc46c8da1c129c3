use super::*;

pub(super) const SUBSCRIBE: Requirement = Requirement {
    name: "centrifugo.subscribe",
    summary: "A client gets the publications of the channels that a token or a namespace opens to it.",
    checks: checks! {
        Described by_token: "A subscription gets its channel's publications, and no other's.";
        Described closed_by_default: "With no token, and no option that allows it, the error is 103.";
        Described open_namespace: "`allow_subscribe_for_client` needs no token, except for a channel that starts with `$`.";
        Described private_channel: "A token opens a channel that starts with `$`.";
        Described user_limited: "With `allow_user_limited_channels`, only the users after the `#` may subscribe.";
        Described unknown_namespace: "An unknown namespace gets the error 102.";
        Described repeated: "A second subscription gets the error 105, and doubles nothing.";
        Described unsubscribe: "`unsubscribe` ends that subscription, and no other.";
        Described unsubscribe_unheld: "Leaving a channel that is not held succeeds.";
        Described again: "A channel that was left can be subscribed to again.";
    },
};

/// The parameters of a subscription with no token.
fn plain(channel: &str) -> Value {
    json!({"channel": channel})
}

async fn by_token(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.subscribed().await?;
    server.sibling().publish(1, json!({})).await?;
    server.publish(2, json!({})).await?;
    server.has_only(&mut wire, &[2]).await
}

async fn closed_by_default(cx: &Context) -> Verdict {
    let server = Server::within(cx, "that is closed to subscribers", |it| {
        !it.has("allow_subscribe_for_client") && !it.has("subscribe_proxy_enabled")
    })?;
    let mut wire = server.connect().await?;
    wire.fails(
        "subscribe",
        plain(&server.channel),
        error::PERMISSION_DENIED,
    )
    .await?;
    let other = server.sibling();
    other.subscribe(&mut wire, json!({})).await?;
    server.publish(1, json!({})).await?;
    other.has_only(&mut wire, &[]).await
}

async fn open_namespace(cx: &Context) -> Verdict {
    let server = Server::within(cx, "with `allow_subscribe_for_client`", |it| {
        it.has("allow_subscribe_for_client")
    })?;
    let mut wire = server.connect().await?;
    let private = format!("${}", server.channel);
    wire.fails("subscribe", plain(&private), error::PERMISSION_DENIED)
        .await?;
    wire.result("subscribe", plain(&server.channel)).await?;
    server.has_only(&mut wire, &[]).await
}

async fn private_channel(cx: &Context) -> Verdict {
    let mut server = Server::new(cx);
    server.channel.insert(0, '$');
    server.has_only(&mut server.subscribed().await?, &[]).await
}

async fn user_limited(cx: &Context) -> Verdict {
    let mut server = Server::within(cx, "with `allow_user_limited_channels`", |it| {
        it.has("allow_user_limited_channels")
    })?;
    server.channel = format!(
        "{}#{},{}",
        server.channel,
        server.user("bob"),
        server.user("ann")
    );
    let mut stranger = server.connect_as("nn", json!({})).await?;
    stranger
        .fails(
            "subscribe",
            plain(&server.channel),
            error::PERMISSION_DENIED,
        )
        .await?;
    let mut wire = server.connect().await?;
    wire.result("subscribe", plain(&server.channel)).await?;
    server.has_only(&mut wire, &[]).await
}

async fn unknown_namespace(cx: &Context) -> Verdict {
    let channel = format!("unknown-{}:a", cx.tag);
    Server::new(cx)
        .connect()
        .await?
        .fails("subscribe", plain(&channel), error::UNKNOWN_CHANNEL)
        .await
}

async fn repeated(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.subscribed().await?;
    let parameters = server.subscription(&wire.user, json!({}))?;
    wire.fails("subscribe", parameters, error::ALREADY_SUBSCRIBED)
        .await?;
    server.publish(1, json!({})).await?;
    server.has_only(&mut wire, &[1]).await
}

async fn unsubscribe(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let (mut wire, other) = (server.subscribed().await?, server.sibling());
    other.subscribe(&mut wire, json!({})).await?;
    wire.result("unsubscribe", plain(&server.channel)).await?;
    server.publish(1, json!({})).await?;
    other.has_only(&mut wire, &[]).await
}

async fn unsubscribe_unheld(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    server
        .connect()
        .await?
        .result("unsubscribe", plain(&server.channel))
        .await
        .map(drop)
}

async fn again(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.subscribed().await?;
    wire.result("unsubscribe", plain(&server.channel)).await?;
    server.subscribe(&mut wire, json!({})).await?;
    server.publish(1, json!({})).await?;
    server.has_only(&mut wire, &[1]).await
}

pub(super) const PUBLICATIONS: Requirement = Requirement {
    name: "centrifugo.publication",
    summary: "A publication carries its data as embedded JSON, and says who sent it.",
    checks: checks! {
        Described any_json: "The data may be any JSON value, and arrives as it was sent.";
        Needed line_breaks: "Line breaks between the data's tokens do not split a reply.";
        Described tags: "Tags arrive with their publication.";
        Described client_denied: "A subscription token gives no right to publish: the error is 103.";
        Described from_client: "Where a client may publish, all subscribers get it with the sender's `info`, the sender too.";
    },
};

async fn any_json(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.subscribed().await?;
    for data in [
        json!("é€😀\n\"\\"),
        json!([1, null, {"a": []}]),
        json!(9_007_199_254_740_993_u64),
        json!(true),
    ] {
        server
            .api("publish", server.about(json!({"data": data})))
            .await?;
        let push = wire
            .expect_past_visits(server.about(json!({"pub": {}})))
            .await?;
        same(data, &push["pub"]["data"])?;
    }
    Ok(())
}

async fn line_breaks(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.subscribed().await?;
    let body = server.about(json!({"data": {"n": 1}}));
    let pretty = server.request("publish", &body)?.body(format!("{body:#}"));
    server.send(pretty).await?.expect_status(200)?;
    server.has_only(&mut wire, &[1]).await
}

async fn tags(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.subscribed().await?;
    let tags = json!({"kind": "news", "place": "é"});
    server.publish(1, json!({"tags": tags})).await?;
    same(tags, &wire.publication(&server.channel, 1).await?["tags"])
}

async fn client_denied(cx: &Context) -> Verdict {
    let server = Server::within(cx, "where clients may not publish", |it| {
        !it.grants("publish") && !it.has("publish_proxy_enabled")
    })?;
    let mut wire = server.subscribed().await?;
    wire.fails(
        "publish",
        server.about(json!({"data": {"n": 1}})),
        error::PERMISSION_DENIED,
    )
    .await?;
    server.has_only(&mut wire, &[]).await
}

async fn from_client(cx: &Context) -> Verdict {
    let server = Server::within(cx, "where clients may publish", |it| it.grants("publish"))?;
    let mut reader = server.subscribed().await?;
    let mut sender = server
        .connect_as("bob", json!({"info": {"name": "Bob"}}))
        .await?;
    server
        .subscribe(&mut sender, json!({"info": {"role": "host"}}))
        .await?;
    sender
        .result("publish", server.about(json!({"data": {"n": 1}})))
        .await?;
    let info = json!({
        "user": sender.user, "client": sender.client()?,
        "conn_info": {"name": "Bob"}, "chan_info": {"role": "host"},
    });
    for wire in [&mut reader, &mut sender] {
        includes(
            json!({"info": info}),
            &wire.publication(&server.channel, 1).await?,
        )?;
    }
    Ok(())
}
