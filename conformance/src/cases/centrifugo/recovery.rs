use super::{history::with_past, *};

pub(super) const RECOVERY: Requirement = Requirement {
    name: "centrifugo.recovery",
    summary: "A client that returns with its position gets all that it missed, or is told that it cannot.",
    checks: checks! {
        Described position: "A recoverable subscription is told the top and the epoch, and is sent nothing old.";
        Described from_the_start: "A channel has an epoch before its first publication, and offset 0 recovers from there.";
        Described missed: "What was missed is in the result, oldest first, and live publications follow.";
        Needed offset_of_request: "A result with publications has the request's offset, since the SDK counts on from it.";
        Described up_to_date: "A client at the top is recovered, with no publications.";
        Described other_epoch: "Another epoch is not recovered: the client gets none of the past, the present position, and what is live.";
        Described past_the_top: "An offset past the top is not recovered.";
        Described removed: "A position whose successors were removed is not recovered.";
        Described overtaken: "A position whose next publication was pushed out is not recovered, though later ones are kept.";
        Described error_on_request: "With the flag 2, a failure is the error 112.";
        Described server_side: "A server-side subscription is recovered through the `subs` of `connect`.";
        Described cache_mode: "In cache mode only the latest publication is sent.";
        Needed joins_live_publications: "A client that returns again and again while publications flow gets each once, in order.";
    },
};

fn recoverable() -> Value {
    overriding(&[("force_recovery", true)])
}

fn from(offset: u64, epoch: &str) -> Value {
    json!({"recover": true, "offset": offset, "epoch": epoch})
}

/// A new connection, and the result of its subscription.
async fn come_back(server: &Server<'_>, position: Value) -> Verdict<(Wire, Value)> {
    let mut wire = server.connect().await?;
    let parameters = with(server.subscription(&wire.user, recoverable())?, position);
    let result = wire.result("subscribe", parameters).await?;
    Ok((wire, result))
}

async fn recovers(server: &Server<'_>, position: Value, offsets: &[u64]) -> Verdict {
    let (mut wire, result) = come_back(server, position).await?;
    has_fields(json!({"was_recovering": true, "recovered": true}), &result)?;
    has_publications(&result, offsets)?;
    server.has_only(&mut wire, &[]).await
}

async fn is_lost(server: &Server<'_>, position: Value, top: u64, epoch: &str) -> Verdict {
    let (mut wire, result) = come_back(server, position).await?;
    has_fields(
        json!({"was_recovering": true, "recovered": false, "offset": top, "epoch": epoch}),
        &result,
    )?;
    has_publications(&result, &[])?;
    server.has_only(&mut wire, &[]).await
}

async fn position(cx: &Context) -> Verdict {
    let server = Server::keeping(cx, 2)?;
    let mut witness = server.subscribed().await?;
    let top = server.emit(1..2).await?;
    witness.publication(&server.channel, 1).await?;
    let (mut wire, result) = come_back(&server, json!({})).await?;
    has_fields(
        json!({"recoverable": true, "was_recovering": false, "offset": 1, "epoch": top["epoch"]}),
        &result,
    )?;
    has_publications(&result, &[])?;
    server.has_only(&mut wire, &[]).await
}

async fn from_the_start(cx: &Context) -> Verdict {
    let server = Server::keeping(cx, 3)?;
    let (_, result) = come_back(&server, json!({})).await?;
    has_fields(json!({"offset": 0}), &result)?;
    server.emit(1..3).await?;
    recovers(&server, from(0, text(&result, "epoch")?), &[1, 2]).await
}

async fn missed(cx: &Context) -> Verdict {
    let (server, epoch) = with_past(cx).await?;
    recovers(&server, from(1, &epoch), &[2, 3, 4]).await
}

async fn offset_of_request(cx: &Context) -> Verdict {
    let (server, epoch) = with_past(cx).await?;
    let (_, result) = come_back(&server, from(2, &epoch)).await?;
    has_fields(
        json!({"recovered": true, "offset": 2, "epoch": epoch}),
        &result,
    )
}

