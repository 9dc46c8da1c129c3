use super::*;

pub(super) const SERVER_SIDE: Requirement = Requirement {
    name: "centrifugo.server_side",
    summary: "The backend subscribes, unsubscribes and disconnects a user's connections.",
    checks: checks! {
        Described channels_claim: "The token's `channels` are subscribed to, and listed in the result of `connect`.";
        Described subs_claim: "The token's `subs` are subscribed to, and listed with their `data`.";
        Described unproved_channel: "Naming a closed channel in `connect` does not subscribe to it.";
        Described subscribe: "The API's `subscribe` is announced by a push, and publications follow.";
        Described unsubscribe: "The API's `unsubscribe` pushes the code 2000 with a reason, and publications stop.";
        Described disconnect: "`disconnect` closes each of the user's connections with 3503, and nobody else's.";
        Described disconnect_code: "`disconnect` may give its own code and reason.";
        Described disconnect_one: "`client` narrows `disconnect` to one connection.";
        Described disconnect_others: "`whitelist` spares a connection.";
    },
};

async fn channels_claim(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server
        .connect_as("ann", json!({"channels": [server.channel]}))
        .await?;
    includes(json!({"subs": {&server.channel: {}}}), &wire.connected)?;
    server.has_only(&mut wire, &[]).await
}

async fn subs_claim(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let subs = json!({"subs": {&server.channel: {"data": {"welcome": true}}}});
    let mut wire = server.connect_as("ann", subs.clone()).await?;
    includes(subs, &wire.connected)?;
    server.has_only(&mut wire, &[]).await
}

async fn unproved_channel(cx: &Context) -> Verdict {
    let (server, mut closed) = (Server::new(cx), Server::new(cx));
    closed.channel.insert(0, '$');
    let token = server.token(&server.user("ann"), json!({"channels": [server.channel]}))?;
    let mut wire = server.open().await?;
    let parameters = json!({"token": token, "subs": {&closed.channel: {"recover": true}}});
    wire.connected = wire.result("connect", parameters).await?;
    includes(json!({"subs": {&closed.channel: null}}), &wire.connected)?;
    closed.publish(1, json!({})).await?;
    server.has_only(&mut wire, &[]).await
}

async fn subscribe(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.connect().await?;
    server
        .api("subscribe", server.about(json!({"user": wire.user})))
        .await?;
    wire.expect_past_visits(server.about(json!({"subscribe": {}})))
        .await?;
    server.has_only(&mut wire, &[]).await
}

async fn unsubscribe(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let (mut wire, other) = (server.subscribed().await?, server.sibling());
    other.subscribe(&mut wire, json!({})).await?;
    server
        .api("unsubscribe", server.about(json!({"user": wire.user})))
        .await?;
    let push = wire
        .expect_past_visits(server.about(json!({"unsubscribe": {"code": 2000}})))
        .await?;
    text(&push["unsubscribe"], "reason")?;
    server.publish(1, json!({})).await?;
    other.has_only(&mut wire, &[]).await
}

async fn disconnect(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let (mut first, mut second) = (server.connect().await?, server.connect().await?);
    let mut bystander = server.subscriber("bob", json!({})).await?;
    server
        .api("disconnect", json!({"user": first.user}))
        .await?;
    first.closed_with(close::FORCED).await?;
    second.closed_with(close::FORCED).await?;
    server.has_only(&mut bystander, &[]).await
}

async fn disconnect_code(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let mut wire = server.connect().await?;
    let order = json!({"user": wire.user, "disconnect": {"code": 4501, "reason": "banned"}});
    server.api("disconnect", order).await?;
    equal(
        "the reason",
        "banned",
        &wire.socket.closed_with(4501).await?,
    )
}

async fn disconnect_one(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let (mut named, mut spared) = (server.connect().await?, server.subscribed().await?);
    server
        .api(
            "disconnect",
            json!({"user": named.user, "client": named.client()?}),
        )
        .await?;
    named.closed_with(close::FORCED).await?;
    server.has_only(&mut spared, &[]).await
}

async fn disconnect_others(cx: &Context) -> Verdict {
    let server = Server::new(cx);
    let (mut other, mut spared) = (server.connect().await?, server.subscribed().await?);
    server
        .api(
            "disconnect",
            json!({"user": other.user, "whitelist": [spared.client()?]}),
        )
        .await?;
    other.closed_with(close::FORCED).await?;
    server.has_only(&mut spared, &[]).await
}
