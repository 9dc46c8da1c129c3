use super::{
    app::App,
    channel,
    subscriber::{Subscriber, member},
};
use crate::cases::prelude::*;

pub(super) const PRESENCE: Requirement = Requirement {
    name: "pusher.presence",
    summary: "A presence channel tells its members who is there, by user and not by socket.",
    checks: checks! {
        Described member_list: "The acknowledgement lists every member, the joiner too, in `ids`, `hash` and `count`.";
        Described member_added: "The others get `member_added`, whose data is a string of JSON with the joiner's id and info.";
        Described removed_on_unsubscribe: "The others get `member_removed` when a member unsubscribes.";
        Described removed_on_close: "The others get `member_removed` when a member closes the socket.";
        Needed removed_on_loss: "The others get `member_removed` when a member's connection ends without a close.";
        Described second_socket: "A user's second socket is neither counted nor announced.";
        Described last_socket: "A user stays a member until their last socket has left.";
        Described without_info: "`user_info` may be left out.";
        Needed numeric_id: "`user_id` may be a number, as backends send it.";
        Choice one_id_in_two_forms: "7 and \"7\" are one user, whose first info stands.";
        Described signed_as_sent: "The signature covers `channel_data` as it was sent, with its spaces and escapes.";
        Described altered_member: "A `channel_data` other than the signed one is refused.";
        Described no_member: "A subscription that names no user is refused.";
    },
};

pub(super) fn added(room: &str, user: &str) -> Value {
    json!({"event": "pusher_internal:member_added", "channel": room, "data": {"user_id": user}})
}

pub(super) fn removed(room: &str, user: &str) -> Value {
    json!({"event": "pusher_internal:member_removed", "channel": room, "data": {"user_id": user}})
}

/// The list has just these users, in any order. They are given sorted.
pub(super) fn lists(users: &[&str], presence: &Value) -> Verdict {
    let hash = (users.iter()).map(|&user| (user.to_owned(), json!({"name": user})));
    same(Value::Object(hash.collect()), &presence["hash"])?;
    includes(json!({"count": users.len()}), presence)?;
    let mut ids = list(presence, "ids")?.to_vec();
    ids.sort_by_key(Value::to_string);
    same(json!(users), &ids.into())
}

/// The sockets of Ada and Bob, once she has heard of him.
pub(super) async fn pair<'a>(
    app: App<'a>,
    room: &str,
) -> Verdict<(Subscriber<'a>, Subscriber<'a>)> {
    let mut ada = app.member(room, "ada").await?;
    let bob = app.member(room, "bob").await?;
    ada.expect(added(room, "bob")).await?;
    Ok((ada, bob))
}

fn room(cx: &Context) -> Verdict<(App<'_>, String)> {
    Ok((App::of(cx)?, channel(cx, "presence-")))
}

async fn member_list(cx: &Context) -> Verdict {
    let (app, room) = room(cx)?;
    let (mut ada, mut bob) = (app.connect().await?, app.connect().await?);
    lists(&["ada"], &ada.join_as(&room, &member("ada")).await?)?;
    lists(&["ada", "bob"], &bob.join_as(&room, &member("bob")).await?)
}

async fn member_added(cx: &Context) -> Verdict {
    let (app, room) = room(cx)?;
    let mut ada = app.member(&room, "ada").await?;
    let _bob = app.member(&room, "bob").await?;
    let data = json!({"data": {"user_id": "bob", "user_info": {"name": "bob"}}});
    let frame = ada.expect(with(added(&room, "bob"), data)).await?;
    text(&frame, "data")?;
    ada.hears(&room).await
}

async fn removed_on_unsubscribe(cx: &Context) -> Verdict {
    let (app, room) = room(cx)?;
    let (mut ada, mut bob) = pair(app, &room).await?;
    bob.leave(&room).await;
    ada.expect(removed(&room, "bob")).await.map(drop)
}

async fn removed_on_close(cx: &Context) -> Verdict {
    let (app, room) = room(cx)?;
    let (mut ada, bob) = pair(app, &room).await?;
    bob.close().await?;
    ada.expect(removed(&room, "bob")).await.map(drop)
}

async fn removed_on_loss(cx: &Context) -> Verdict {
    let (app, room) = room(cx)?;
    let (mut ada, bob) = pair(app, &room).await?;
    drop(bob);
    ada.expect(removed(&room, "bob")).await.map(drop)
}

async fn second_socket(cx: &Context) -> Verdict {
    let (app, room) = room(cx)?;
    let (mut ada, _bob) = pair(app, &room).await?;
    let mut tab = app.connect().await?;
    lists(&["ada", "bob"], &tab.join_as(&room, &member("bob")).await?)?;
    let _cyd = app.member(&room, "cyd").await?;
    ada.expect(added(&room, "cyd")).await.map(drop)
}

async fn last_socket(cx: &Context) -> Verdict {
    let (app, room) = room(cx)?;
    let (mut ada, bob) = pair(app, &room).await?;
    let mut tab = app.member(&room, "bob").await?;
    bob.close().await?;
    let mut cyd = app.connect().await?;
    let members = cyd.join_as(&room, &member("cyd")).await?;
    lists(&["ada", "bob", "cyd"], &members)?;
    ada.expect(added(&room, "cyd")).await?;
    tab.leave(&room).await;
    ada.expect(removed(&room, "bob")).await?;
    ada.hears(&room).await
}

/// pusher-js takes the members from the keys of `hash`.
async fn is_listed(cx: &Context, channel_data: &str, user: &str) -> Verdict {
    let (app, room) = room(cx)?;
    let members = app.connect().await?.join_as(&room, channel_data).await?;
    let is_there = members["hash"].get(user).is_some() && members["count"] == 1;
    ensure(is_there, format!("just `{user}` in `hash`"), members)
}

async fn without_info(cx: &Context) -> Verdict {
    is_listed(cx, r#"{"user_id":"ada"}"#, "ada").await
}

async fn numeric_id(cx: &Context) -> Verdict {
    is_listed(cx, r#"{"user_id":7,"user_info":{}}"#, "7").await
}

async fn one_id_in_two_forms(cx: &Context) -> Verdict {
    let (app, room) = room(cx)?;
    let (mut first, mut second) = (app.connect().await?, app.connect().await?);
    let numbered = r#"{"user_id":7,"user_info":{"name":"7"}}"#;
    first.join_as(&room, numbered).await?;
    let renamed = r#"{"user_id":"7","user_info":{"name":"later"}}"#;
    lists(&["7"], &second.join_as(&room, renamed).await?)
}

async fn signed_as_sent(cx: &Context) -> Verdict {
    let spaced = r#"{ "user_info": {"page": "\/caf\u00e9"},  "user_id": "ada" }"#;
    is_listed(cx, spaced, "ada").await
}

async fn altered_member(cx: &Context) -> Verdict {
    let (app, room) = room(cx)?;
    let mut client = app.connect().await?;
    let signed = client.membership(&room, &member("ada"))?;
    let changes = json!({"channel_data": member("bob")});
    client.is_kept_out(with(signed, changes)).await
}

async fn no_member(cx: &Context) -> Verdict {
    let (app, room) = room(cx)?;
    let mut client = app.connect().await?;
    client.is_kept_out(client.subscription(&room)?).await
}
