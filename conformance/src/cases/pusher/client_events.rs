use super::{app::App, channel, need_feature, presence::pair, subscriber::Subscriber};
use crate::cases::prelude::*;

pub(super) const CLIENT_EVENTS: Requirement = Requirement {
    name: "pusher.client_event",
    summary: "Where the app allows it, the sockets of a signed channel may send each other events.",
    checks: checks! {
        Described relayed: "A client event reaches the channel's other sockets, and not its sender.";
        Described names_the_member: "In a presence channel it carries the `user_id` of the sender's subscription.";
        Described not_in_public: "It is not relayed in a public channel.";
        Described not_from_outside: "It is not relayed from a socket that is not in the channel.";
        Described needs_the_prefix: "It is not relayed unless its name starts with `client-`.";
        Described turned_off: "It is not relayed in an app without client events.";
        Choice refusal_code: "A refusal is error 4301, and the socket stays open.";
    },
};

fn allowing(cx: &Context) -> Verdict<App<'_>> {
    need_feature(cx.pusher().client_events == Some(true), "client_events")?;
    App::of(cx)
}

fn typing(channel: &str) -> Value {
    json!({"event": "client-typing", "channel": channel, "data": {"letters": ["é", 1]}})
}

/// A refusal may be silent, so the sender's close shows that the server has read the frame.
async fn goes_nowhere(app: App<'_>, mut sender: Subscriber<'_>, frame: Value) -> Verdict {
    let channel = text(&frame, "channel")?.to_owned();
    let mut listener = app.subscriber(&channel).await?;
    sender.socket.send(frame).await;
    sender.close().await?;
    listener.hears(&channel).await
}

async fn relayed(cx: &Context) -> Verdict {
    let (app, chat) = (allowing(cx)?, channel(cx, "private-"));
    let (mut sender, mut listener) = (app.subscriber(&chat).await?, app.subscriber(&chat).await?);
    sender.socket.send(typing(&chat)).await;
    listener.expect(typing(&chat)).await?;
    sender.hears(&chat).await
}

async fn names_the_member(cx: &Context) -> Verdict {
    let (app, room) = (allowing(cx)?, channel(cx, "presence-"));
    let (mut ada, mut bob) = pair(app, &room).await?;
    bob.socket.send(typing(&room)).await;
    let named = with(typing(&room), json!({"user_id": "bob"}));
    ada.expect(named).await.map(drop)
}

async fn not_in_public(cx: &Context) -> Verdict {
    let (app, news) = (allowing(cx)?, channel(cx, ""));
    goes_nowhere(app, app.subscriber(&news).await?, typing(&news)).await
}

async fn not_from_outside(cx: &Context) -> Verdict {
    let (app, chat) = (allowing(cx)?, channel(cx, "private-"));
    goes_nowhere(app, app.connect().await?, typing(&chat)).await
}

async fn needs_the_prefix(cx: &Context) -> Verdict {
    let (app, chat) = (allowing(cx)?, channel(cx, "private-"));
    let unprefixed = with(typing(&chat), json!({"event": "typing"}));
    goes_nowhere(app, app.subscriber(&chat).await?, unprefixed).await
}

async fn turned_off(cx: &Context) -> Verdict {
    let is_off = cx.pusher().client_events == Some(false);
    need_feature(is_off, "client_events = false")?;
    let (app, chat) = (App::of(cx)?, channel(cx, "private-"));
    goes_nowhere(app, app.subscriber(&chat).await?, typing(&chat)).await
}

async fn refusal_code(cx: &Context) -> Verdict {
    let news = channel(cx, "");
    let mut sender = App::of(cx)?.subscriber(&news).await?;
    sender.socket.send(typing(&news)).await;
    let error = json!({"event": "pusher:error", "data": {"code": 4301}});
    sender.expect(error).await?;
    sender.ping().await
}
