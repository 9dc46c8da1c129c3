use super::{adding::engine, commands::answered, *};

pub(super) const CHANGES: Requirement = Requirement {
    name: "synapse.change",
    summary: "What a command changes is confirmed, pushed to subscribers, and there when it is fetched.",
    checks: checks! {
        Described setting_confirmed: "An UPDATE_RESOURCE without `user_data` is confirmed under its serial too.";
        Described trackers_pushed: "A new tracker is pushed in its torrent's `trackers` and `tracker_urls`.";
        Described trackers_fetched: "Both fields have it when the torrent is fetched.";
        Described moved: "A torrent that was moved is fetched with its new `path`.";
        Described priority_too_high (runs Late): "A priority above 5 is not taken, and does the server no harm.";
        Choice priority_refused (runs Late): "It gets INVALID_REQUEST.";
    },
};

async fn setting_confirmed(cx: &Context) -> Verdict {
    let (torrent, mut rpc) = engine(cx).await?;
    let resource = json!({"id": torrent.id, "throttle_up": 4096});
    let answer = answered(&mut rpc, "UPDATE_RESOURCE", json!({"resource": resource})).await?;
    includes(json!({"type": "UPDATE_RESOURCES"}), &answer)
}

/// Gives a torrent its first tracker, and returns the fields that tell of it.
async fn add_tracker(synapse: Synapse<'_>, id: &str) -> Verdict<Value> {
    let request = json!({"id": id, "uri": synapse.tracker_url()});
    answered(&mut synapse.open().await?, "ADD_TRACKER", request).await?;
    Ok(json!({"trackers": 1, "tracker_urls": [synapse.cx.run.server.host_in_url()]}))
}

async fn trackers_pushed(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    synapse.needs_commands()?;
    let (id, mut rpc) = updates::watched(synapse).await?;
    let (due, mut view) = (add_tracker(synapse, &id).await?, json!({}));
    while !fits(&due, &view) {
        let push = rpc.socket.json(&format!("pushes of {due}")).await?;
        view = rpc::entries(&push).cloned().fold(view, with);
    }
    Ok(())
}

async fn trackers_fetched(cx: &Context) -> Verdict {
    let (synapse, (torrent, _)) = (Synapse::new(cx), engine(cx).await?);
    let due = add_tracker(synapse, &torrent.id).await?;
    adding::reaches(synapse, &torrent.id, due).await
}

async fn moved(cx: &Context) -> Verdict {
    let (synapse, (torrent, mut rpc)) = (Synapse::new(cx), engine(cx).await?);
    let before = rpc.get(&torrent.id).await?;
    // Always the same directory, since a server may leave it behind.
    let directory = "conformance-moved";
    let path = format!("{}/{directory}", text(&before, "path")?);
    let request = json!({"resource": {"id": torrent.id, "path": path}});
    commands::command(&mut rpc, "UPDATE_RESOURCE", request).await?;
    cx.eventually(|| async {
        let now = synapse.open().await?.get(&torrent.id).await?;
        let path = text(&now, "path")?;
        ensure(
            path.contains(directory),
            format!("a `path` in {directory}"),
            path,
        )
    })
    .await
}

async fn priority_too_high(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    let resource = json!({"id": torrent.id, "priority": 6});
    rpc.send("UPDATE_RESOURCE", json!({"resource": resource}))
        .await;
    rpc.drain().await?;
    let priority = synapse.open().await?.get(&torrent.id).await?["priority"].take();
    let is_in_range = priority.as_u64().is_some_and(|it| it <= 5);
    ensure(is_in_range, "a priority of 5 at most", priority)
}

async fn priority_refused(cx: &Context) -> Verdict {
    let synapse = Synapse::new(cx);
    let (torrent, mut rpc) = (synapse.torrent("a", 100).await?, synapse.open().await?);
    let request = json!({"resource": {"id": torrent.id, "priority": 6}});
    rpc.fails("UPDATE_RESOURCE", request, "INVALID_REQUEST")
        .await
}
