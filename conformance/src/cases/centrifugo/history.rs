use super::*;

pub(super) const HISTORY: Requirement = Requirement {
    name: "centrifugo.history",
    summary: "A channel with history numbers its publications within an epoch, and keeps the latest.",
    checks: checks! {
        Described offsets: "Offsets count from 1 in each channel, and the publisher and the subscribers see the same.";
        Described position_only: "With no limit, the result has the top and the epoch, and no publications.";
        Described limit: "A limit takes the oldest, and -1 takes all.";
        Described reverse: "`reverse` starts from the newest.";
        Described since: "`since` leaves out the publication that it names, in either direction.";
        Described other_epoch: "A `since` of another epoch gets the error 112.";
        Described size: "Only the latest `history_size` publications are kept.";
        Described removed: "`history_remove` drops the publications, and keeps the top and the epoch.";
        Described skipped: "A publication with `skip_history` is delivered, but has no offset and is not kept.";
        Described not_kept: "Where the namespace has no history, the call gets the error 108.";
        Described client_denied: "A subscription token gives no right to history: the error is 103.";
        Described by_client: "Where the namespace allows it, a subscriber reads history itself.";
    },
};

/// A channel that has had four publications, and its epoch.
pub(super) async fn with_past(cx: &Context) -> Verdict<(Server<'_>, String)> {
    let server = Server::keeping(cx, 5)?;
    let epoch = text(&server.emit(1..5).await?, "epoch")?.to_owned();
    Ok((server, epoch))
}

async fn reads(server: &Server<'_>, query: Value, offsets: &[u64]) -> Verdict<Value> {
    let result = server.api("history", server.about(query)).await?;
    has_publications(&result, offsets).map(|()| result)
}

async fn offsets(cx: &Context) -> Verdict {
    let server = Server::keeping(cx, 1)?;
    let mut wire = server.subscribed().await?;
    let epoch = server.publish(1, json!({})).await?["epoch"].take();
    has_fields(
        json!({"offset": 1}),
        &server.sibling().publish(1, json!({})).await?,
    )?;
    has_fields(
        json!({"offset": 2, "epoch": epoch}),
        &server.publish(2, json!({})).await?,
    )?;
    for offset in 1..3 {
        has_fields(
            json!({"offset": offset}),
            &wire.publication(&server.channel, offset).await?,
        )?;
    }
    Ok(())
}

async fn position_only(cx: &Context) -> Verdict {
    let (server, epoch) = with_past(cx).await?;
    has_fields(
        json!({"offset": 4, "epoch": epoch}),
        &reads(&server, json!({}), &[]).await?,
    )
}

async fn limit(cx: &Context) -> Verdict {
    let (server, _) = with_past(cx).await?;
    reads(&server, json!({"limit": 2}), &[1, 2]).await?;
    reads(&server, json!({"limit": -1}), &[1, 2, 3, 4])
        .await
        .map(drop)
}

async fn reverse(cx: &Context) -> Verdict {
    let (server, _) = with_past(cx).await?;
    reads(&server, json!({"limit": 3, "reverse": true}), &[4, 3, 2])
        .await
        .map(drop)
}

async fn since(cx: &Context) -> Verdict {
    let (server, epoch) = with_past(cx).await?;
    let query = json!({"limit": 10, "since": {"offset": 3, "epoch": epoch}});
    reads(&server, query.clone(), &[4]).await?;
    reads(&server, with(query, json!({"reverse": true})), &[2, 1])
        .await
        .map(drop)
}

async fn other_epoch(cx: &Context) -> Verdict {
    let (server, _) = with_past(cx).await?;
    let query = server.about(json!({"limit": 10, "since": {"offset": 1, "epoch": cx.tag}}));
    is_error(error::UNRECOVERABLE, &server.call("history", query).await?)
}

async fn size(cx: &Context) -> Verdict {
    let namespace = namespace(cx, "with a history of 1 to 300", |it| {
        (1..=300).contains(&it.history_size)
    })?;
    let (server, end) = (
        Server::in_namespace(cx, &namespace),
        namespace.history_size + 3,
    );
    server.emit(1..end).await?;
    reads(&server, json!({"limit": -1}), &Vec::from_iter(3..end))
        .await
        .map(drop)
}

async fn removed(cx: &Context) -> Verdict {
    let (server, epoch) = with_past(cx).await?;
    server
        .api("history_remove", server.about(json!({})))
        .await?;
    let result = reads(&server, json!({"limit": -1}), &[]).await?;
    has_fields(json!({"offset": 4, "epoch": epoch}), &result)
}

async fn skipped(cx: &Context) -> Verdict {
    let server = Server::keeping(cx, 2)?;
    let mut wire = server.subscribed().await?;
    server.publish(LAST, json!({"skip_history": true})).await?;
    has_fields(
        json!({"offset": 0}),
        &wire.publication(&server.channel, LAST).await?,
    )?;
    server.emit(1..2).await?;
    reads(&server, json!({"limit": -1}), &[1]).await.map(drop)
}

async fn not_kept(cx: &Context) -> Verdict {
    let server = Server::within(cx, "without history", |it| it.history_size == 0)?;
    is_error(
        error::NOT_AVAILABLE,
        &server.call("history", server.about(json!({}))).await?,
    )?;
    server
        .subscribed()
        .await?
        .fails("history", server.about(json!({})), error::NOT_AVAILABLE)
        .await
}

async fn client_denied(cx: &Context) -> Verdict {
    let server = Server::within(cx, "with a history that clients may not read", |it| {
        it.history_size > 0 && !it.grants("history")
    })?;
    server
        .subscribed()
        .await?
        .fails("history", server.about(json!({})), error::PERMISSION_DENIED)
        .await
}

async fn by_client(cx: &Context) -> Verdict {
    let server = Server::within(cx, "with a history that clients may read", |it| {
        it.history_size >= 2 && it.grants("history")
    })?;
    let mut wire = server.subscribed().await?;
    let top = server.emit(1..3).await?;
    let result = wire
        .result("history", server.about(json!({"limit": 10})))
        .await?;
    has_publications(&result, &[1, 2])?;
    has_fields(json!({"offset": 2, "epoch": top["epoch"]}), &result)
}
