use super::*;

pub(super) const SUBSCRIBE: Requirement = Requirement {
    name: "synapse.subscribe",
    summary: "SUBSCRIBE brings whole resources, and then their changes, until UNSUBSCRIBE.",
    checks: checks! {
        Described whole_first: "The first UPDATE_RESOURCES has the whole resource, and no serial.";
        Described changes: "A change is pushed with the resource's `id` and `type`, and no serial.";
        Needed field_groups: "Each entry of a push is a whole resource or exactly one fixed group of fields.";
        Needed no_ids: "A SUBSCRIBE of no ids gets an empty UPDATE_RESOURCES.";
        Described unsubscribe: "After UNSUBSCRIBE no change is pushed.";
        Needed unsubscribe_is_silent: "UNSUBSCRIBE has no answer, even for an unknown id.";
        Needed not_counted: "One UNSUBSCRIBE undoes repeated SUBSCRIBEs.";
        Choice latest_values: "A client that has not read during many changes ends with the latest values.";
    },
};

/// Changes a torrent until another client has seen it, and expects `rpc` to have heard nothing.
pub(super) async fn unnoticed(synapse: Synapse<'_>, rpc: &mut Rpc, id: &str) -> Verdict {
    let mut witness = synapse.open().await?;
    witness.subscribe(id).await?;
    rpc.drain().await?;
    synapse.change(id, json!({"throttle_up": 4096})).await?;
    witness
        .pushed(json!({"id": id, "throttle_up": 4096}))
        .await?;
    rpc.is_quiet().await
}

/// The id of a new torrent, and a socket that is subscribed to it.
pub(super) async fn watched(synapse: Synapse<'_>) -> Verdict<(String, Rpc)> {
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    rpc.subscribe(&torrent.id).await?;
    Ok((torrent.id, rpc))
}

async fn whole_first(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    rpc.send("SUBSCRIBE", json!({"ids": [torrent.id]})).await;
    let pattern =
        json!({"type": "UPDATE_RESOURCES", "serial": null, "resources": [{"id": torrent.id}]});
    shaped(
        shapes::TORRENT,
        &rpc.socket.expect(pattern).await?["resources"][0],
    )
}

async fn changes(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (id, mut rpc) = watched(synapse).await?;
    synapse.change(&id, json!({"throttle_up": 4096})).await?;
    let entry = json!({"id": id, "type": "torrent", "throttle_up": 4096});
    loop {
        let push = rpc
            .socket
            .expect(json!({"type": "UPDATE_RESOURCES", "serial": null}))
            .await?;
        if rpc::entries(&push).any(|it| fits(&entry, it)) {
            return Ok(());
        }
    }
}

async fn field_groups(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (id, mut rpc) = watched(synapse).await?;
    let mut due = json!({"throttle_down": 8192});
    if !synapse.runs_commands() {
        due = with(
            due,
            json!({"priority": 5, "strategy": "sequential", "status": "idle"}),
        );
        due = with(
            due,
            json!({"rate_up": 7, "peers": 2, "name": "in no group"}),
        );
    }
    synapse.change(&id, due.clone()).await?;
    let mut view = json!({});
    while !fits(&due, &view) {
        for entry in rpc::entries(&rpc.socket.json(&format!("pushes of {due}")).await?) {
            shapes::readable_torrent_update(entry)?;
            view = with(view, entry.clone());
        }
    }
    Ok(())
}

async fn no_ids(cx: &Context) -> Verdict {
    let mut rpc = Synapse::new(cx).open().await?;
    rpc.send("SUBSCRIBE", json!({"ids": []})).await;
    includes(
        json!([{"type": "UPDATE_RESOURCES", "resources": []}]),
        &rpc.drain().await?.into(),
    )
}

async fn unsubscribe(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (id, mut rpc) = watched(synapse).await?;
    rpc.send("UNSUBSCRIBE", json!({"ids": [id]})).await;
    unnoticed(synapse, &mut rpc, &id).await
}

async fn unsubscribe_is_silent(cx: &Context) -> Verdict {
    let mut rpc = Synapse::new(cx).open().await?;
    rpc.send("UNSUBSCRIBE", json!({"ids": [UNKNOWN]})).await;
    rpc.is_quiet().await
}

async fn not_counted(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (id, mut rpc) = watched(synapse).await?;
    rpc.subscribe(&id).await?;
    rpc.send("UNSUBSCRIBE", json!({"ids": [id]})).await;
    unnoticed(synapse, &mut rpc, &id).await
}

async fn latest_values(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (id, mut stalled) = watched(synapse).await?;
    let mut healthy = synapse.open().await?;
    healthy.subscribe(&id).await?;
    let comment = |n| json!({"comment": format!("{n} {}", "x".repeat(48 << 10)), "peers": n});
    for n in 1..=120 {
        cx.cause([synapse.event("update", "torrent", &id, comment(n))])
            .await?;
        healthy.pushed(json!({"id": id, "peers": n})).await?;
    }
    stalled
        .pushed(json!({"id": id, "peers": 120}))
        .await
        .map(drop)
}

