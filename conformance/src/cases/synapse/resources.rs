use super::{fixtures::Torrent, *};

pub(super) const RESOURCES: Requirement = Requirement {
    name: "synapse.resource",
    summary: "Each of the five types of resource has its fields, with dates in RFC 3339.",
    checks: checks! {
        Described server: "There is one server, with its figures and a download token.";
        Described torrent: "A torrent has every field, a known status and strategy, and priority 3 at first.";
        Described file: "A file has every field, and names its torrent.";
        Described tracker: "A tracker has every field, and names its torrent.";
        Described peer: "A peer has every field, and names its torrent.";
        Described utc_dates: "Dates are in UTC.";
        Needed exact_fields: "No resource has any other field, except that a torrent must have `creator`, `comment` and `private`.";
        Needed server_id: "The server's id has a dash in it, without which `sycli status` crashes.";
    },
};

pub(super) async fn child(rpc: &mut Rpc, kind: &str, torrent: &Torrent) -> Verdict<Value> {
    let child = rpc
        .first(kind, &[criterion("torrent_id", "==", &*torrent.id)])
        .await?;
    includes(json!({"type": kind, "torrent_id": torrent.id}), &child).map(|()| child)
}

async fn server(cx: &Context) -> Verdict {
    let mut rpc = Synapse::new(cx).open().await?;
    equal(
        "how many servers",
        1,
        rpc.search("server", &[]).await?.len(),
    )?;
    shaped(shapes::SERVER, &rpc.first("server", &[]).await?)
}

async fn torrent(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let torrent = synapse.torrent("a", 100).await?;
    let resource = synapse.open().await?.get(&torrent.id).await?;
    shaped(shapes::TORRENT, &resource)?;
    let known = json!({"type": "torrent", "name": torrent.name, "size": 100, "priority": 3});
    includes(with(known, json!({"files": 1, "pieces": 1})), &resource)?;
    let statuses = "paused pending leeching idle seeding hashing magnet error";
    for (field, names) in [("status", statuses), ("strategy", "rarest sequential")] {
        let known = names.split(' ').any(|name| resource[field] == name);
        ensure(known, format!("a `{field}` among: {names}"), &resource)?;
    }
    Ok(())
}

async fn file(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let torrent = synapse.torrent("a", 100).await?;
    let file = child(&mut synapse.open().await?, "file", &torrent).await?;
    shaped(shapes::FILE, &file)?;
    includes(json!({"path": torrent.name, "size": 100}), &file)
}

async fn tracker(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let torrent = synapse.tracked_torrent("a", 100).await?;
    let tracker = child(&mut synapse.open().await?, "tracker", &torrent).await?;
    shaped(shapes::TRACKER, &tracker)?;
    includes(json!({"url": torrent.tracker}), &tracker)
}

async fn peer(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, id) = (
        synapse.torrent("a", 100).await?,
        hex::encode_upper(random::<20>()),
    );
    let peer = json!({
        "type": "peer", "id": id, "torrent_id": torrent.id, "client_id": id, "ip": "192.0.2.1:6881",
        "rate_up": 1, "rate_down": 2, "availability": 0.5,
    });
    synapse.publish(vec![peer.clone()]).await?;
    let resource = synapse.appears(&id).await?;
    shaped_exactly(shapes::PEER, &resource)?;
    includes(peer, &resource)
}

async fn utc_dates(cx: &Context) -> Verdict {
    let server = Synapse::new(cx).open().await?.first("server", &[]).await?;
    let started = text(&server, "started")?;
    ensure(
        started.ends_with('Z') || started.ends_with("+00:00"),
        "a date in UTC",
        started,
    )
}

async fn exact_fields(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (
        synapse.tracked_torrent("a", 100).await?,
        synapse.open().await?,
    );
    shaped_exactly(shapes::SERVER, &rpc.first("server", &[]).await?)?;
    shapes::whole_torrent(&rpc.get(&torrent.id).await?)?;
    shaped_exactly(shapes::FILE, &child(&mut rpc, "file", &torrent).await?)?;
    shaped_exactly(
        shapes::TRACKER,
        &child(&mut rpc, "tracker", &torrent).await?,
    )
}

async fn server_id(cx: &Context) -> Verdict {
    let server = Synapse::new(cx).open().await?.first("server", &[]).await?;
    ensure(
        text(&server, "id")?.contains('-'),
        "an id with a dash",
        &server["id"],
    )
}

pub(super) const GET: Requirement = Requirement {
    name: "synapse.get",
    summary: "GET_RESOURCES fetches resources by id.",
    checks: checks! {
        Needed one_message: "All come in one UPDATE_RESOURCES with the serial, in the order asked, and with no other key.";
        Described some_unknown: "Known ids are served beside the error for an unknown one.";
        Described no_subscription: "Fetching a resource does not subscribe to it.";
    },
};

async fn one_message(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    let server = rpc.first("server", &[]).await?["id"].take();
    for ids in [[&server, &json!(torrent.id)], [&json!(torrent.id), &server]] {
        let reply = rpc
            .call("GET_RESOURCES", json!({"ids": ids}), "UPDATE_RESOURCES")
            .await?;
        shaped_exactly(
            &[(Text, "type"), (Unsigned, "serial"), (List, "resources")],
            &reply,
        )?;
        includes(
            json!({"resources": [{"id": ids[0]}, {"id": ids[1]}]}),
            &reply,
        )?;
    }
    rpc.is_quiet().await
}

async fn some_unknown(cx: &Context) -> Verdict {
    let mut rpc = Synapse::new(cx).open().await?;
    let id = rpc.first("server", &[]).await?["id"].take();
    let serial = rpc
        .send("GET_RESOURCES", json!({"ids": [UNKNOWN, id]}))
        .await;
    rpc.socket
        .pluck_json(json!({"type": "UNKNOWN_RESOURCE", "serial": serial}))
        .await?;
    rpc.socket
        .expect(json!({"serial": serial, "resources": [{"id": id}]}))
        .await
        .map(drop)
}

async fn no_subscription(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    rpc.get(&torrent.id).await?;
    updates::unnoticed(synapse, &mut rpc, &torrent.id).await
}
