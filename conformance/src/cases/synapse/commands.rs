use super::{
    adding::{engine, reaches},
    *,
};

pub(super) const COMMANDS: Requirement = Requirement {
    name: "synapse.command",
    summary: "Commands act on torrents, peers and trackers. One that a server does not allow is skipped.",
    checks: checks! {
        Described pause_and_resume: "RESUME_TORRENT and PAUSE_TORRENT change the status.";
        Needed no_acknowledgement: "PAUSE_TORRENT has no answer, which `sycli` would take for that of its next request.";
        Described remove: "REMOVE_RESOURCE gets RESOURCES_REMOVED, and the torrent and its files are gone.";
        Described server_stays: "Removing the server has no effect.";
        Described add_tracker: "ADD_TRACKER adds a tracker, and REMOVE_RESOURCE removes it.";
        Described update_tracker: "UPDATE_TRACKER is accepted for a tracker.";
        Described add_peer: "ADD_PEER gets RESOURCE_PENDING with an id.";
        Described validate: "VALIDATE_RESOURCES is accepted for a torrent.";
        Described purge_dns: "PURGE_DNS is accepted.";
        Choice bad_arguments: "A malformed peer address or tracker URL gets INVALID_REQUEST.";
    },
};

/// Sends a command that has no answer unless it fails.
pub(super) async fn command(rpc: &mut Rpc, kind: &str, fields: Value) -> Verdict {
    let serial = rpc.send(kind, fields).await;
    let answer = rpc
        .drain()
        .await?
        .into_iter()
        .find(|it| it["serial"] == serial)
        .unwrap_or_default();
    accepted(kind, answer).map(drop)
}

/// Sends a command that has an answer, which may come after those of later requests.
pub(super) async fn answered(rpc: &mut Rpc, kind: &str, fields: Value) -> Verdict<Value> {
    accepted(kind, rpc.ask(kind, fields).await?)
}

fn accepted(kind: &str, answer: Value) -> Verdict<Value> {
    if answer["type"] == "PERMISSION_DENIED" {
        return Err(skip(format!(
            "the server does not allow {kind}: {}",
            answer["reason"]
        )));
    }
    ensure(answer.get("reason").is_none(), "no error", &answer).map(|()| answer)
}

async fn resume(synapse: Synapse<'_>, rpc: &mut Rpc, id: &str) -> Verdict {
    command(rpc, "RESUME_TORRENT", json!({"id": id})).await?;
    reaches(synapse, id, json!({"status": "pending"})).await
}

async fn pause_and_resume(cx: &Context) -> Verdict {
    let (torrent, mut rpc) = engine(cx).await?;
    resume(Synapse::new(cx), &mut rpc, &torrent.id).await?;
    command(&mut rpc, "PAUSE_TORRENT", json!({"id": torrent.id})).await?;
    reaches(Synapse::new(cx), &torrent.id, json!({"status": "paused"})).await
}

async fn no_acknowledgement(cx: &Context) -> Verdict {
    let (torrent, mut rpc) = engine(cx).await?;
    rpc.send("PAUSE_TORRENT", json!({"id": torrent.id})).await;
    rpc.is_quiet().await
}

async fn remove(cx: &Context) -> Verdict {
    let (torrent, mut rpc) = engine(cx).await?;
    let file = resources::child(&mut rpc, "file", &torrent).await?;
    let request = json!({"id": torrent.id, "artifacts": true});
    same(
        json!([torrent.id]),
        &rpc.call("REMOVE_RESOURCE", request, "RESOURCES_REMOVED")
            .await?["ids"],
    )?;
    for id in [&*torrent.id, text(&file, "id")?] {
        rpc.fails("GET_RESOURCES", json!({"ids": [id]}), "UNKNOWN_RESOURCE")
            .await?;
    }
    Ok(())
}

async fn server_stays(cx: &Context) -> Verdict {
    let mut rpc = Synapse::new(cx).open().await?;
    let server = rpc.first("server", &[]).await?;
    rpc.send("REMOVE_RESOURCE", json!({"id": server["id"]}))
        .await;
    rpc.drain().await?;
    rpc.get(text(&server, "id")?).await.map(drop)
}

async fn add_tracker(cx: &Context) -> Verdict {
    let (torrent, mut rpc) = engine(cx).await?;
    let url = Synapse::new(cx).tracker_url();
    answered(
        &mut rpc,
        "ADD_TRACKER",
        json!({"id": torrent.id, "uri": url}),
    )
    .await?;
    let criteria = [
        criterion("torrent_id", "==", &*torrent.id),
        criterion("url", "==", url),
    ];
    let tracker = rpc.first("tracker", &criteria).await?;
    let answer = answered(&mut rpc, "REMOVE_RESOURCE", json!({"id": tracker["id"]})).await?;
    includes(
        json!({"type": "RESOURCES_REMOVED", "ids": [tracker["id"]]}),
        &answer,
    )
}

async fn update_tracker(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    synapse.needs_commands()?;
    let (torrent, mut rpc) = (
        synapse.tracked_torrent("a", 100).await?,
        synapse.open().await?,
    );
    let tracker = resources::child(&mut rpc, "tracker", &torrent).await?;
    command(&mut rpc, "UPDATE_TRACKER", json!({"id": tracker["id"]})).await
}

async fn add_peer(cx: &Context) -> Verdict {
    // The peer is the server's own RPC port, so that no one else is dialled.
    let server = &cx.run.server;
    let ip = server
        .host()
        .parse()
        .map_err(|_| skip("the URL names the server, rather than its IP address"))?;
    let address = std::net::SocketAddr::new(ip, server.port()).to_string();
    let (torrent, mut rpc) = engine(cx).await?;
    resume(Synapse::new(cx), &mut rpc, &torrent.id).await?;
    let answer = answered(
        &mut rpc,
        "ADD_PEER",
        json!({"id": torrent.id, "ip": address}),
    )
    .await?;
    includes(json!({"type": "RESOURCE_PENDING"}), &answer)?;
    shaped(&[(Text, "id")], &answer)
}

async fn validate(cx: &Context) -> Verdict {
    let (torrent, mut rpc) = engine(cx).await?;
    command(&mut rpc, "VALIDATE_RESOURCES", json!({"ids": [torrent.id]})).await
}

async fn purge_dns(cx: &Context) -> Verdict {
    command(&mut Synapse::new(cx).open().await?, "PURGE_DNS", json!({})).await
}

async fn bad_arguments(cx: &Context) -> Verdict {
    let (torrent, mut rpc) = engine(cx).await?;
    rpc.fails(
        "ADD_PEER",
        json!({"id": torrent.id, "ip": "no address"}),
        "INVALID_REQUEST",
    )
    .await?;
    rpc.fails(
        "ADD_TRACKER",
        json!({"id": torrent.id, "uri": "no url"}),
        "INVALID_REQUEST",
    )
    .await
}