pub(super) const UPDATE: Requirement = Requirement {
    name: "synapse.update",
    summary: "UPDATE_RESOURCE changes mutable fields, and `user_data` by JSON merge patch.",
    checks: checks! {
        Described confirmed: "It is confirmed by UPDATE_RESOURCES with its serial.";
        Needed confirmed_once: "Exactly one message has that serial, though the sender is subscribed.";
        Described user_data_merged: "`user_data` merges as RFC 7396 says: objects by key, null deletes, anything else replaces.";
        Described user_data_anywhere: "Every type of resource takes `user_data`, and other connections see it.";
        Choice user_data_pushed: "Subscribers are sent the merged value, not the patch.";
        Needed null_fields: "Fields that are null, as `sycli` sends all unused ones, are left alone.";
        Described throttles: "A throttle can be set, and cleared with null.";
        Described immutable: "An immutable field is not changed.";
    },
};

fn patch(id: &str, user_data: Value) -> Value {
    json!({"resource": {"id": id, "user_data": user_data}})
}

async fn confirmed(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    let reply = rpc
        .call(
            "UPDATE_RESOURCE",
            patch(&torrent.id, json!({"a": 1})),
            "UPDATE_RESOURCES",
        )
        .await?;
    includes(
        json!({"resources": [{"id": torrent.id, "user_data": {"a": 1}}]}),
        &reply,
    )
}

async fn confirmed_once(cx: &Context) -> Verdict {
    let (id, mut rpc) = watched(Synapse::new(cx)).await?;
    let first = rpc
        .ask("UPDATE_RESOURCE", patch(&id, json!({"a": 1})))
        .await?;
    let mut later = rpc.drain().await?;
    later.retain(|message| message["serial"] == first["serial"]);
    equal("further messages with the serial", 0, later.len())
}

async fn user_data_merged(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    let first = json!({"kept": 1, "gone": 2, "list": [1, 2], "inner": {"a": 1, "b": 2}});
    let second =
        json!({"gone": null, "list": [3], "inner": {"a": null, "c": 3}, "new": {"x": null}});
    for user_data in [first, second] {
        rpc.update(&torrent.id, json!({"user_data": user_data}))
            .await?;
    }
    let merged = json!({"kept": 1, "list": [3], "inner": {"b": 2, "c": 3}, "new": {}});
    same(merged, &rpc.get(&torrent.id).await?["user_data"])
}

async fn user_data_anywhere(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (
        synapse.tracked_torrent("a", 100).await?,
        synapse.open().await?,
    );
    for kind in ["file", "tracker"] {
        let child = resources::child(&mut rpc, kind, &torrent).await?;
        let (id, change) = (text(&child, "id")?, json!({"user_data": {"on": kind}}));
        rpc.update(id, change.clone()).await?;
        includes(change, &synapse.open().await?.get(id).await?)?;
    }
    Ok(())
}

async fn user_data_pushed(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (id, mut watcher) = watched(synapse).await?;
    let mut writer = synapse.open().await?;
    writer.update(&id, json!({"user_data": {"a": 1}})).await?;
    writer.update(&id, json!({"user_data": {"b": 2}})).await?;
    same(
        json!({"a": 1, "b": 2}),
        &watcher.pushed(json!({"user_data": {"b": 2}})).await?["user_data"],
    )
}

async fn null_fields(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    let unused = json!({"path": null, "priority": null, "strategy": null, "throttle_up": null, "throttle_down": null});
    let tags = json!({"user_data": {"tags": ["a"]}});
    rpc.update(&torrent.id, with(unused.clone(), tags.clone()))
        .await?;
    rpc.update(&torrent.id, with(unused, json!({"user_data": null})))
        .await?;
    includes(
        with(tags, json!({"priority": 3})),
        &rpc.get(&torrent.id).await?,
    )
}

async fn throttles(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    synapse.needs_commands()?;
    let (id, mut rpc) = watched(synapse).await?;
    for limit in [json!(4096), Value::Null] {
        let throttles = json!({"throttle_up": limit, "throttle_down": limit});
        synapse.change(&id, throttles.clone()).await?;
        let carried = |entry: &Value| entry.get("throttle_up").is_some() && fits(&throttles, entry);
        let pick = |message: &Message| rpc::entries(&message.json()?).any(carried).then_some(());
        rpc.socket
            .find_map(&format!("a push of {throttles}"), pick)
            .await?;
    }
    Ok(())
}

async fn immutable(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    rpc.send(
        "UPDATE_RESOURCE",
        json!({"resource": {"id": torrent.id, "size": 1}}),
    )
    .await;
    rpc.drain().await?;
    includes(json!({"size": 100}), &rpc.get(&torrent.id).await?)
}
