use super::*;

pub(super) const SUBSCRIBE: Requirement = Requirement {
    name: "freesdn.subscribe",
    summary: "`subscribe` and `unsubscribe` choose events by name or wildcard, within limits.",
    checks: checks! {
        Described exact: "A name is confirmed in `subscribed`, and brings that event only.";
        Described wildcard: "A pattern ending in `*` brings every event whose name starts like it, at any depth.";
        Described nothing_by_default: "A socket gets no event that it has not subscribed to.";
        Needed overlapping: "An event that matches several patterns is sent once.";
        Choice inner_star: "A `*` that is not last is an ordinary character.";
        Described pattern_length: "A pattern may have 200 characters, and no more.";
        Described most_patterns: "A socket holds 200 patterns, and no more.";
        Choice excess_denied: "Patterns past the limit are listed as denied, and repeats take no room.";
        Described unsubscribe: "`unsubscribe` is confirmed in `unsubscribed`, and stops those events only.";
        Choice unsubscribe_is_literal: "Leaving a name leaves a wildcard that covers it in force.";
    },
};

fn named(name: &str, wanted: bool) -> (Value, bool) {
    (json!({"topic": name}), wanted)
}

/// Asks for all the patterns at once, and expects each to be confirmed or denied.
pub(super) async fn sorts(socket: &mut Socket, allowed: &[&str], denied: &[&str]) -> Verdict {
    socket
        .send(json!({"type": "subscribe", "subscriptions": ([denied, allowed].concat())}))
        .await;
    socket.send(ping()).await;
    let (mut confirmed, mut refused) = (json!([]), json!([]));
    // The pong may overtake the answers, and tells only that there are no more than those.
    let (mut has_pong, mut answered) = (false, 0);
    while !has_pong || answered < allowed.len() + denied.len() {
        let frame = socket
            .json("`subscribed`, `subscription_denied` or `pong`")
            .await?;
        match text(&frame, "type")? {
            "subscribed" => confirmed = sorted(&frame["subscriptions"]),
            "subscription_denied" => refused = sorted(&frame["patterns"]),
            "pong" => has_pong = true,
            _ => {}
        }
        answered = [&confirmed, &refused]
            .into_iter()
            .filter_map(Value::as_array)
            .map(Vec::len)
            .sum();
    }
    let received = json!({"subscribed": confirmed, "subscription_denied": refused});
    same(
        json!({"subscribed": sorted(&json!(allowed)), "subscription_denied": sorted(&json!(denied))}),
        &received,
    )
}

async fn exact(cx: &Context) -> Verdict {
    let sdn @ FreeSdn { name, .. } = &FreeSdn::new(cx);
    let events = [named(&format!("{name}.more"), false), named(name, true)];
    sdn.delivers(&mut sdn.subscribed(&[name]).await?, &events)
        .await
}

async fn wildcard(cx: &Context) -> Verdict {
    let sdn @ FreeSdn { name, .. } = &FreeSdn::new(cx);
    let mut socket = sdn.subscribed(&[&format!("{name}.*")]).await?;
    let events = [(".a", true), ("s.a", false), (".a.b", true)];
    sdn.delivers(
        &mut socket,
        &events.map(|(end, wanted)| named(&format!("{name}{end}"), wanted)),
    )
    .await
}

async fn nothing_by_default(cx: &Context) -> Verdict {
    let sdn @ FreeSdn { name, .. } = &FreeSdn::new(cx);
    let (mut witness, mut socket) = (sdn.subscribed(&[name]).await?, sdn.open().await?);
    sdn.delivers(&mut witness, &[named(name, true)]).await?;
    pong_is_next(&mut socket).await
}

async fn overlapping(cx: &Context) -> Verdict {
    let sdn @ FreeSdn { name, .. } = &FreeSdn::new(cx);
    let inner = format!("{name}.a.b");
    let mut socket = sdn
        .subscribed(&[&inner, &format!("{name}.*"), &format!("{name}.a.*")])
        .await?;
    sdn.delivers(&mut socket, &[named(&inner, true), named(&inner, true)])
        .await
}

async fn inner_star(cx: &Context) -> Verdict {
    let sdn @ FreeSdn { name, .. } = &FreeSdn::new(cx);
    let mut socket = sdn.subscribed(&[&format!("{name}.*.b"), name]).await?;
    sdn.delivers(
        &mut socket,
        &[named(&format!("{name}.a.b"), false), named(name, true)],
    )
    .await
}

async fn pattern_length(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let (longest, too_long) = (format!("{:é<200}", sdn.name), format!("{:x<201}", sdn.name));
    let mut socket = sdn.subscribed(&[&longest]).await?;
    socket
        .send(json!({"type": "subscribe", "subscriptions": [too_long, sdn.name]}))
        .await;
    let answer = socket.find(json!({"type": "subscribed"})).await?;
    same(json!([sdn.name]), &answer["subscriptions"])
}

/// A socket that holds all the patterns it may, and the last of them.
async fn full(sdn: &FreeSdn<'_>) -> Verdict<(Socket, String)> {
    let most = connection::reachable(sdn.cx.freesdn().max_subscriptions.unwrap_or(200), 1000)?;
    let names: Vec<_> = (1..=most).map(|n| format!("{}.{n}", sdn.name)).collect();
    let socket = sdn
        .subscribed(&names.iter().map(String::as_str).collect::<Vec<_>>())
        .await?;
    Ok((socket, format!("{}.{most}", sdn.name)))
}

