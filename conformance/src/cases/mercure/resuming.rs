use super::*;

pub(super) const RESUME: Requirement = Requirement {
    name: "mercure.resume",
    summary: "A subscriber that names the last event it got is sent what it missed, and then what is live.",
    checks: checks! {
        Described by_header: "`Last-Event-ID` replays what came after that update, in order, and not the update itself.";
        Described by_query: "The parameter `lastEventID` replays what came after that update.";
        Described header_first: "The header wins over the parameter.";
        Described no_cursor: "With no cursor, nothing is replayed.";
        Described up_to_date: "After the latest update, nothing is replayed.";
        Described earliest: "`earliest` replays all that is kept.";
        Needed own_id: "A publisher's own id is a cursor too.";
        Needed cursor_of_other_topic: "A cursor may name an update of any topic.";
        Described selectors_apply: "Only the updates that the subscription selects are replayed.";
        Described present_token_applies: "Private updates are replayed as far as the present token allows.";
        Described fields_kept: "A replayed update has its id, type and data.";
        Described cursor_confirmed: "The response's `Last-Event-ID` is the cursor when nothing was lost.";
        Described loss_reported: "For an unknown cursor the response's `Last-Event-ID` is something else, and the stream goes live.";
        Choice gap_event: "An unknown cursor gets `Last-Event-ID: earliest`, an `isogloss-gap` event, and no replay.";
        Choice discarded_cursor: "A cursor that history has passed is treated as unknown.";
        Choice cursor_before_first_event: "A new stream gives a bare id, from which a client can resume.";
        Needed joins_live_updates: "A client that reconnects again and again while updates flow gets each once, in order.";
    },
};

/// A hub that keeps at least this many updates.
fn keeping(cx: &Context, count: u64) -> Verdict<Hub<'_>> {
    match cx.mercure().history_size {
        Some(size) if size < count => Err(skip(format!("`mercure.history_size` is below {count}"))),
        _ => Ok(Hub::new(cx)),
    }
}

/// The ids of four numbered updates, which have reached the node under test.
async fn with_past(cx: &Context) -> Verdict<(Hub<'_>, Vec<String>)> {
    let hub = keeping(cx, 10)?;
    let mut witness = hub.subscribed().await?;
    let ids = hub.emit(0..4).await?;
    receive(&mut witness, 0..4).await?;
    Ok((hub, ids))
}

async fn resume(hub: &Hub<'_>, cursor: &str) -> Verdict<EventStream> {
    let request = hub.get_usual().header(LAST_EVENT_ID, cursor);
    hub.open(request.bearer(&hub.reader(&[])?)).await
}

async fn replays(hub: &Hub<'_>, cursor: &str, data: &[&str]) -> Verdict {
    hub.has_only(&mut resume(hub, cursor).await?, data).await
}

fn from_query(hub: &Hub<'_>, cursor: &str) -> Verdict<Request> {
    let request = hub.get(&[("topic", &hub.topic), ("lastEventID", cursor)]);
    Ok(request.bearer(&hub.reader(&[])?))
}

async fn by_header(cx: &Context) -> Verdict {
    let (hub, ids) = with_past(cx).await?;
    replays(&hub, &ids[0], &["1", "2", "3"]).await
}

async fn by_query(cx: &Context) -> Verdict {
    let (hub, ids) = with_past(cx).await?;
    let mut stream = hub.open(from_query(&hub, &ids[1])?).await?;
    hub.has_only(&mut stream, &["2", "3"]).await
}

async fn header_first(cx: &Context) -> Verdict {
    let (hub, ids) = with_past(cx).await?;
    let request = from_query(&hub, &ids[0])?.header(LAST_EVENT_ID, &ids[2]);
    hub.has_only(&mut hub.open(request).await?, &["3"]).await
}

async fn no_cursor(cx: &Context) -> Verdict {
    let (hub, _) = with_past(cx).await?;
    hub.has_only(&mut hub.subscribed().await?, &[]).await
}

async fn up_to_date(cx: &Context) -> Verdict {
    let (hub, ids) = with_past(cx).await?;
    replays(&hub, &ids[3], &[]).await
}

async fn earliest(cx: &Context) -> Verdict {
    let (hub, _) = with_past(cx).await?;
    replays(&hub, "earliest", &["0", "1", "2", "3"]).await
}

async fn own_id(cx: &Context) -> Verdict {
    let (hub, _) = with_past(cx).await?;
    let id = format!("urn:example:{}", cx.tag);
    hub.publish_usual(&[("id", &id)]).await?;
    hub.emit(4..6).await?;
    replays(&hub, &id, &["4", "5"]).await
}

