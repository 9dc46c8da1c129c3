use super::*;

pub(super) const FILTERS: Requirement = Requirement {
    name: "record.filter",
    summary: "A record matches if it passes every entry of the filter.",
    checks: checks! {
        Described authors: "Author Keys passes the records of any listed author.";
        Described signers: "Signing Keys tests the key that signed, not the author.";
        Described exclude: "Exclude drops records by the start of their ID or address.";
        Described timestamps: "Timestamps passes exactly the listed times.";
        Described since_and_until: "Since includes its time, and Until does not.";
        Described received: "The three Received entries test the time of arrival, not the record's own.";
        Described kinds: "Kinds passes any listed kind.";
        Described tag_values: "Tag Values passes a record that has all the values of any one term, in tags of that type.";
        Choice unpadded: "An entry that ends off an 8-byte boundary need not be padded.";
        Choice empty_list: "An empty list matches nothing, and an empty Exclude drops nothing.";
        Choice empty_filter: "An empty filter matches everything, or is REJECTED_TOO_OPEN.";
        Choice unknown_entry: "An unknown entry gets REJECTED_INVALID.";
    },
};

/// Expects these of the case's records to pass the entries.
async fn passes(
    relay: &Relay<'_>,
    peer: &mut Peer,
    entries: &[Vec<u8>],
    expected: &[&Record],
) -> Verdict {
    peer.finds(&[relay.mine(), entries.concat()].concat(), expected)
        .await
}

async fn authors(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let drafts = [0, 1, 2].map(|offset| Draft::new(&wire::new_key(), relay.epoch + offset));
    let [a, b, c] = &drafts.each_ref().map(Draft::sign);
    let entry = filter::listing(filter::AUTHORS, &[&drafts[0].author, &drafts[2].author]);
    relay
        .holding(&[a, b, c])
        .await?
        .finds(&entry, &[c, a])
        .await
}

async fn signers(cx: &Context) -> Verdict {
    let (relay, subkey) = (Relay::new(cx), wire::new_key());
    let own = relay.draft(0).sign();
    let delegated = Draft {
        signer: subkey.clone(),
        ..relay.draft(1)
    }
    .sign();
    let mut peer = relay.holding(&[&own, &delegated]).await?;
    peer.finds(
        &filter::listing(filter::SIGNERS, &[&wire::public(&subkey)]),
        &[&delegated],
    )
    .await?;
    peer.finds(
        &filter::listing(filter::SIGNERS, &[&wire::public(&relay.key)]),
        &[&own],
    )
    .await
}

async fn exclude(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [a, b, c] = &relay.records();
    let entry = filter::listing(filter::EXCLUDE, &[&a.id()[..32], &c.address()[..32]]);
    passes(
        &relay,
        &mut relay.holding(&[a, b, c]).await?,
        &[entry],
        &[b],
    )
    .await
}

async fn timestamps(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [a, b, c] = &relay.records();
    let entry = filter::listing(
        filter::TIMES,
        &[&filter::time(relay.epoch), &filter::time(relay.epoch + 2)],
    );
    passes(
        &relay,
        &mut relay.holding(&[a, b, c]).await?,
        &[entry],
        &[c, a],
    )
    .await
}

async fn since_and_until(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [a, b, c, d] = &relay.records();
    let entries = [
        filter::bound(filter::SINCE, relay.epoch + 1),
        filter::bound(filter::UNTIL, relay.epoch + 3),
    ];
    passes(
        &relay,
        &mut relay.holding(&[a, b, c, d]).await?,
        &entries,
        &[c, b],
    )
    .await
}

async fn received(cx: &Context) -> Verdict {
    const HOUR: u64 = 3_600_000;
    let relay = Relay::new(cx);
    let (written, earlier, later) = (
        relay.epoch - 2 * HOUR,
        relay.epoch - HOUR,
        relay.epoch + HOUR,
    );
    let record = &Draft::new(&relay.key, written).sign();
    let mut peer = relay.holding(&[record]).await?;
    let since = |time| filter::bound(filter::RECEIVED_SINCE, time);
    let until = |time| filter::bound(filter::RECEIVED_UNTIL, time);
    passes(
        &relay,
        &mut peer,
        &[since(earlier), until(later)],
        &[record],
    )
    .await?;
    let at = filter::listing(filter::RECEIVED_ATS, &[&filter::time(written)]);
    for entry in [since(later), until(earlier), at] {
        passes(&relay, &mut peer, &[entry], &[]).await?;
    }
    Ok(())
}

fn of_kinds(kinds: [u32; 2]) -> Vec<u8> {
    filter::listing(
        filter::KINDS,
        &[&kinds[0].to_le_bytes(), &kinds[1].to_le_bytes()],
    )
}

async fn kinds(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [a, b, c] = &[3, 4, 5].map(|kind| {
        Draft {
            kind,
            ..relay.draft(kind.into())
        }
        .sign()
    });
    passes(
        &relay,
        &mut relay.holding(&[a, b, c]).await?,
        &[of_kinds([3, 5])],
        &[c, a],
    )
    .await
}

async fn tag_values(cx: &Context) -> Verdict {
    const COLOUR: u16 = 0x7001;
    let relay = Relay::new(cx);
    let red = &relay.draft(0).tagged(COLOUR, b"red").sign();
    let both = &relay
        .draft(1)
        .tagged(COLOUR, b"red")
        .tagged(COLOUR, b"blue")
        .sign();
    let blue = &relay
        .draft(2)
        .tagged(COLOUR, b"blue")
        .tagged(COLOUR + 1, b"red")
        .sign();
    let longer = &relay.draft(3).tagged(COLOUR, b"reddish").sign();
    let mut peer = relay.holding(&[red, both, blue, longer]).await?;
    let entry = |terms: &[&[u8]]| [filter::tags(COLOUR, &[b"red", b"blue"], terms)];
    passes(&relay, &mut peer, &entry(&[&[0], &[1]]), &[blue, both, red]).await?;
    passes(&relay, &mut peer, &entry(&[&[0, 1]]), &[both]).await
}

async fn unpadded(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [record] = &relay.records();
    let mut peer = relay.holding(&[record]).await?;
    let entry = filter::listing(filter::KINDS, &[&3_u32.to_le_bytes()]);
    for length in [12, 16] {
        peer.finds(&[&entry[..length], &relay.mine()].concat(), &[record])
            .await?;
    }
    Ok(())
}

async fn empty_list(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [record] = &relay.records();
    let mut peer = relay.holding(&[record]).await?;
    passes(
        &relay,
        &mut peer,
        &[filter::listing(filter::KINDS, &[])],
        &[],
    )
    .await?;
    passes(
        &relay,
        &mut peer,
        &[filter::listing(filter::EXCLUDE, &[])],
        &[record],
    )
    .await
}

async fn empty_filter(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [record] = &relay.records();
    let mut peer = relay.holding(&[record]).await?;
    peer.send(message::query(Q, 1, &[])).await;
    match peer.results(Q).await? {
        (records, Reply::QueryClosed { code: code::OK, .. }) => {
            equal("how many records", 1, records.len())
        }
        (_, end) => equal(
            "the end",
            Reply::QueryClosed {
                query: Q,
                code: code::TOO_OPEN,
            },
            end,
        ),
    }
}

async fn unknown_entry(cx: &Context) -> Verdict {
    let mut peer = Relay::new(cx).open().await?;
    peer.send(message::query(Q, 0, &filter::listing(0x7f, &[])))
        .await;
    peer.expect(Reply::QueryClosed {
        query: Q,
        code: code::INVALID,
    })
    .await
}
