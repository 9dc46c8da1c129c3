use std::time::Duration;

use super::*;

pub(super) const LIMITS: Requirement = Requirement {
    name: "synapse.limit",
    summary: "A client cannot take all of the server's memory, or reach all of its disk.",
    checks: checks! {
        Described upload_size (runs Late): "An upload that announces a petabyte is refused or fails, and does the server no harm.";
        Described fragments (runs Late): "A message in fragments has some limit (RFC 6455, 10.4). The case gives up at 128 MiB.";
        Choice unread_replies [waits 5] (runs Late): "A client that asks for 64 MiB and reads nothing is closed, or made to wait.";
        Choice path: "A `path` that climbs out of the download directory is refused.";
    },
};

async fn upload_size(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    synapse.needs_commands()?;
    let mut rpc = synapse.open().await?;
    let mut answer = rpc
        .ask("UPLOAD_TORRENT", json!({"size": 1_u64 << 50}))
        .await?;
    if answer["type"] == "TRANSFER_OFFER" {
        // The verdict comes on the socket, with or without a response here.
        drop(synapse.transfer(&answer, b"junk").await);
        answer = rpc.socket.find(json!({"serial": answer["serial"]})).await?;
    }
    shaped(&[(Text, "reason")], &answer)
}

async fn fragments(cx: &Context) -> Verdict {
    let mut socket = Synapse::new(cx).open().await?.socket;
    socket.send_frame(&Frame::text(" ").unfinished()).await;
    let mebibyte = Frame::new(opcode::CONTINUATION, vec![b' '; 1 << 20])
        .unfinished()
        .encode();
    // That is more than any usual library takes by default.
    for _ in 0..128 {
        socket.send_raw(&mebibyte).await;
        socket.send_frame(&Frame::new(opcode::PING, [])).await;
        let has_ended =
            |it: &Message| (it.is_end() || matches!(it, Message::Pong(_))).then(|| it.is_end());
        if socket
            .find_map("a pong, or the end of the connection", has_ended)
            .await?
        {
            return Ok(());
        }
    }
    Err(failure(
        "a limit on a message",
        "a socket that is still open after 128 MiB",
    ))
}

async fn unread_replies(cx: &Context) -> Verdict {
    const REPLIES: u64 = 2048;
    const FIRST_SERIAL: u64 = 1_000_000;
    let synapse = Synapse::new(cx);
    let (large, (marked, mut watcher)) = (
        synapse.torrent("large", 100).await?,
        updates::watched(synapse).await?,
    );
    let mut greedy = synapse.open().await?;
    let padding = json!({"user_data": {"padding": "x".repeat(32 << 10)}});
    greedy.update(&large.id, padding).await?;

    let get = |n| json!({"type": "GET_RESOURCES", "serial": FIRST_SERIAL + n, "ids": [large.id]});
    let requests = Vec::from_iter((0..REPLIES).map(get).map(Frame::text));
    let mark = json!({"id": marked, "user_data": {"all": "read"}});
    let flood = async {
        greedy.socket.send_together(&requests).await;
        greedy
            .send("UPDATE_RESOURCE", json!({"resource": mark}))
            .await;
        watcher.pushed(mark.clone()).await
    };
    // A server that makes the client wait never gets to the mark, and gives no sign of that.
    match tokio::time::timeout(Duration::from_secs(5), flood).await {
        Ok(Ok(_)) => {}
        _ => return synapse.open().await?.is_quiet().await,
    }
    for _ in 0..REPLIES {
        if greedy.socket.next("a reply, or the end").await?.is_end() {
            return Ok(());
        }
    }
    Err(failure("a limit on unread replies", "all 64 MiB of them"))
}

async fn path(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    synapse.needs_commands()?;
    // A stopped magnet has no files, so nothing is written there even if it is accepted.
    let (id, mut rpc) = (synapse.draft("a", 100).id, synapse.open().await?);
    synapse.remove_afterwards(&id);
    let request = with(
        adding::magnet(&id),
        json!({"path": format!("../{}", cx.tag)}),
    );
    shaped(
        &[(Text, "reason")],
        &rpc.ask("UPLOAD_MAGNET", request).await?,
    )
}
