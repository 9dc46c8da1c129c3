use super::*;

pub(super) const SUBSCRIBE: Requirement = Requirement {
    name: "record.subscribe",
    summary: "Subscribe gives the stored records, then Locally Complete, then records as they arrive.",
    checks: checks! {
        Described stored_then_live: "Stored records come newest first, and later ones after Locally Complete.";
        Described live_filtered: "Only later records that match are sent.";
        Described per_query: "A record is sent once for each subscription that it matches.";
        Described per_connection: "Two connections may use the same query ID for different filters.";
        Described refused: "A subscription with an invalid filter gets Query Closed instead.";
        Described ephemeral: "An ephemeral record reaches subscribers, and is not stored.";
        Choice limit_on_stored: "LIMIT caps the stored records, not the later ones.";
        Choice own_submission: "A submitter's own subscription gets the record too.";
        Choice no_duplicates: "A record that is submitted again is not sent again.";
        Choice id_reused: "A Subscribe with an open query ID silently replaces that subscription.";
        Choice seamless: "Records submitted while a subscription starts come once each, stored or live.";
    },
};

async fn subscriber(relay: &Relay<'_>) -> Verdict<Peer> {
    let mut peer = relay.open().await?;
    peer.subscribe(Q, 0, &relay.mine(), &[]).await?;
    Ok(peer)
}

async fn stored_then_live(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [a, b, c] = &relay.records();
    let (mut writer, mut reader) = (relay.holding(&[b, c]).await?, relay.open().await?);
    reader.subscribe(Q, 0, &relay.mine(), &[c, b]).await?;
    writer.store(&[a]).await?;
    reader.expect_record(Q, a).await
}

async fn live_filtered(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [too_old, wanted] = &relay.records();
    let stranger = &Draft::new(&wire::new_key(), relay.epoch + 1).sign();
    let mut reader = relay.open().await?;
    let filter = [relay.mine(), filter::bound(filter::SINCE, relay.epoch + 1)].concat();
    reader.subscribe(Q, 0, &filter, &[]).await?;
    relay.holding(&[too_old, stranger, wanted]).await?;
    reader.expect_record(Q, wanted).await
}

async fn per_query(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let ([record], mut reader) = (relay.records(), subscriber(&relay).await?);
    reader.subscribe(Q + 1, 0, &relay.mine(), &[]).await?;
    relay.holding(&[&record]).await?;
    let replies = [
        reader.reply("a Record").await?,
        reader.reply("a second Record").await?,
    ];
    let has = |query| {
        replies.contains(&Reply::Record {
            query,
            record: record.clone(),
        })
    };
    ensure(
        has(Q) && has(Q + 1),
        "the record under both query IDs",
        format!("{replies:x?}"),
    )?;
    reader.is_quiet().await
}

async fn per_connection(cx: &Context) -> Verdict {
    let (one, two) = (Relay::new(cx), Relay::new(cx));
    let (mut first, mut second) = (subscriber(&one).await?, subscriber(&two).await?);
    let ([a], [b]) = (&one.records(), &two.records());
    one.holding(&[a, b]).await?;
    first.expect_record(Q, a).await?;
    second.expect_record(Q, b).await
}

async fn refused(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let mut peer = relay.open().await?;
    peer.send(message::subscribe(Q, 0, &relay.mine()[..24]))
        .await;
    peer.expect(Reply::QueryClosed {
        query: Q,
        code: code::INVALID,
    })
    .await
}

async fn ephemeral(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let record = &Draft {
        flags: flag::EPHEMERAL,
        ..relay.draft(0)
    }
    .sign();
    let mut reader = subscriber(&relay).await?;
    let mut writer = relay.holding(&[record]).await?;
    reader.expect_record(Q, record).await?;
    writer.gets(&[record.id()], &[]).await
}

async fn limit_on_stored(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [a, b, c, d] = &relay.records();
    let (mut writer, mut reader) = (relay.holding(&[a, b]).await?, relay.open().await?);
    reader.subscribe(Q, 1, &relay.mine(), &[b]).await?;
    writer.store(&[c, d]).await?;
    reader.expect_record(Q, c).await?;
    reader.expect_record(Q, d).await
}

async fn own_submission(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let ([record], mut peer) = (relay.records(), subscriber(&relay).await?);
    peer.send(message::submission(&record)).await;
    let live = Reply::Record { query: Q, record };
    peer.0
        .pluck("the record", |it| reply(it, "").is_ok_and(|it| it == live))
        .await
}

async fn no_duplicates(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let ([a, b], mut reader) = (&relay.records(), subscriber(&relay).await?);
    let mut writer = relay.holding(&[a]).await?;
    writer.submit(a, code::DUPLICATE).await?;
    writer.store(&[b]).await?;
    reader.expect_record(Q, a).await?;
    reader.expect_record(Q, b).await
}

async fn id_reused(cx: &Context) -> Verdict {
    let (old, new) = (Relay::new(cx), Relay::new(cx));
    let mut reader = subscriber(&old).await?;
    reader.subscribe(Q, 0, &new.mine(), &[]).await?;
    let ([a], [b]) = (&old.records(), &new.records());
    old.holding(&[a, b]).await?;
    reader.expect_record(Q, b).await
}

async fn seamless(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let records = relay.records::<40>();
    let (mut writer, mut reader) = (relay.open().await?, relay.open().await?);
    let frames = records
        .each_ref()
        .map(|it| Frame::new(opcode::BINARY, message::submission(it)));
    writer.0.send_together(&frames[..20]).await;
    writer.reply("a Submission Result").await?;
    writer.0.send_together(&frames[20..]).await;
    reader.send(message::subscribe(Q, 0, &relay.mine())).await;

    let (mut seen, end) = reader.results(Q).await?;
    equal(
        "the end of the stored results",
        Reply::LocallyComplete { query: Q },
        end,
    )?;
    while seen.len() < records.len() {
        match reader.reply("a Record").await? {
            Reply::Record { query: Q, record } => seen.push(record),
            other => return Err(failure("a Record", format!("{other:x?}"))),
        }
    }
    seen.sort_by(|a, b| a.id().cmp(b.id()));
    equal("the records", &records[..], &seen)?;
    reader.is_quiet().await
}

pub(super) const UNSUBSCRIBE: Requirement = Requirement {
    name: "record.unsubscribe",
    summary: "Unsubscribe closes one subscription.",
    checks: checks! {
        Described confirmed: "It is answered by Query Closed with ON_REQUEST.";
        Described only_that_one: "That subscription gets no more records, and the others go on.";
        Choice unknown_id: "An unknown query ID gets the same answer.";
    },
};

async fn leave(peer: &mut Peer) -> Verdict {
    peer.send(message::unsubscribe(Q)).await;
    peer.expect(Reply::QueryClosed {
        query: Q,
        code: code::OK,
    })
    .await
}

async fn confirmed(cx: &Context) -> Verdict {
    leave(&mut subscriber(&Relay::new(cx)).await?).await
}

async fn only_that_one(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let ([a, b], mut reader) = (&relay.records(), subscriber(&relay).await?);
    reader.subscribe(Q + 1, 0, &relay.mine(), &[]).await?;
    leave(&mut reader).await?;
    relay.holding(&[a, b]).await?;
    reader.expect_record(Q + 1, a).await?;
    reader.expect_record(Q + 1, b).await
}

async fn unknown_id(cx: &Context) -> Verdict {
    leave(&mut Relay::new(cx).open().await?).await
}
