use super::*;

pub(super) const ADDING: Requirement = Requirement {
    name: "synapse.add",
    summary: "A torrent is added from a file or a magnet link, and announced under the request's serial.",
    checks: checks! {
        Described from_file: "UPLOAD_TORRENT and its transfer end in RESOURCES_EXTANT; with `start` false the torrent is paused.";
        Described stable_id: "The same torrent has the same id when it is added again.";
        Needed id_is_info_hash: "That id is the info hash in upper-case hex.";
        Described announced_twice: "A client with a matching filter is told twice, once under each serial.";
        Described from_magnet: "UPLOAD_MAGNET ends in RESOURCES_EXTANT, and what is not yet known is null.";
        Choice bad_requests: "A malformed link, or a torrent that is already there, gets INVALID_REQUEST.";
    },
};

fn stopped() -> Value {
    json!({"start": false})
}

async fn from_file(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.draft("a", 100), synapse.open().await?);
    let ids = rpc::ids(&synapse.upload(&mut rpc, &torrent, stopped()).await?)?;
    equal("how many ids", 1, ids.len())?;
    reaches(
        synapse,
        &ids[0],
        json!({"name": torrent.name, "status": "paused"}),
    )
    .await
}

/// Waits until the resource fits the pattern.
pub(super) async fn reaches(synapse: Synapse<'_>, id: &str, pattern: Value) -> Verdict {
    let attempt = || async { includes(pattern.clone(), &synapse.open().await?.get(id).await?) };
    synapse.cx.eventually(attempt).await
}

async fn stable_id(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.draft("a", 100), synapse.open().await?);
    let first = synapse.upload(&mut rpc, &torrent, stopped()).await?["ids"].take();
    rpc.call(
        "REMOVE_RESOURCE",
        json!({"id": first[0], "artifacts": true}),
        "RESOURCES_REMOVED",
    )
    .await?;
    same(
        first,
        &synapse.upload(&mut rpc, &torrent, stopped()).await?["ids"],
    )
}

async fn id_is_info_hash(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.draft("a", 100), synapse.open().await?);
    same(
        json!([torrent.id]),
        &synapse.upload(&mut rpc, &torrent, stopped()).await?["ids"],
    )
}

async fn announced_twice(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.draft("a", 100), synapse.open().await?);
    let (filter, _) = rpc.filter("torrent", &[synapse.mine()]).await?;
    let request = with(stopped(), json!({"size": torrent.metainfo.len()}));
    let offer = synapse.offer(&mut rpc, "UPLOAD_TORRENT", request).await?;
    synapse.remove_afterwards(&torrent.id);
    synapse.transfer(&offer, &torrent.metainfo).await?;
    for serial in [&offer["serial"], &json!(filter)] {
        rpc.socket
            .pluck_json(json!({"type": "RESOURCES_EXTANT", "serial": serial, "ids": [torrent.id]}))
            .await?;
    }
    Ok(())
}

fn magnet(id: &str) -> Value {
    with(
        stopped(),
        json!({"uri": format!("magnet:?xt=urn:btih:{id}")}),
    )
}

async fn from_magnet(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    synapse.needs_commands()?;
    let (id, mut rpc) = (synapse.draft("a", 100).id, synapse.open().await?);
    synapse.remove_afterwards(&id);
    same(
        json!([id]),
        &rpc.call("UPLOAD_MAGNET", magnet(&id), "RESOURCES_EXTANT")
            .await?["ids"],
    )?;
    let resource = rpc.get(&id).await?;
    shaped(shapes::TORRENT, &resource)?;
    includes(
        json!({"name": null, "size": null, "pieces": null, "piece_size": null, "files": null}),
        &resource,
    )
}

/// A torrent on a server that runs commands, and a socket.
async fn engine(cx: &Context) -> Verdict<(fixtures::Torrent, Rpc)> {
    let synapse = Synapse::new(cx);
    synapse.needs_commands()?;
    Ok((synapse.torrent("a", 100).await?, synapse.open().await?))
}

async fn bad_requests(cx: &Context) -> Verdict {
    let (torrent, mut rpc) = engine(cx).await?;
    rpc.fails("UPLOAD_MAGNET", magnet("short"), "INVALID_REQUEST")
        .await?;
    rpc.fails("UPLOAD_MAGNET", magnet(&torrent.id), "INVALID_REQUEST")
        .await
}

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

/// Sends a command, and returns the server's answer to it, if any.
async fn command(rpc: &mut Rpc, kind: &str, fields: Value) -> Verdict<Value> {
    let serial = rpc.send(kind, fields).await;
    let answer = rpc
        .drain()
        .await?
        .into_iter()
        .find(|it| it["serial"] == serial)
        .unwrap_or_default();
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
    let url = format!("{}/second", torrent.tracker);
    command(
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
    let answer = command(&mut rpc, "REMOVE_RESOURCE", json!({"id": tracker["id"]})).await?;
    includes(
        json!({"type": "RESOURCES_REMOVED", "ids": [tracker["id"]]}),
        &answer,
    )
}

async fn update_tracker(cx: &Context) -> Verdict {
    let (torrent, mut rpc) = engine(cx).await?;
    let tracker = resources::child(&mut rpc, "tracker", &torrent).await?;
    command(&mut rpc, "UPDATE_TRACKER", json!({"id": tracker["id"]}))
        .await
        .map(drop)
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
    let answer = command(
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
    command(&mut rpc, "VALIDATE_RESOURCES", json!({"ids": [torrent.id]}))
        .await
        .map(drop)
}

async fn purge_dns(cx: &Context) -> Verdict {
    command(&mut Synapse::new(cx).open().await?, "PURGE_DNS", json!({}))
        .await
        .map(drop)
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
