use super::*;

pub(super) const FILTERS: Requirement = Requirement {
    name: "synapse.filter",
    summary: "FILTER_SUBSCRIBE announces the ids that match, now and later, under its serial.",
    checks: checks! {
        Described existing: "Resources that match are announced in RESOURCES_EXTANT; the kind is `torrent` by default.";
        Needed one_answer: "There is exactly one answer, even when nothing matches, with no other key.";
        Described added: "A new resource is announced if it matches, and not otherwise.";
        Described removed: "A removed one is announced in RESOURCES_REMOVED.";
        Described changed: "A resource that comes to match is announced, and so is one that stops matching.";
        Described replaced: "A filter with a serial in use replaces the old one, and the difference is announced.";
        Needed replaced_without_difference: "When there is no difference, nothing is sent.";
        Described ended: "FILTER_UNSUBSCRIBE ends that filter and no other.";
        Needed ended_silently: "It has no answer, even for an unknown serial.";
        Needed subscriptions_outlive: "Subscriptions to the ids that a filter found go on after it.";
    },
};

async fn notice(rpc: &mut Rpc, kind: &str, serial: u64, id: &str) -> Verdict {
    rpc.socket
        .expect(json!({"type": kind, "serial": serial, "ids": [id]}))
        .await
        .map(drop)
}

fn sized(synapse: Synapse<'_>, size: usize) -> [Value; 2] {
    [synapse.mine(), criterion("size", "==", size)]
}

async fn existing(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    let reply = rpc
        .call(
            "FILTER_SUBSCRIBE",
            json!({"criteria": []}),
            "RESOURCES_EXTANT",
        )
        .await?;
    ensure(
        rpc::ids(&reply)?.contains(&torrent.id),
        format!("the id {}", torrent.id),
        reply,
    )
}

async fn one_answer(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let mut rpc = synapse.open().await?;
    let serial = rpc
        .send("FILTER_SUBSCRIBE", json!({"criteria": [synapse.mine()]}))
        .await;
    same(
        json!([{"type": "RESOURCES_EXTANT", "serial": serial, "ids": []}]),
        &rpc.drain().await?.into(),
    )
}

async fn added(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let mut rpc = synapse.open().await?;
    let (serial, _) = rpc.filter("torrent", &sized(synapse, 200)).await?;
    synapse.torrent("a", 100).await?;
    notice(
        &mut rpc,
        "RESOURCES_EXTANT",
        serial,
        &synapse.torrent("b", 200).await?.id,
    )
    .await
}

async fn removed(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    let (serial, _) = rpc.filter("torrent", &[synapse.mine()]).await?;
    synapse.remove(&torrent.id).await?;
    notice(&mut rpc, "RESOURCES_REMOVED", serial, &torrent.id).await
}

async fn changed(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    let (serial, _) = rpc
        .filter(
            "torrent",
            &[synapse.mine(), criterion("throttle_up", "==", 4096)],
        )
        .await?;
    for (throttle, kind) in [(4096, "RESOURCES_EXTANT"), (8192, "RESOURCES_REMOVED")] {
        synapse
            .change(&torrent.id, json!({"throttle_up": throttle}))
            .await?;
        notice(&mut rpc, kind, serial, &torrent.id).await?;
    }
    Ok(())
}

async fn replace(rpc: &mut Rpc, serial: u64, criteria: &[Value]) {
    rpc.socket
        .send(json!({"type": "FILTER_SUBSCRIBE", "serial": serial, "criteria": criteria}))
        .await;
}

async fn replaced(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (lost, gained) = (
        synapse.torrent("a", 100).await?,
        synapse.torrent("c", 300).await?,
    );
    synapse.torrent("b", 200).await?;
    let mut rpc = synapse.open().await?;
    let (serial, _) = rpc
        .filter("torrent", &[synapse.mine(), criterion("size", "<", 250)])
        .await?;
    replace(
        &mut rpc,
        serial,
        &[synapse.mine(), criterion("size", ">", 150)],
    )
    .await;
    for (kind, id) in [
        ("RESOURCES_EXTANT", gained.id),
        ("RESOURCES_REMOVED", lost.id),
    ] {
        let notice = json!({"type": kind, "serial": serial, "ids": [id]});
        rpc.socket.pluck_json(notice).await?;
    }
    rpc.is_quiet().await
}

async fn replaced_without_difference(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (_, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    let (serial, _) = rpc.filter("torrent", &[synapse.mine()]).await?;
    replace(&mut rpc, serial, &sized(synapse, 100)).await;
    rpc.is_quiet().await
}

async fn ended(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let mut rpc = synapse.open().await?;
    let (serial, _) = rpc.filter("torrent", &[synapse.mine()]).await?;
    rpc.search("torrent", &[synapse.mine()]).await?;
    rpc.drain().await?;
    notice(
        &mut rpc,
        "RESOURCES_EXTANT",
        serial,
        &synapse.torrent("a", 100).await?.id,
    )
    .await?;
    rpc.is_quiet().await
}

async fn ended_silently(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let mut rpc = synapse.open().await?;
    rpc.search("server", &[]).await?;
    rpc.send("FILTER_UNSUBSCRIBE", json!({"filter_serial": 999}))
        .await;
    rpc.is_quiet().await
}

async fn subscriptions_outlive(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    let (serial, _) = rpc.filter("torrent", &[synapse.mine()]).await?;
    rpc.subscribe(&torrent.id).await?;
    rpc.send("FILTER_UNSUBSCRIBE", json!({"filter_serial": serial}))
        .await;
    rpc.drain().await?;
    synapse
        .change(&torrent.id, json!({"throttle_up": 4096}))
        .await?;
    rpc.pushed(json!({"id": torrent.id, "throttle_up": 4096}))
        .await
        .map(drop)
}