async fn most_patterns(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let (mut socket, last) = full(&sdn).await?;
    socket
        .send(json!({"type": "subscribe", "subscriptions": [sdn.name]}))
        .await;
    socket.send(ping()).await;
    socket.find(json!({"type": "pong"})).await?;
    sdn.delivers(&mut socket, &[named(&sdn.name, false), named(&last, true)])
        .await
}

async fn excess_denied(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let (mut socket, last) = full(&sdn).await?;
    sorts(&mut socket, &[&last], &[&sdn.name]).await
}

async fn leave(socket: &mut Socket, pattern: &str) -> Verdict {
    socket
        .send(json!({"type": "unsubscribe", "subscriptions": [pattern]}))
        .await;
    socket
        .expect(json!({"type": "unsubscribed", "subscriptions": [pattern]}))
        .await
        .map(drop)
}

async fn unsubscribe(cx: &Context) -> Verdict {
    let sdn @ FreeSdn { name, .. } = &FreeSdn::new(cx);
    let other = format!("{name}.other");
    let mut socket = sdn.subscribed(&[name, &other]).await?;
    leave(&mut socket, name).await?;
    sdn.delivers(&mut socket, &[named(name, false), named(&other, true)])
        .await
}

async fn unsubscribe_is_literal(cx: &Context) -> Verdict {
    let sdn @ FreeSdn { name, .. } = &FreeSdn::new(cx);
    let mut socket = sdn.subscribed(&[&format!("{name}*")]).await?;
    leave(&mut socket, name).await?;
    sdn.delivers(&mut socket, &[named(name, true)]).await
}

pub(super) const PERMISSIONS: Requirement = Requirement {
    name: "freesdn.permission",
    summary: "Each family of events needs a permission; what is not allowed is listed in `subscription_denied`.",
    checks: checks! {
        Described viewer: "A viewer may have eleven families, but not `user`, `settings`, `admin` or `system`.";
        Described by_permission: "Each permission opens its own families, and no others.";
        Described super_admin: "`admin` and `system` need the role `super_admin`; an admin is denied them.";
        Described unknown_family: "A family outside the map is denied.";
        Described denied_is_silent: "A denied pattern brings no events.";
        Needed no_wider_wildcard: "A wildcard that reaches beyond one family is denied to a viewer.";
        Choice answer_order: "`subscribed` always comes first, even when empty, and a denial has a `reason`.";
    },
};

const FAMILIES: [(&str, &[&str]); 8] = [
    (
        "device:read",
        &["device.*", "discovery.*", "pbx.*", "camera.*", "nvr.*"],
    ),
    ("alert:read", &["alert.*"]),
    ("analytics:read", &["sla.*"]),
    ("controller:read", &["controller.*"]),
    ("vpn:read", &["vpn.*"]),
    ("audit:read", &["audit.*", "security.*"]),
    ("settings:read", &["settings.*"]),
    ("user:read", &["user.*"]),
];
const RESTRICTED: [&str; 2] = ["admin.*", "system.*"];

/// Expects the socket to be allowed the families of these permissions, and no others.
async fn holds(socket: &mut Socket, held: impl Fn(&str) -> bool) -> Verdict {
    let (mut allowed, mut denied) = (Vec::new(), RESTRICTED.to_vec());
    for (permission, families) in FAMILIES {
        (if held(permission) {
            &mut allowed
        } else {
            &mut denied
        })
        .extend(families);
    }
    sorts(socket, &allowed, &denied).await
}

async fn viewer(cx: &Context) -> Verdict {
    let held = |permission: &str| !matches!(permission, "settings:read" | "user:read");
    holds(&mut FreeSdn::new(cx).open().await?, held).await
}

async fn by_permission(cx: &Context) -> Verdict {
    for (permission, _) in FAMILIES {
        let claims = json!({"role": "none", "permissions": [permission]});
        holds(&mut FreeSdn::new(cx).open_as(claims).await?, |it| {
            it == permission
        })
        .await?;
    }
    Ok(())
}

async fn super_admin(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    sorts(
        &mut sdn.open_as(json!({"role": "super_admin"})).await?,
        &RESTRICTED,
        &[],
    )
    .await?;
    holds(
        &mut sdn
            .open_as(json!({"role": "admin", "permissions": ["*"]}))
            .await?,
        |_| true,
    )
    .await
}

async fn unknown_family(cx: &Context) -> Verdict {
    let unknown = [
        "network.*",
        "cameras.*",
        "voip.*",
        "firewall.*",
        "agent.*",
        "automation.*",
    ];
    sorts(&mut FreeSdn::new(cx).open().await?, &[], &unknown).await
}

async fn denied_is_silent(cx: &Context) -> Verdict {
    let sdn = FreeSdn::new(cx);
    let (mut socket, hidden) = (sdn.open().await?, format!("user.{}", cx.tag));
    sorts(&mut socket, &[&sdn.name], &[&hidden]).await?;
    sdn.delivers(
        &mut socket,
        &[named(&hidden, false), named(&sdn.name, true)],
    )
    .await
}

async fn no_wider_wildcard(cx: &Context) -> Verdict {
    sorts(
        &mut FreeSdn::new(cx).open().await?,
        &[],
        &["*", "a*", "device*"],
    )
    .await
}

async fn answer_order(cx: &Context) -> Verdict {
    let mut socket = FreeSdn::new(cx).open().await?;
    socket
        .send(json!({"type": "subscribe", "subscriptions": ["admin.*"]}))
        .await;
    socket
        .expect(json!({"type": "subscribed", "subscriptions": []}))
        .await?;
    let denial = json!({"type": "subscription_denied", "reason": "insufficient_permissions"});
    socket.expect(denial).await.map(drop)
}
