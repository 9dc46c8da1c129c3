use super::{
    app::{App, EVENT, accepted, trigger},
    channel,
    presence::pair,
    subscriber::event,
};
use crate::cases::prelude::*;

/// A limit beyond this is not tested.
const LARGEST_TESTED_BYTES: usize = 4 << 20;

pub(super) const PUBLISH: Requirement = Requirement {
    name: "pusher.publish",
    summary: "The backend publishes through `POST events` and `POST batch_events`.",
    checks: checks! {
        Described answer: "An event may name its one channel in `channel`, and gets 200 with a JSON object.";
        Described unchanged: "The name and the data arrive as they were published, the data as a string that need not be JSON.";
        Described several_channels: "An event reaches each of its `channels`.";
        Described sender_left_out: "The socket that `socket_id` names does not get the event, and the others do.";
        Described batch: "Each event of a batch reaches its own channel.";
        Choice info: "With `info`, the answer has each channel's `user_count`.";
        Described incomplete: "An event without a name, or without a channel, gets a status from 400 to 499.";
        Choice batch_checked_whole: "A batch with one invalid event gets 400, and none of it is sent.";
        Choice reserved_name: "An event whose name starts with `pusher:` or `pusher_internal:` gets 400.";
        Described too_large: "Data beyond the server's limit gets 413.";
    },
};

fn single(channel: &str, data: &str) -> Value {
    json!({"name": EVENT, "channel": channel, "data": data})
}

async fn answer(cx: &Context) -> Verdict {
    let (app, news) = (App::of(cx)?, channel(cx, ""));
    let mut client = app.subscriber(&news).await?;
    let answer = accepted(app.post("events", single(&news, "one")).await?)?;
    includes(json!({}), &answer)?;
    client.expect(event(&news, "one")).await.map(drop)
}

async fn unchanged(cx: &Context) -> Verdict {
    const NAME: &str = r"App\Events\OrderShipped";
    let (app, news) = (App::of(cx)?, channel(cx, ""));
    let mut client = app.subscriber(&news).await?;
    for data in [r#"{"z": 1.50, "a": "\u00e9"}"#, "plain \"text\"\né€😀", "7"] {
        let body = with(trigger(&news, data), json!({"name": NAME}));
        app.post("events", body).await?.expect_status(200)?;
        let pattern = json!({"event": NAME, "channel": news});
        same(data.into(), &client.expect(pattern).await?["data"])?;
    }
    Ok(())
}

async fn several_channels(cx: &Context) -> Verdict {
    let (app, news, orders) = (App::of(cx)?, channel(cx, ""), channel(cx, "private-"));
    let mut client = app.subscriber(&news).await?;
    client.join(&orders).await?;
    let body = with(trigger(&news, "both"), json!({"channels": [news, orders]}));
    app.post("events", body).await?.expect_status(200)?;
    client.pluck(event(&news, "both")).await?;
    client.pluck(event(&orders, "both")).await?;
    client.has_nothing_more().await
}

async fn sender_left_out(cx: &Context) -> Verdict {
    let (app, news) = (App::of(cx)?, channel(cx, ""));
    let (mut sender, mut other) = (app.subscriber(&news).await?, app.subscriber(&news).await?);
    let body = with(trigger(&news, "others"), json!({"socket_id": sender.id}));
    app.post("events", body).await?.expect_status(200)?;
    other.expect(event(&news, "others")).await?;
    sender.hears(&news).await
}

async fn batch(cx: &Context) -> Verdict {
    let (app, left, right) = (App::of(cx)?, channel(cx, "left-"), channel(cx, "right-"));
    let (mut first, mut second) = (app.subscriber(&left).await?, app.subscriber(&right).await?);
    let body = json!({"batch": [single(&left, "a"), single(&right, "b"), single(&left, "c")]});
    includes(json!({}), &accepted(app.post("batch_events", body).await?)?)?;
    first.pluck(event(&left, "a")).await?;
    first.pluck(event(&left, "c")).await?;
    second.expect(event(&right, "b")).await?;
    first.has_nothing_more().await
}

async fn info(cx: &Context) -> Verdict {
    let (app, room) = (App::of(cx)?, channel(cx, "presence-"));
    let _members = pair(app, &room).await?;
    let body = with(trigger(&room, "counted"), json!({"info": "user_count"}));
    let answer = accepted(app.post("events", body).await?)?;
    includes(json!({"channels": {&room: {"user_count": 2}}}), &answer)
}

async fn incomplete(cx: &Context) -> Verdict {
    let app = App::of(cx)?;
    for body in [
        json!({"channel": channel(cx, ""), "data": "no name"}),
        json!({"name": EVENT, "data": "no channel"}),
    ] {
        app.post("events", body).await?.expect_client_error()?;
    }
    Ok(())
}

async fn batch_checked_whole(cx: &Context) -> Verdict {
    let (app, news) = (App::of(cx)?, channel(cx, ""));
    let mut client = app.subscriber(&news).await?;
    let body = json!({"batch": [single(&news, "valid"), single("two words", "invalid")]});
    app.post("batch_events", body).await?.expect_status(400)?;
    client.hears(&news).await
}

async fn reserved_name(cx: &Context) -> Verdict {
    let app = App::of(cx)?;
    for name in ["pusher:error", "pusher_internal:member_added"] {
        let body = with(trigger(&channel(cx, ""), "{}"), json!({"name": name}));
        app.post("events", body).await?.expect_status(400)?;
    }
    Ok(())
}

async fn too_large(cx: &Context) -> Verdict {
    let limit = cx.pusher().max_event_bytes;
    let limit = limit.filter(|&limit| limit <= LARGEST_TESTED_BYTES);
    let limit = need(limit, "`pusher.max_event_bytes` of 4 MiB or less")?;
    // Servers differ in what they count, and in the size of a kilobyte.
    let body = trigger(&channel(cx, ""), &"x".repeat(limit + limit / 10 + 1));
    App::of(cx)?.post("events", body).await?.expect_status(413)
}
