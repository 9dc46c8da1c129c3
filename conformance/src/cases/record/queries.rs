use super::*;

pub(super) const GET: Requirement = Requirement {
    name: "record.get",
    summary: "Get fetches records by ID or address, and ends with Query Closed.",
    checks: checks! {
        Described by_id: "An ID brings its record, and no other.";
        Described by_address: "An address brings its record.";
        Described mixed: "IDs and addresses may be mixed, and unknown ones are passed over.";
        Choice each_once: "A record named twice comes once, and the newest comes first.";
        Choice closing_code: "A finished Get or Query closes with 0x01, even a Get of nothing.";
    },
};

async fn by_id(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [a, b] = &relay.records();
    relay.holding(&[a, b]).await?.gets(&[a.id()], &[a]).await
}

async fn by_address(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [a, b] = &relay.records();
    relay
        .holding(&[a, b])
        .await?
        .gets(&[b.address()], &[b])
        .await
}

async fn mixed(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [a, b, absent] = relay.records();
    let request = message::get(Q, &[absent.id(), a.id(), absent.address(), b.address()]);
    let mut records = relay.holding(&[&a, &b]).await?.ask(request).await?;
    records.sort_by(|x, y| x.id().cmp(y.id()));
    equal("the records", vec![a, b], records)
}

async fn each_once(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [a, b] = &relay.records();
    relay
        .holding(&[a, b])
        .await?
        .gets(&[a.id(), a.address(), b.id(), a.id()], &[b, a])
        .await
}

async fn closing_code(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let mut peer = relay.open().await?;
    for request in [message::get(Q, &[]), message::query(Q, 0, &relay.mine())] {
        peer.send(request).await;
        peer.expect(Reply::QueryClosed {
            query: Q,
            code: code::OK,
        })
        .await?;
    }
    Ok(())
}

pub(super) const QUERY: Requirement = Requirement {
    name: "record.query",
    summary: "Query gives the stored records that match, newest first, and then closes.",
    checks: checks! {
        Described newest_first: "Results are ordered by timestamp, not by arrival; a LIMIT of 0 means all.";
        Described limit: "LIMIT keeps the newest, and is read as four little-endian bytes.";
        Described no_match: "With no match there is only Query Closed.";
        Described not_live: "A closed query brings no later record.";
        Described invalid_filter: "A truncated filter, or one with an entry twice, gets REJECTED_INVALID.";
        Choice equal_times: "Records of the same time are in descending order of ID.";
    },
};

async fn newest_first(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    // Times that sort otherwise if their bytes are taken in the wrong order.
    let [a, b, c, d] = &[0, 255, 256, 40_000].map(|offset| relay.draft(offset).sign());
    relay
        .holding(&[b, d, a, c])
        .await?
        .finds(&relay.mine(), &[d, c, b, a])
        .await
}

async fn limit(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [a, b, c] = &relay.records();
    let mut peer = relay.holding(&[c, a, b]).await?;
    for (limit, expected) in [(2, vec![c, b]), (1 << 24, vec![c, b, a])] {
        let records = peer.ask(message::query(Q, limit, &relay.mine())).await?;
        equal("the records", expected, records.iter().collect())?;
    }
    Ok(())
}

async fn no_match(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let stranger = Draft::new(&wire::new_key(), relay.epoch).sign();
    relay
        .holding(&[&stranger])
        .await?
        .finds(&relay.mine(), &[])
        .await
}

async fn not_live(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let ([record], mut peer) = (relay.records(), relay.open().await?);
    peer.finds(&relay.mine(), &[]).await?;
    relay.holding(&[&record]).await?;
    peer.is_quiet().await
}

async fn invalid_filter(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let mut peer = relay.open().await?;
    for filter in [relay.mine()[..24].to_vec(), relay.mine().repeat(2)] {
        peer.send(message::query(Q, 0, &filter)).await;
        peer.expect(Reply::QueryClosed {
            query: Q,
            code: code::INVALID,
        })
        .await?;
    }
    Ok(())
}

async fn equal_times(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let records = [0; 5].map(|offset| relay.draft(offset).sign());
    let mut records = records.each_ref();
    let mut peer = relay.holding(&records).await?;
    records.sort_by(|a, b| b.id().cmp(a.id()));
    peer.finds(&relay.mine(), &records).await
}
