use super::*;

pub(super) const ACCESS: Requirement = Requirement {
    name: "record.access",
    summary: "A client's TLS certificate is its identity, and two flags of a record depend on it.",
    checks: checks! {
        Described anonymous_author: "FROM_AUTHOR from an anonymous client gets REJECTED_REQUIRES_AUTHN.";
        Described other_author: "FROM_AUTHOR from another user gets REJECTED_REQUIRES_AUTHZ.";
        Described own_author: "FROM_AUTHOR from the author is accepted.";
        Described hidden_from_anonymous: "TO_RECIPIENTS is absent for an anonymous client, stored and live, and takes none of its LIMIT.";
        Described shown_to_recipient: "TO_RECIPIENTS is served to a user in a notify tag, and not to another.";
        Choice subkey: "An active subkey in the author's key schedule acts for the author.";
    },
};

pub(super) async fn identified(relay: &Relay<'_>, key: &SigningKey) -> Verdict<Peer> {
    let cx = relay.cx;
    if !(cx.run.server.is_secure() && cx.settings().tls.client_certificates) {
        return Err(skip(
            "it needs a wss URL, and `tls.client_certificates` in the target",
        ));
    }
    cx.connect(Request {
        identity: Some(key.to_bytes()),
        ..relay.upgrade()
    })
    .await
    .map(Peer)
}

fn from_author(relay: &Relay<'_>) -> Record {
    Draft {
        flags: flag::FROM_AUTHOR,
        ..relay.draft(0)
    }
    .sign()
}

fn private(relay: &Relay<'_>, recipient: &SigningKey) -> Record {
    let notify = [&[0; 5][..], &wire::public(recipient)].concat();
    Draft {
        flags: flag::TO_RECIPIENTS,
        ..relay.draft(100)
    }
    .tagged(1, &notify)
    .sign()
}

async fn anonymous_author(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    relay
        .open()
        .await?
        .submit(&from_author(&relay), code::REQUIRES_AUTHN)
        .await
}

async fn other_author(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    identified(&relay, &wire::new_key())
        .await?
        .submit(&from_author(&relay), code::REQUIRES_AUTHZ)
        .await
}

async fn own_author(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    identified(&relay, &relay.key)
        .await?
        .store(&[&from_author(&relay)])
        .await
}

async fn hidden_from_anonymous(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let (hidden, [public]) = (&private(&relay, &wire::new_key()), &relay.records());
    let mut reader = relay.open().await?;
    reader.subscribe(Q, 0, &relay.mine(), &[]).await?;
    let mut writer = relay.holding(&[hidden, public]).await?;
    reader.expect_record(Q, public).await?;
    writer.gets(&[hidden.id(), hidden.address()], &[]).await?;
    writer.subscribe(Q, 1, &relay.mine(), &[public]).await
}

async fn shown_to_recipient(cx: &Context) -> Verdict {
    let (relay, key) = (Relay::new(cx), wire::new_key());
    let (record, mut recipient) = (&private(&relay, &key), identified(&relay, &key).await?);
    recipient.subscribe(Q + 1, 0, &relay.mine(), &[]).await?;
    relay.holding(&[record]).await?;
    recipient.expect_record(Q + 1, record).await?;
    recipient.finds(&relay.mine(), &[record]).await?;
    identified(&relay, &wire::new_key())
        .await?
        .finds(&relay.mine(), &[])
        .await
}

async fn subkey(cx: &Context) -> Verdict {
    let (relay, key) = (Relay::new(cx), wire::new_key());
    let mut peer = identified(&relay, &key).await?;
    let payload = [&wire::public(&key)[..], &[0; 8]].concat();
    relay
        .holding(&[&Draft {
            kind: 1,
            payload,
            ..relay.draft(1)
        }
        .sign()])
        .await?;
    peer.store(&[&from_author(&relay)]).await
}
