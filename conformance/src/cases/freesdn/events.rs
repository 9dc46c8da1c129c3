use super::*;

pub(super) const EVENTS: Requirement = Requirement {
    name: "freesdn.event",
    summary: "An event reaches its own organization, in a fixed form and without secrets.",
    checks: checks! {
        Described form: "`event` has `event_type`, `category`, `priority`, `organization_id` and `payload`.";
        Choice all_keys: "It has exactly the twelve keys of the original server, with their defaults.";
        Needed distinct: "Two equal events give different frames, since the front end merges identical ones.";
        Described own_organization: "An event of another organization is not delivered, even to a `super_admin`.";
        Described sanitised: "Each of the 17 sensitive keys is removed from the payload.";
        Described sanitised_deeply: "They are removed at any depth, inside arrays too.";
        Choice sanitised_by_whole_name: "They are matched whole and in any case, and are removed from `metadata` too.";
        Choice audience: "An event addressed to some users reaches only them.";
        Choice exact_values: "Large integers and any text reach the client unchanged.";
    },
};

const SENSITIVE: &str = "password hashed_password secret api_key api_secret client_secret token \
    access_token refresh_token private_key ssh_key mfa_secret mfa_backup_codes credentials cookie \
    session_token encryption_key";

/// The `event` object that a subscriber gets.
async fn delivered(sdn: &FreeSdn<'_>, changes: Value) -> Verdict<Value> {
    let mut socket = sdn.subscribed(&[&sdn.name]).await?;
    sdn.cx.cause([sdn.event(changes)]).await?;
    let pattern = json!({"type": "event", "event": {"event_type": sdn.name}});
    Ok(socket.expect(pattern).await?["event"].take())
}

async fn form(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let (payload, meta) = (
        json!({"state": "up"}),
        json!({"category": "device", "priority": "high"}),
    );
    let event = delivered(&sdn, json!({"data": payload, "meta": meta})).await?;
    includes(
        with(
            meta,
            json!({"organization_id": sdn.organization, "payload": payload}),
        ),
        &event,
    )
}

async fn all_keys(cx: &Context) -> Verdict {
    const EVENT: Shape = &[
        (
            Text,
            "id event_type category priority source organization_id correlation_id? causation_id?",
        ),
        (Object, "payload metadata"),
        (Date, "timestamp"),
        (Unsigned, "sequence"),
    ];
    let event = delivered(&FreeSdn::new(cx), json!({})).await?;
    shaped_exactly(EVENT, &event)?;
    includes(
        json!({"category": "system", "priority": "normal", "source": "freesdn"}),
        &event,
    )
}

async fn distinct(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let mut socket = sdn.subscribed(&[&sdn.name]).await?;
    cx.cause([sdn.event(json!({})), sdn.event(json!({}))])
        .await?;
    let first = socket.expect(json!({"type": "event"})).await?;
    let second = socket.expect(json!({"type": "event"})).await?;
    ensure(
        first != second,
        "a frame that differs from the one before",
        second,
    )
}

async fn own_organization(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let mut socket = sdn
        .open_with(
            &sdn.mint(json!({"role": "super_admin"}))
                .or_else(|_| sdn.token())?,
        )
        .await?;
    subscribe(&mut socket, &[&sdn.name]).await?;
    sdn.delivers(
        &mut socket,
        &[(json!({"tenant": uuid()}), false), (json!({}), true)],
    )
    .await
}

async fn sanitised(cx: &Context) -> Verdict {
    let secrets = SENSITIVE
        .split_whitespace()
        .map(|key| (key, "hidden"))
        .collect();
    let data = with(secrets, json!({"kept": 1}));
    same(
        json!({"kept": 1}),
        &delivered(&FreeSdn::new(cx), json!({"data": data})).await?["payload"],
    )
}

async fn sanitised_deeply(cx: &Context) -> Verdict {
    let data =
        json!({"a": {"secret": {"x": 1}, "b": [[{"token": "t", "kept": 1}], {"cookie": []}]}});
    let event = delivered(&FreeSdn::new(cx), json!({"data": data})).await?;
    same(json!({"a": {"b": [[{"kept": 1}], {}]}}), &event["payload"])
}

async fn sanitised_by_whole_name(cx: &Context) -> Verdict {
    let kept = json!({"token_count": 2, "note": "password"});
    let data = with(kept.clone(), json!({"API_KEY": "k"}));
    let event = delivered(
        &FreeSdn::new(cx),
        json!({"data": data, "meta": {"metadata": data}}),
    )
    .await?;
    same(kept.clone(), &event["payload"])?;
    same(kept, &event["metadata"])
}

