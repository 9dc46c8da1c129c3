use super::{
    app::{App, accepted},
    channel,
    presence::pair,
};
use crate::cases::prelude::*;

pub(super) const QUERIES: Requirement = Requirement {
    name: "pusher.query",
    summary: "The backend can ask which channels are occupied, and by whom.",
    checks: checks! {
        Described occupied: "A channel is `occupied` while it has a subscriber, and neither before nor after.";
        Described by_prefix: "`GET channels` lists the occupied channels that start with `filter_by_prefix`.";
        Needed none_listed: "An empty list of channels is an object, as PHP's SDK needs it.";
        Described user_count: "`user_count` counts users and not sockets, for one channel and in the list.";
        Described users: "`GET channels/NAME/users` lists each member once.";
        Described only_of_presence: "Asking for the users or the `user_count` of other channels gets 400.";
        Choice subscription_count: "`subscription_count` counts any channel's sockets, with no option set.";
    },
};

async fn occupied(cx: &Context) -> Verdict {
    let (app, news) = (App::of(cx)?, channel(cx, ""));
    app.sees_vacated(&news).await?;
    let client = app.subscriber(&news).await?;
    let route = format!("channels/{news}");
    app.reports(&route, &[], json!({"occupied": true})).await?;
    client.close().await?;
    app.sees_vacated(&news).await
}

async fn by_prefix(cx: &Context) -> Verdict {
    let (app, prefix) = (App::of(cx)?, channel(cx, ""));
    let listed = format!("{prefix}.a");
    let mut client = app.subscriber(&channel(cx, "other-")).await?;
    client.join(&listed).await?;
    let query = [("filter_by_prefix", &*prefix)];
    let pattern = json!({"channels": {&listed: {}}});
    let answer = app.reports("channels", &query, pattern).await?;
    let count = answer["channels"].as_object().map(|it| it.len());
    ensure(count == Some(1), format!("only {listed}"), answer)
}

async fn none_listed(cx: &Context) -> Verdict {
    let query = [("filter_by_prefix", &*cx.tag)];
    let answer = accepted(App::of(cx)?.get("channels", &query).await?)?;
    same(json!({}), &answer["channels"])
}

async fn user_count(cx: &Context) -> Verdict {
    let (app, room) = (App::of(cx)?, channel(cx, "presence-"));
    let _sockets = (pair(app, &room).await?, app.member(&room, "bob").await?);
    let (info, two) = (("info", "user_count"), json!({"user_count": 2}));
    let route = format!("channels/{room}");
    app.reports(&route, &[info], two.clone()).await?;
    let query = [info, ("filter_by_prefix", &*room)];
    let pattern = json!({"channels": {&room: two}});
    app.reports("channels", &query, pattern).await.map(drop)
}

async fn users(cx: &Context) -> Verdict {
    let (app, room) = (App::of(cx)?, channel(cx, "presence-"));
    let _sockets = (pair(app, &room).await?, app.member(&room, "bob").await?);
    let route = format!("channels/{room}/users");
    let answer = app.reports(&route, &[], json!({"users": [{}, {}]})).await?;
    let mut users = list(&answer, "users")?.to_vec();
    users.sort_by_key(|user| user["id"].to_string());
    includes(json!([{"id": "ada"}, {"id": "bob"}]), &users.into())
}

async fn only_of_presence(cx: &Context) -> Verdict {
    let (app, orders) = (App::of(cx)?, channel(cx, "private-"));
    let _client = app.subscriber(&orders).await?;
    let (route, info) = (format!("channels/{orders}"), ("info", "user_count"));
    let users = app.get(&format!("{route}/users"), &[]).await?;
    users.expect_status(400)?;
    app.get(&route, &[info]).await?.expect_status(400)?;
    let query = [info, ("filter_by_prefix", &*orders)];
    app.get("channels", &query).await?.expect_status(400)
}

async fn subscription_count(cx: &Context) -> Verdict {
    let (app, news) = (App::of(cx)?, channel(cx, ""));
    let _sockets = (app.subscriber(&news).await?, app.subscriber(&news).await?);
    let (route, query) = (format!("channels/{news}"), [("info", "subscription_count")]);
    let two = json!({"subscription_count": 2});
    app.reports(&route, &query, two).await.map(drop)
}
