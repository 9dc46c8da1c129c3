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

pub(super) fn magnet(id: &str) -> Value {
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
pub(super) async fn engine(cx: &Context) -> Verdict<(fixtures::Torrent, Rpc)> {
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