async fn audience(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let mut socket = sdn.open_as(json!({})).await?;
    subscribe(&mut socket, &[&sdn.name]).await?;
    let events = [
        (json!({"to": [uuid()]}), false),
        (json!({"to": [uuid(), sdn.user]}), true),
    ];
    sdn.delivers(&mut socket, &events).await
}

async fn exact_values(cx: &Context) -> Verdict {
    let data = json!({"large": u64::MAX, "text": "\"token\":\\\n\u{0}é🦀", "nested": [[{}], 0.5]});
    same(
        data.clone(),
        &delivered(&FreeSdn::new(cx), json!({"data": data})).await?["payload"],
    )
}

pub(super) const SITES: Requirement = Requirement {
    name: "freesdn.sites",
    summary: "`set_filters` narrows the stream to sites that the user may read.",
    checks: checks! {
        Described narrows: "The filter is confirmed in `filters_set`, and only events of its sites arrive.";
        Needed replaced: "A new filter replaces the old one, and an empty one removes it.";
        Choice siteless_events_pass: "An event without a site passes any filter.";
        Described ungranted_dropped: "A site that the user is not granted is left out of the filter, with no error.";
        Choice grants_bind_events: "A user with grants gets only events of those sites, or addressed to them, even with no filter.";
    },
};

fn sites(cx: &Context) -> Verdict<&[String; 2]> {
    need(cx.freesdn().sites.as_ref(), "`freesdn.sites`")
}

fn at(site: &str, wanted: bool) -> (Value, bool) {
    (json!({"data": {"site_id": site}}), wanted)
}

async fn filter(socket: &mut Socket, asked: &[&String], kept: &[&String]) -> Verdict {
    socket
        .send(json!({"type": "set_filters", "site_ids": asked}))
        .await;
    let answer = socket.expect(json!({"type": "filters_set"})).await?;
    same(sorted(&json!(kept)), &sorted(&answer["site_ids"]))
}

async fn narrows(cx: &Context) -> Verdict {
    let (sdn, [a, b]) = (FreeSdn::new(cx), sites(cx)?);
    let mut socket = sdn.subscribed(&[&sdn.name]).await?;
    filter(&mut socket, &[a], &[a]).await?;
    sdn.delivers(&mut socket, &[at(b, false), at(a, true)])
        .await
}

async fn replaced(cx: &Context) -> Verdict {
    let (sdn, [a, b]) = (FreeSdn::new(cx), sites(cx)?);
    let mut socket = sdn.subscribed(&[&sdn.name]).await?;
    filter(&mut socket, &[a], &[a]).await?;
    filter(&mut socket, &[b], &[b]).await?;
    sdn.delivers(&mut socket, &[at(a, false), at(b, true)])
        .await?;
    filter(&mut socket, &[], &[]).await?;
    sdn.delivers(&mut socket, &[at(a, true), at(b, true)]).await
}

async fn siteless_events_pass(cx: &Context) -> Verdict {
    let (sdn, [a, _]) = (FreeSdn::new(cx), sites(cx)?);
    let mut socket = sdn.subscribed(&[&sdn.name]).await?;
    filter(&mut socket, &[a], &[a]).await?;
    sdn.delivers(
        &mut socket,
        &[
            (json!({}), true),
            (json!({"data": {"site_id": null}}), true),
        ],
    )
    .await
}

/// A socket of a user who is granted this site alone.
async fn granted(sdn: &FreeSdn<'_>, site: &str) -> Verdict<Socket> {
    let claim = need(
        sdn.cx.freesdn().grants_claim.as_ref(),
        "`freesdn.grants_claim`",
    )?;
    sdn.open_as(json!({claim: [site]})).await
}

async fn ungranted_dropped(cx: &Context) -> Verdict {
    let (sdn, [a, b]) = (FreeSdn::new(cx), sites(cx)?);
    filter(&mut granted(&sdn, a).await?, &[b, a], &[a]).await
}

async fn grants_bind_events(cx: &Context) -> Verdict {
    let (sdn, [a, b]) = (FreeSdn::new(cx), sites(cx)?);
    let mut socket = granted(&sdn, a).await?;
    subscribe(&mut socket, &[&sdn.name]).await?;
    let own = (json!({"data": {"user_id": sdn.user}}), true);
    sdn.delivers(
        &mut socket,
        &[at(b, false), (json!({}), false), own, at(a, true)],
    )
    .await
}
