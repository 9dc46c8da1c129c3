use super::{
    app::App,
    channel, need_feature,
    presence::{added, lists, pair, removed},
    private::forgery,
    subscriber::{event, member, subscribe, succeeded},
};
use crate::cases::prelude::*;

pub(super) const CACHE: Requirement = Requirement {
    name: "pusher.cache",
    summary: "A cache channel gives a newcomer its last event.",
    checks: checks! {
        Described miss: "With nothing kept, a newcomer gets `pusher:cache_miss`, and then live events.";
        Described kept_unwatched: "An event is kept though the channel has no subscriber.";
        Described only_the_last: "A newcomer gets the last event once and no earlier one, and the others get nothing again.";
        Described signed_kinds: "`private-cache-` and `presence-cache-` channels keep an event too.";
        Described not_for_the_refused: "In a private one, a subscription with no signature or a forged one does not get the kept event.";
        Choice after_the_acknowledgement: "The kept event follows the acknowledgement.";
    },
};

fn cached<'a>(cx: &'a Context, kind: &str) -> Verdict<(App<'a>, String)> {
    need_feature(cx.pusher().cache_channels, "cache_channels")?;
    Ok((App::of(cx)?, channel(cx, &format!("{kind}cache-"))))
}

fn missed(channel: &str) -> Value {
    json!({"event": "pusher:cache_miss", "channel": channel})
}

/// Waits until a newcomer gets this data, since a server may answer a publisher before it stores.
async fn is_kept(app: App<'_>, channel: &str, data: &str) -> Verdict {
    let attempt = || async {
        let mut newcomer = match channel.starts_with("presence-") {
            true => app.member(channel, "ada").await?,
            false => app.subscriber(channel).await?,
        };
        newcomer.expect(event(channel, data)).await.map(drop)
    };
    app.cx.eventually(attempt).await
}

async fn keep(app: App<'_>, channel: &str, data: &str) -> Verdict {
    app.publish(channel, data).await?;
    is_kept(app, channel, data).await
}

async fn miss(cx: &Context) -> Verdict {
    let (app, prices) = cached(cx, "")?;
    let mut client = app.subscriber(&prices).await?;
    client.expect(missed(&prices)).await?;
    client.hears(&prices).await
}

async fn kept_unwatched(cx: &Context) -> Verdict {
    let (app, prices) = cached(cx, "")?;
    keep(app, &prices, "kept").await
}

async fn only_the_last(cx: &Context) -> Verdict {
    let (app, prices) = cached(cx, "")?;
    keep(app, &prices, "old").await?;
    keep(app, &prices, "new").await?;
    let mut first = app.subscriber(&prices).await?;
    first.expect(event(&prices, "new")).await?;
    let mut second = app.subscriber(&prices).await?;
    second.expect(event(&prices, "new")).await?;
    first.hears(&prices).await
}

async fn signed_kinds(cx: &Context) -> Verdict {
    for kind in ["private-", "presence-"] {
        let (app, prices) = cached(cx, kind)?;
        keep(app, &prices, "kept").await?;
    }
    Ok(())
}

async fn not_for_the_refused(cx: &Context) -> Verdict {
    let (app, prices) = cached(cx, "private-")?;
    keep(app, &prices, "kept").await?;
    let mut client = app.connect().await?;
    client.is_kept_out(json!({"channel": prices})).await?;
    let mut forger = app.connect().await?;
    forger.is_kept_out(forgery(app, &forger.id, &prices)?).await
}

async fn after_the_acknowledgement(cx: &Context) -> Verdict {
    let (app, prices) = cached(cx, "")?;
    keep(app, &prices, "kept").await?;
    let mut client = app.connect().await?;
    let command = subscribe(json!({"channel": prices}));
    client.socket.send(command).await;
    client.expect(succeeded(&prices)).await?;
    client.expect(event(&prices, "kept")).await.map(drop)
}

pub(super) const RECONNECT: Requirement = Requirement {
    name: "pusher.reconnect",
    summary: "A client that comes back starts afresh, and catches up only through a cache channel.",
    checks: checks! {
        Described subscribes_anew: "A new socket is in no channel until it subscribes, and then gets nothing that it missed.";
        Described signs_anew: "The last socket's signature is refused, and a new one admits.";
        Described catches_up: "In a cache channel, it gets the event that it missed.";
        Described rejoins: "A member who comes back is announced again, and gets the list as it now is.";
    },
};

async fn subscribes_anew(cx: &Context) -> Verdict {
    let (app, news) = (App::of(cx)?, channel(cx, ""));
    let mut witness = app.subscriber(&news).await?;
    drop(app.subscriber(&news).await?);
    let mut back = app.connect().await?;
    witness.hears(&news).await?;
    back.has_nothing_more().await?;
    back.join(&news).await?;
    app.publish(&news, "live").await?;
    back.expect(event(&news, "live")).await.map(drop)
}

async fn signs_anew(cx: &Context) -> Verdict {
    let (app, orders) = (App::of(cx)?, channel(cx, "private-"));
    let gone = app.subscriber(&orders).await?;
    let stale = gone.subscription(&orders)?;
    gone.close().await?;
    app.connect().await?.is_kept_out(stale).await?;
    app.subscriber(&orders).await.map(drop)
}

async fn catches_up(cx: &Context) -> Verdict {
    let (app, prices) = cached(cx, "")?;
    keep(app, &prices, "seen").await?;
    app.sees_vacated(&prices).await?;
    keep(app, &prices, "missed").await
}

async fn rejoins(cx: &Context) -> Verdict {
    let (app, room) = (App::of(cx)?, channel(cx, "presence-"));
    let (mut ada, bob) = pair(app, &room).await?;
    bob.close().await?;
    ada.expect(removed(&room, "bob")).await?;
    let _cyd = app.member(&room, "cyd").await?;
    ada.expect(added(&room, "cyd")).await?;
    let mut back = app.connect().await?;
    let members = back.join_as(&room, &member("bob")).await?;
    lists(&["ada", "bob", "cyd"], &members)?;
    ada.expect(added(&room, "bob")).await.map(drop)
}