async fn cursor_of_other_topic(cx: &Context) -> Verdict {
    let (hub, _) = with_past(cx).await?;
    let id = hub.publish(&[("topic", &hub.topic("/other"))]).await?;
    hub.emit(4..6).await?;
    replays(&hub, &id, &["4", "5"]).await
}

async fn selectors_apply(cx: &Context) -> Verdict {
    let (hub, ids) = with_past(cx).await?;
    let other = hub.topic("/other");
    hub.publish(&[("topic", &other), ("data", "other")]).await?;
    hub.publish(&[("topic", &other), ("topic", &hub.topic), ("data", "both")])
        .await?;
    replays(&hub, &ids[2], &["3", "both"]).await
}

async fn present_token_applies(cx: &Context) -> Verdict {
    let (hub, ids) = with_past(cx).await?;
    hub.publish_usual(&[("data", "private"), ("private", "on")])
        .await?;
    replays(&hub, &ids[2], &["3"]).await?;
    let request = hub.get_usual().header(LAST_EVENT_ID, &ids[3]);
    let mut stream = hub
        .open(request.bearer(&hub.reader(&[&hub.topic])?))
        .await?;
    expect(&mut stream, "private").await.map(drop)
}

async fn fields_kept(cx: &Context) -> Verdict {
    let (hub, ids) = with_past(cx).await?;
    let id = hub
        .publish_usual(&[("data", "a\nb"), ("type", "sold")])
        .await?;
    let event = expect(&mut resume(&hub, &ids[3]).await?, "a\nb").await?;
    equal(
        "the id and type",
        (Some(id), Some("sold")),
        (event.id, event.kind.as_deref()),
    )
}

async fn cursor_confirmed(cx: &Context) -> Verdict {
    let (hub, ids) = with_past(cx).await?;
    resume(&hub, &ids[1])
        .await?
        .response
        .expect_header(LAST_EVENT_ID, &ids[1])
}

async fn loss_reported(cx: &Context) -> Verdict {
    let (hub, _) = with_past(cx).await?;
    let unknown = format!("urn:example:{}", cx.tag);
    let mut stream = resume(&hub, &unknown).await?;
    let is_other = stream
        .response
        .header(LAST_EVENT_ID)
        .is_some_and(|id| id != unknown);
    ensure(
        is_other,
        "a `Last-Event-ID` other than the cursor",
        &stream.response,
    )?;
    hub.publish_usual(&[("data", LAST)]).await?;
    find(&mut stream, LAST).await
}

async fn reports_gap(hub: &Hub<'_>, cursor: &str) -> Verdict {
    let mut stream = resume(hub, cursor).await?;
    stream.response.expect_header(LAST_EVENT_ID, "earliest")?;
    hub.publish_usual(&[("data", LAST)]).await?;
    let gap = expect(&mut stream, cursor).await?;
    equal(
        "the event's type",
        Some("isogloss-gap"),
        gap.kind.as_deref(),
    )?;
    expect(&mut stream, LAST).await.map(drop)
}

async fn gap_event(cx: &Context) -> Verdict {
    let (hub, _) = with_past(cx).await?;
    reports_gap(&hub, &format!("urn:example:{}", cx.tag)).await
}

async fn discarded_cursor(cx: &Context) -> Verdict {
    let size = cx.mercure().history_size.filter(|size| *size <= 200);
    let size = need(size, "`mercure.history_size` of 200 or less")?;
    let hub = Hub::new(cx);
    let mut witness = hub.subscribed().await?;
    let ids = hub.emit(0..size + 2).await?;
    receive(&mut witness, 0..size + 2).await?;
    reports_gap(&hub, &ids[0]).await
}

async fn cursor_before_first_event(cx: &Context) -> Verdict {
    let (hub, _) = with_past(cx).await?;
    let cursor = hub.subscribed().await?.bare_id().await?;
    hub.emit(4..6).await?;
    replays(&hub, &cursor, &["4", "5"]).await
}

async fn joins_live_updates(cx: &Context) -> Verdict {
    const COUNT: u64 = 40;
    let hub = keeping(cx, COUNT + 1)?;
    let mut stream = hub.subscribed().await?;
    let reading = async {
        for number in 0..COUNT {
            let event = expect(&mut stream, &number.to_string()).await?;
            if number % 5 == 2 {
                let id = event.id.as_ref().ok_or_else(|| failure("an id", &event))?;
                stream = resume(&hub, id).await?;
            }
        }
        Ok(())
    };
    tokio::try_join!(hub.emit(0..COUNT), reading)?;
    hub.has_only(&mut stream, &[]).await
}
