use super::*;

pub(super) const SUBMISSION: Requirement = Requirement {
    name: "record.submission",
    summary: "A Submission gets a Submission Result, with a code and the first 32 bytes of the ID.",
    checks: checks! {
        Described accepted: "A valid record gets OK, and another connection can then fetch it unchanged.";
        Described duplicate: "The same record again gets DUPLICATE or OK, and is stored once.";
        Choice duplicate_code: "It gets DUPLICATE.";
        Described pipelined: "Each of many submissions sent at once gets its own result.";
        Described any_shape: "Empty and padded payloads, unknown kinds and unknown tags are valid.";
        Described large: "A record of 1,024,576 bytes is accepted.";
        Choice largest: "The limit is 1 MiB: that much is accepted, and more is not.";
        Described wrong_length: "A LENGTH that is not the record's gets REJECTED_INVALID.";
    },
};

async fn accepted(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [record] = relay.records();
    relay.holding(&[&record]).await?;
    relay.open().await?.gets(&[record.id()], &[&record]).await
}

async fn duplicate(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [record] = relay.records();
    let mut peer = relay.holding(&[&record]).await?;
    peer.send(message::submission(&record)).await;
    peer.expect_result(&record, &[code::DUPLICATE, code::OK])
        .await?;
    peer.finds(&relay.mine(), &[&record]).await
}

async fn duplicate_code(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [record] = relay.records();
    relay
        .holding(&[&record])
        .await?
        .submit(&record, code::DUPLICATE)
        .await
}

async fn pipelined(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let (records, mut peer) = (relay.records::<20>(), relay.open().await?);
    let frames = records
        .each_ref()
        .map(|it| Frame::new(opcode::BINARY, message::submission(it)));
    peer.0.send_together(&frames).await;
    let result = |it: &Record| Reply::SubmissionResult {
        code: code::OK,
        prefix: hex::encode(&it.id()[..32]),
    };
    let mut due: Vec<_> = records.iter().map(result).collect();
    while !due.is_empty() {
        let reply = peer.reply("a Submission Result").await?;
        ensure(
            due.contains(&reply),
            "OK for a record not yet answered",
            format!("{reply:x?}"),
        )?;
        due.retain(|it| *it != reply);
    }
    Ok(())
}

async fn any_shape(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let empty = Draft {
        payload: Vec::new(),
        ..relay.draft(2)
    }
    .sign();
    let unknown = Draft {
        kind: 0x7abc,
        payload: vec![1; 9],
        ..relay.draft(1)
    }
    .sign();
    let tagged = relay
        .draft(0)
        .tagged(0x7abc, &[])
        .tagged(0x7abc, &[7; 252])
        .sign();
    let records = [&empty, &unknown, &tagged];
    relay
        .holding(&records)
        .await?
        .finds(&relay.mine(), &records)
        .await
}

/// Ephemeral, so that each run does not leave megabytes behind.
fn of_size(relay: &Relay<'_>, size: usize) -> Record {
    Draft {
        flags: flag::EPHEMERAL,
        payload: vec![0; size - wire::HEADER],
        ..relay.draft(0)
    }
    .sign()
}

async fn passes_through(cx: &Context, size: usize) -> Verdict {
    let relay = Relay::new(cx);
    let (record, mut reader) = (of_size(&relay, size), relay.open().await?);
    reader.subscribe(Q, 0, &relay.mine(), &[]).await?;
    relay.holding(&[&record]).await?;
    reader.expect_record(Q, &record).await
}

async fn large(cx: &Context) -> Verdict {
    passes_through(cx, 1_024_576).await
}

async fn largest(cx: &Context) -> Verdict {
    const EXPECTED: &str = "close 1009, or REJECTED_INVALID";
    passes_through(cx, 1 << 20).await?;
    let relay = Relay::new(cx);
    let mut peer = relay.open().await?;
    peer.send(message::submission(&of_size(&relay, (1 << 20) + 8)))
        .await;
    match peer.0.next(EXPECTED).await? {
        Message::Dropped
        | Message::Close {
            code: Some(1009), ..
        } => Ok(()),
        other => {
            let reply = reply(&other, EXPECTED)?;
            ensure(
                matches!(
                    reply,
                    Reply::SubmissionResult {
                        code: code::INVALID,
                        ..
                    }
                ),
                EXPECTED,
                other,
            )
        }
    }
}

async fn wrong_length(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let ([record], mut peer) = (relay.records(), relay.open().await?);
    let mut submission = message::submission(&record);
    submission[1] -= 8;
    peer.send(submission).await;
    peer.expect_result(&record, &[code::INVALID]).await
}

pub(super) const VALIDATION: Requirement = Requirement {
    name: "record.invalid",
    summary: "An invalid record gets REJECTED_INVALID and is not stored.",
    checks: checks! {
        Described too_short: "A record has at least 208 bytes.";
        Described sections: "Its length is that of its header, tags and payload.";
        Described hash: "The ID holds the hash of the content.";
        Described signature: "The signature is that of the signing key.";
        Described id_prefix: "The ID starts with the timestamp and two zeros, which the signature does not cover.";
        Described weak_author_key: "The author's key is not of small order.";
        Described address: "The address starts with a 1 bit, and a time no later than the record's.";
        Described reserved_flags: "No reserved flag is set.";
        Choice tags: "Well-formed tags fill their section exactly.";
        Choice master_only: "A key schedule or a profile is signed by the author's own key.";
    },
};

