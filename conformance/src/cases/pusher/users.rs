use super::{app::App, need_feature, subscriber::Subscriber};
use crate::cases::prelude::*;

pub(super) const USERS: Requirement = Requirement {
    name: "pusher.user",
    summary: "A socket may sign in as a user, whom the backend can then address or disconnect.",
    checks: checks! {
        Described signed_in: "A signed `pusher:signin` gets `pusher:signin_success`, with the user's data.";
        Described forged: "A sign-in that is signed with another secret is refused.";
        Needed own_channel: "A user may join `#server-to-user-ID` with an empty `auth`, and gets what is sent there.";
        Needed anothers_channel: "Neither another user nor a socket that has not signed in gets what is sent there.";
        Described terminated: "`terminate_connections` ends each socket of the user and no other, and the user may come back.";
        Choice termination_code: "A terminated socket gets error 4009, and close 4009.";
    },
};

fn with_users(cx: &Context) -> Verdict<App<'_>> {
    need_feature(cx.pusher().sign_in, "sign_in")?;
    App::of(cx)
}

fn user_data(user: &str) -> String {
    json!({"id": user}).to_string()
}

/// A socket that has sent a sign-in.
async fn asking<'a>(app: App<'a>, user: &str) -> Verdict<Subscriber<'a>> {
    let (mut client, user_data) = (app.connect().await?, user_data(user));
    let auth = app.auth(&format!("{}::user::{user_data}", client.id))?;
    let data = json!({"auth": auth, "user_data": user_data});
    let command = json!({"event": "pusher:signin", "data": data});
    client.socket.send(command).await;
    Ok(client)
}

async fn sign_in<'a>(app: App<'a>, user: &str) -> Verdict<Subscriber<'a>> {
    let mut client = asking(app, user).await?;
    let success = json!({"event": "pusher:signin_success"});
    client.expect(success).await?;
    Ok(client)
}

fn inbox(user: &str) -> Value {
    json!({"channel": format!("#server-to-user-{user}"), "auth": ""})
}

async fn terminate(app: App<'_>, user: &str) -> Verdict {
    let route = format!("users/{user}/terminate_connections");
    app.post(&route, json!({})).await?.expect_status(200)
}

async fn signed_in(cx: &Context) -> Verdict {
    let mut client = asking(with_users(cx)?, &cx.tag).await?;
    let data = json!({"user_data": user_data(&cx.tag)});
    let success = json!({"event": "pusher:signin_success", "data": data});
    client.expect(success).await.map(drop)
}

async fn forged(cx: &Context) -> Verdict {
    let mut client = asking(with_users(cx)?.forger(), &cx.tag).await?;
    client.refusal().await
}

async fn own_channel(cx: &Context) -> Verdict {
    let (mut client, inbox) = (sign_in(with_users(cx)?, &cx.tag).await?, inbox(&cx.tag));
    client.enter(inbox.clone()).await?;
    client.hears(text(&inbox, "channel")?).await
}

/// A server may acknowledge anyone, and pick the user's sockets when it delivers.
async fn anothers_channel(cx: &Context) -> Verdict {
    let app = with_users(cx)?;
    let other = sign_in(app, &format!("{}-other", cx.tag)).await?;
    for mut client in [other, app.connect().await?] {
        client.subscribes_in_vain(inbox(&cx.tag)).await?;
    }
    Ok(())
}

async fn terminated(cx: &Context) -> Verdict {
    let app = with_users(cx)?;
    let sockets = [sign_in(app, &cx.tag).await?, sign_in(app, &cx.tag).await?];
    let mut other = sign_in(app, &format!("{}-other", cx.tag)).await?;
    terminate(app, &cx.tag).await?;
    for mut client in sockets {
        client.socket.end().await?;
    }
    other.ping().await?;
    sign_in(app, &cx.tag).await.map(drop)
}

async fn termination_code(cx: &Context) -> Verdict {
    let app = with_users(cx)?;
    let mut client = sign_in(app, &cx.tag).await?;
    terminate(app, &cx.tag).await?;
    let error = json!({"event": "pusher:error", "data": {"code": 4009}});
    client.expect(error).await?;
    client.socket.closed_with(4009).await.map(drop)
}
