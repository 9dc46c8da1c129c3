use super::{
    app::App,
    channel,
    subscriber::{SEALED, subscribe},
};
use crate::cases::prelude::*;

pub(super) const PRIVATE: Requirement = Requirement {
    name: "pusher.private",
    summary: "A private channel admits only a socket for which the backend has signed.",
    checks: checks! {
        Described signed: "The app's signature over the socket's id and the channel admits the socket.";
        Described unsigned: "A subscription without `auth` is refused, and brings no event.";
        Described forged: "A signature made with another secret is refused, on an encrypted channel too.";
        Described of_another_socket: "A signature for another socket is refused.";
        Described of_another_channel: "A signature for another channel is refused.";
        Choice refusal_frame: "A refusal is `pusher:subscription_error` with the channel and status 401, and the socket stays open.";
        Described encrypted: "An encrypted channel is signed as a private one, and its nonce and ciphertext pass unchanged.";
    },
};

async fn signed(cx: &Context) -> Verdict {
    let orders = channel(cx, "private-");
    App::of(cx)?.subscriber(&orders).await?.hears(&orders).await
}

async fn unsigned(cx: &Context) -> Verdict {
    let subscription = json!({"channel": channel(cx, "private-")});
    let mut client = App::of(cx)?.connect().await?;
    client.is_kept_out(subscription).await
}

pub(super) fn forgery(app: App<'_>, socket_id: &str, channel: &str) -> Verdict<Value> {
    let auth = app.forger().auth(&format!("{socket_id}:{channel}"))?;
    Ok(json!({"channel": channel, "auth": auth}))
}

async fn forged(cx: &Context) -> Verdict {
    let app = App::of(cx)?;
    for kind in ["private-", "private-encrypted-"] {
        let mut client = app.connect().await?;
        let subscription = forgery(app, &client.id, &channel(cx, kind))?;
        client.is_kept_out(subscription).await?;
    }
    Ok(())
}

async fn of_another_socket(cx: &Context) -> Verdict {
    let app = App::of(cx)?;
    let (owner, mut borrower) = (app.connect().await?, app.connect().await?);
    let subscription = owner.subscription(&channel(cx, "private-"))?;
    borrower.is_kept_out(subscription).await
}

async fn of_another_channel(cx: &Context) -> Verdict {
    let mut client = App::of(cx)?.connect().await?;
    let allowed = client.subscription(&channel(cx, "private-allowed-"))?;
    let changes = json!({"channel": channel(cx, "private-")});
    client.is_kept_out(with(allowed, changes)).await
}

async fn refusal_frame(cx: &Context) -> Verdict {
    let (app, orders) = (App::of(cx)?, channel(cx, "private-"));
    let mut client = app.connect().await?;
    let command = subscribe(forgery(app, &client.id, &orders)?);
    client.socket.send(command).await;
    let data = json!({"type": "AuthError", "status": 401});
    let error = json!({"event": "pusher:subscription_error", "channel": orders, "data": data});
    client.expect(error).await?;
    client.ping().await
}

async fn encrypted(cx: &Context) -> Verdict {
    let (app, vault) = (App::of(cx)?, channel(cx, "private-encrypted-"));
    let mut client = app.subscriber(&vault).await?;
    app.publish(&vault, SEALED).await?;
    let data: Value = SEALED.parse().expect("the constant is JSON");
    let sealed = json!({"channel": vault, "data": data});
    client.expect(sealed).await.map(drop)
}