async fn rejected(cx: &Context, spoil: impl FnOnce(Draft) -> Record) -> Verdict {
    let relay = Relay::new(cx);
    let (record, mut peer) = (spoil(relay.draft(0)), relay.open().await?);
    peer.submit(&record, code::INVALID).await?;
    peer.finds(&relay.mine(), &[]).await
}

/// Signs the draft, then flips a bit.
fn flipped(index: usize) -> impl FnOnce(Draft) -> Record {
    move |draft| {
        let mut record = draft.sign();
        record.0[index] ^= 1;
        record
    }
}

async fn too_short(cx: &Context) -> Verdict {
    rejected(cx, |draft| draft.sign_changed(|bytes| bytes.truncate(200))).await
}

async fn sections(cx: &Context) -> Verdict {
    rejected(cx, |draft| draft.sign_changed(|bytes| bytes.extend([0; 8]))).await?;
    rejected(cx, |draft| {
        draft.sign_changed(|bytes| bytes[204..208].fill(0xff))
    })
    .await
}

async fn hash(cx: &Context) -> Verdict {
    rejected(cx, flipped(wire::HEADER)).await?;
    rejected(cx, flipped(111)).await
}

async fn signature(cx: &Context) -> Verdict {
    rejected(cx, flipped(40)).await?;
    rejected(cx, |draft| {
        let claimed = draft.author;
        let forger = Draft {
            signer: wire::new_key(),
            ..draft
        };
        forger.sign_changed(|bytes| bytes[112..144].copy_from_slice(&claimed))
    })
    .await
}

async fn id_prefix(cx: &Context) -> Verdict {
    rejected(cx, flipped(69)).await?;
    rejected(cx, flipped(71)).await
}

async fn weak_author_key(cx: &Context) -> Verdict {
    let identity_point = std::array::from_fn(|index| u8::from(index == 0));
    rejected(cx, |draft| {
        Draft {
            author: identity_point,
            ..draft
        }
        .sign()
    })
    .await
}

async fn address(cx: &Context) -> Verdict {
    rejected(cx, |draft| draft.sign_changed(|bytes| bytes[144] &= 0x7f)).await?;
    rejected(cx, |draft| {
        Draft {
            original_time: draft.time + 1,
            ..draft
        }
        .sign()
    })
    .await
}

async fn reserved_flags(cx: &Context) -> Verdict {
    for flags in [0x20, 0x40, 0x100] {
        rejected(cx, |draft| Draft { flags, ..draft }.sign()).await?;
    }
    Ok(())
}

async fn tags(cx: &Context) -> Verdict {
    for tags in [vec![1, 1, 0], vec![1, 1, 9, 0], vec![1, 1, 3, 0]] {
        rejected(cx, |draft| Draft { tags, ..draft }.sign()).await?;
    }
    Ok(())
}

async fn master_only(cx: &Context) -> Verdict {
    for kind in [1, 2] {
        rejected(cx, |draft| {
            Draft {
                kind,
                signer: wire::new_key(),
                ..draft
            }
            .sign()
        })
        .await?;
    }
    Ok(())
}

pub(super) const REPLACEMENT: Requirement = Requirement {
    name: "record.replacement",
    summary: "An address holds its newest record.",
    checks: checks! {
        Described newer_wins: "A Get of an address gives its newest record.";
        Choice older_removed: "The replaced record is gone, by its ID too.";
        Choice older_dropped: "An older record that comes late gets DUPLICATE.";
        Choice not_by_strangers: "A key that is not the author's cannot replace a record.";
    },
};

/// Two records at one address, the older first.
fn versions(relay: &Relay<'_>) -> (Record, Draft) {
    let first = relay.draft(0);
    (
        first.sign(),
        Draft {
            time: first.time + 1,
            ..first
        },
    )
}

async fn newer_wins(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let (old, new) = versions(&relay);
    let new = new.sign();
    relay
        .holding(&[&old, &new])
        .await?
        .gets(&[old.address()], &[&new])
        .await
}

async fn older_removed(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let (old, new) = versions(&relay);
    let new = new.sign();
    let mut peer = relay.holding(&[&old, &new]).await?;
    peer.gets(&[old.id()], &[]).await?;
    peer.finds(&relay.mine(), &[&new]).await
}

async fn older_dropped(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let (old, new) = versions(&relay);
    let new = new.sign();
    let mut peer = relay.holding(&[&new]).await?;
    peer.submit(&old, code::DUPLICATE).await?;
    peer.finds(&relay.mine(), &[&new]).await
}

async fn not_by_strangers(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let (old, new) = versions(&relay);
    let mut peer = relay.holding(&[&old]).await?;
    peer.submit(
        &Draft {
            signer: wire::new_key(),
            ..new
        }
        .sign(),
        code::REQUIRES_AUTHZ,
    )
    .await?;
    peer.gets(&[old.address()], &[&old]).await
}
