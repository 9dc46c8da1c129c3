use super::{
    app::App,
    channel, need_feature,
    subscriber::{SUBSCRIPTION_COUNT, event, subscribe, succeeded},
};
use crate::cases::prelude::*;

pub(super) const CHANNELS: Requirement = Requirement {
    name: "pusher.channel",
    summary: "A socket gets the events of the channels that it is in, and no others.",
    checks: checks! {
        Described acknowledged: "A subscription to a public channel needs no signature, and is acknowledged with the channel's name.";
        Needed empty_auth: "A public channel takes the empty `auth` that pusher-js sends.";
        Described only_its_own: "An event of a channel whose name is longer or shorter does not arrive.";
        Described unsubscribe: "`pusher:unsubscribe` ends one subscription, and leaves the others.";
        Described names: "A name may have letters, digits and `_-=@,.;`.";
        Choice long_name: "A name may have 164 characters, as on Pusher's own service.";
        Described kind_by_prefix: "A channel with `private-` or `presence-` further on in its name is public.";
        Choice invalid_name: "A name with a space is refused, and the socket stays open.";
        Choice repeated: "A repeated subscription is acknowledged again, and doubles no event.";
        Choice data_as_string: "A command's data may be a string of JSON.";
        Described counted: "With the app's option, subscribers are told how many they are.";
        Described apps_apart: "An event does not reach the channel of that name in another app.";
    },
};

async fn acknowledged(cx: &Context) -> Verdict {
    let (mut client, news) = (App::of(cx)?.connect().await?, channel(cx, ""));
    let command = subscribe(json!({"channel": news}));
    client.socket.send(command).await;
    client.expect(succeeded(&news)).await.map(drop)
}

async fn empty_auth(cx: &Context) -> Verdict {
    let (mut client, news) = (App::of(cx)?.connect().await?, channel(cx, ""));
    client.enter(json!({"channel": news, "auth": ""})).await?;
    client.hears(&news).await
}

async fn only_its_own(cx: &Context) -> Verdict {
    let (app, shorter) = (App::of(cx)?, channel(cx, ""));
    let own = format!("{shorter}.a");
    let mut client = app.subscriber(&own).await?;
    app.publish(&shorter, "stray").await?;
    app.publish(&format!("{own}.b"), "stray").await?;
    client.hears(&own).await
}

async fn unsubscribe(cx: &Context) -> Verdict {
    let (app, left, kept) = (App::of(cx)?, channel(cx, "left-"), channel(cx, "kept-"));
    let mut client = app.subscriber(&left).await?;
    client.join(&kept).await?;
    client.hears(&left).await?;
    client.leave(&left).await;
    app.sees_vacated(&left).await?;
    app.publish(&left, "stray").await?;
    client.hears(&kept).await
}

async fn names(cx: &Context) -> Verdict {
    let name = channel(cx, "Az09_-=@,.;");
    App::of(cx)?.subscriber(&name).await?.hears(&name).await
}

async fn long_name(cx: &Context) -> Verdict {
    let name = format!("{:x<164}", channel(cx, ""));
    App::of(cx)?.subscriber(&name).await?.hears(&name).await
}

async fn kind_by_prefix(cx: &Context) -> Verdict {
    let name = channel(cx, "not-private-or-presence-");
    App::of(cx)?.subscriber(&name).await?.hears(&name).await
}

async fn invalid_name(cx: &Context) -> Verdict {
    let mut client = App::of(cx)?.connect().await?;
    let command = subscribe(json!({"channel": channel(cx, "two words-")}));
    client.socket.send(command).await;
    client.refusal().await?;
    client.ping().await
}

async fn repeated(cx: &Context) -> Verdict {
    let news = channel(cx, "");
    let mut client = App::of(cx)?.subscriber(&news).await?;
    client.join(&news).await?;
    client.hears(&news).await?;
    client.has_nothing_more().await
}

async fn data_as_string(cx: &Context) -> Verdict {
    let (mut client, news) = (App::of(cx)?.connect().await?, channel(cx, ""));
    let data = json!({"channel": news}).to_string();
    client.socket.send(subscribe(data.into())).await;
    client.expect(succeeded(&news)).await.map(drop)
}

async fn counted(cx: &Context) -> Verdict {
    need_feature(cx.pusher().subscription_count, "subscription_count")?;
    let (app, news) = (App::of(cx)?, channel(cx, ""));
    let mut first = app.subscriber(&news).await?;
    let _second = app.subscriber(&news).await?;
    let data = json!({"subscription_count": 2});
    let count = json!({"event": SUBSCRIPTION_COUNT, "channel": news, "data": data});
    first.pluck(count).await.map(drop)
}

async fn apps_apart(cx: &Context) -> Verdict {
    let (app, other, news) = (App::of(cx)?, App::other(cx)?, channel(cx, ""));
    let mut insider = app.subscriber(&news).await?;
    let mut outsider = other.subscriber(&news).await?;
    app.publish(&news, "inside").await?;
    insider.expect(event(&news, "inside")).await?;
    outsider.hears(&news).await
}