async fn up_to_date(cx: &Context) -> Verdict {
    let (server, epoch) = with_past(cx).await?;
    recovers(&server, from(4, &epoch), &[]).await
}

async fn other_epoch(cx: &Context) -> Verdict {
    let (server, epoch) = with_past(cx).await?;
    is_lost(&server, from(2, &cx.tag), 4, &epoch).await
}

async fn past_the_top(cx: &Context) -> Verdict {
    let (server, epoch) = with_past(cx).await?;
    is_lost(&server, from(9, &epoch), 4, &epoch).await
}

async fn removed(cx: &Context) -> Verdict {
    let (server, epoch) = with_past(cx).await?;
    server
        .api("history_remove", server.about(json!({})))
        .await?;
    is_lost(&server, from(2, &epoch), 4, &epoch).await
}

async fn overtaken(cx: &Context) -> Verdict {
    let is_short = |it: &Namespace| (1..=300).contains(&it.history_size) && !it.is_cache();
    let namespace = namespace(cx, "with a history of 1 to 300", is_short)?;
    let (server, top) = (
        Server::in_namespace(cx, &namespace),
        namespace.history_size + 2,
    );
    let result = server.emit(1..top + 1).await?;
    let epoch = text(&result, "epoch")?;
    is_lost(&server, from(1, epoch), top, epoch).await
}

async fn error_on_request(cx: &Context) -> Verdict {
    let (server, _) = with_past(cx).await?;
    let mut wire = server.connect().await?;
    let position = with(from(2, &cx.tag), json!({"flag": 2}));
    let parameters = with(server.subscription(&wire.user, recoverable())?, position);
    wire.fails("subscribe", parameters, error::UNRECOVERABLE)
        .await
}

async fn server_side(cx: &Context) -> Verdict {
    let (server, epoch) = with_past(cx).await?;
    let token = server.token(
        &server.user("ann"),
        json!({"subs": {&server.channel: recoverable()}}),
    )?;
    let mut wire = server.open().await?;
    let parameters = json!({"token": token, "subs": {&server.channel: from(2, &epoch)}});
    wire.connected = wire.result("connect", parameters).await?;
    let result = object(&wire.connected["subs"], &server.channel)?;
    has_fields(json!({"recovered": true}), &result)?;
    has_publications(&result, &[3, 4])?;
    server.has_only(&mut wire, &[]).await
}

async fn cache_mode(cx: &Context) -> Verdict {
    let server = Server::within(cx, "in cache mode", |it| {
        it.history_size > 0 && it.is_cache()
    })?;
    let top = server.emit(1..5).await?;
    recovers(&server, from(1, text(&top, "epoch")?), &[4]).await
}

async fn joins_live_publications(cx: &Context) -> Verdict {
    const TOP: u64 = 40;
    let server = Server::keeping(cx, TOP)?;
    let first = server.emit(1..2).await?;
    let epoch = text(&first, "epoch")?;
    let flow = async {
        for number in 2..=TOP {
            server.publish(number, json!({})).await?;
        }
        Ok(())
    };
    let reading = async {
        let mut seen = 1;
        while seen < TOP {
            let (mut wire, result) = come_back(&server, from(seen, epoch)).await?;
            has_fields(json!({"recovered": true}), &result)?;
            let early = wire.early_pushes.iter().find(|it| it["pub"].is_object());
            equal("a publication before the result", None, early)?;
            let replayed = seen + result["publications"].as_array().map_or(0, Vec::len) as u64;
            has_publications(&result, &Vec::from_iter(seen + 1..=replayed))?;
            seen = (replayed + 2).min(TOP);
            for number in replayed + 1..=seen {
                wire.publication(&server.channel, number).await?;
            }
        }
        Ok(())
    };
    tokio::try_join!(flow, reading).map(drop)
}
