use std::time::Instant;

use super::*;

pub(super) const ENVELOPE: Requirement = Requirement {
    name: "mosaic.frame",
    summary: "The server pushes `type` and `payload`, and takes no messages.",
    checks: checks! {
        Described envelope: "Every frame is JSON text with a string `type` and a `payload`.";
        Described input_ignored: "Text and binary from the client are discarded, with no answer and no rate limit.";
        Choice input_limit: "A client's message may have 32 KiB; a larger one gets close 1009.";
        Needed silent_client [waits 70]: "A client that sends no messages for 70 s is not closed.";
        Described every_second: "`torrents:tick` and `stats:tick` each come about once a second.";
    },
};

async fn envelope(cx: &Context) -> Verdict {
    let mosaic = Mosaic::new(cx);
    let frames = mosaic
        .cycle(
            &mut mosaic.open().await?,
            vec![mosaic.event("torrents:tick", json!([]))],
        )
        .await?;
    frames
        .iter()
        .try_for_each(|frame| shaped(&[(Text, "type"), (Any, "payload")], frame))
}

async fn input_ignored(cx: &Context) -> Verdict {
    let mosaic = Mosaic::new(cx);
    let mut socket = mosaic.open().await?;
    let mut frames = vec![Frame::text(json!({"type": "subscribe", "payload": cx.tag})); 50];
    frames.extend([
        Frame::text("{not json"),
        Frame::new(opcode::BINARY, [0xff]),
        Frame::new(opcode::PING, []),
    ]);
    socket.send_together(&frames).await;
    let is_push = |it: Value| it["type"].as_str().is_some_and(|kind| kind.contains(':'));
    let other = |it: &Message| (!it.json().is_some_and(is_push)).then(|| it.clone());
    let message = socket.find_map("a pong", other).await?;
    ensure(
        matches!(message, Message::Pong(_)),
        "a pong, and no answer before it",
        message,
    )?;
    mosaic.is_served(&mut socket).await
}

async fn input_limit(cx: &Context) -> Verdict {
    let mut socket = Mosaic::new(cx).open().await?;
    socket.send_frame(&Frame::text("x".repeat(32 << 10))).await;
    socket.round_trip().await?;
    socket
        .send_frame(&Frame::text("x".repeat((32 << 10) + 1)))
        .await;
    socket.closed_with(1009).await.map(drop)
}

async fn silent_client(cx: &Context) -> Verdict {
    let mut socket = Mosaic::new(cx).open().await?;
    socket.patience += Duration::from_secs(70);
    match tokio::time::timeout(Duration::from_secs(70), socket.end()).await {
        Ok(end) => Err(failure("an open socket", end?)),
        Err(_) => socket.round_trip().await,
    }
}

async fn every_second(cx: &Context) -> Verdict {
    let mosaic = Mosaic::new(cx);
    need(
        mosaic.has_own_ticks().then_some(()),
        "ticks of its own (`mosaic.own_ticks`)",
    )?;
    let pace = async |kind: &'static str| {
        let mut socket = mosaic.open().await?;
        // The first tick may be a snapshot that is sent out of turn.
        let mut start = Instant::now();
        for n in 0..4 {
            socket.find(json!({"type": kind})).await?;
            start = if n == 1 { Instant::now() } else { start };
        }
        let period = start.elapsed() / 2;
        let about_a_second = (250..3000).contains(&period.as_millis());
        ensure(
            about_a_second,
            format!("`{kind}` about every second"),
            format!("every {period:?}"),
        )
    };
    tokio::try_join!(pace("torrents:tick"), pace("stats:tick")).map(drop)
}

pub(super) const TORRENTS: Requirement = Requirement {
    name: "mosaic.torrents",
    summary: "`torrents:tick` is the whole list of torrents.",
    checks: checks! {
        Described fields: "Each torrent has every field of its DTO, and a known `access`.";
        Described sorted: "The list is sorted by `added_at`, newest first, and then by `id`.";
        Needed empty: "With no torrents the payload is `[]`, not null.";
        Described after_reconnecting: "A client that connects again gets the list with the next cycle, even if it is unchanged.";
        Choice at_once: "A new socket gets the latest list without waiting for a cycle.";
        Choice per_user: "A list made for one user reaches no other.";
    },
};

const TORRENT: Shape = &[
    (Text, "id name magnet save_path access"),
    (
        Integer,
        "total_bytes bytes_done download_rate upload_rate peers seeds",
    ),
    (Integer, "added_at category_id? queue_position"),
    (Number, "progress"),
    (
        Boolean,
        "paused completed force_start sequential queued verifying files_missing",
    ),
    (List, "tags"),
];

/// A list of at least two torrents, as the server sends it.
async fn torrents(mosaic: Mosaic<'_>) -> Verdict<Vec<Value>> {
    let [a, b] = mosaic.torrent_ids().await?;
    let sample = json!([ticks::torrent(&b, 2), ticks::torrent(&a, 1)]);
    let payload = mosaic
        .tick(&mut mosaic.open().await?, "torrents:tick", sample)
        .await?;
    let torrents = payload.as_array().filter(|it| it.len() >= 2).cloned();
    torrents.ok_or_else(|| failure("a list of two or more torrents", payload))
}

async fn fields(cx: &Context) -> Verdict {
    for torrent in torrents(Mosaic::new(cx)).await? {
        shaped(TORRENT, &torrent)?;
        let known = matches!(text(&torrent, "access")?, "owner" | "editor" | "viewer");
        ensure(known, "`access` of owner, editor or viewer", &torrent)?;
        list(&torrent, "tags")?
            .iter()
            .try_for_each(|tag| shaped(&[(Integer, "id"), (Text, "name color")], tag))?;
    }
    Ok(())
}

async fn sorted(cx: &Context) -> Verdict {
    let torrents = torrents(Mosaic::new(cx)).await?;
    let keys = torrents.iter().map(|it| {
        (
            std::cmp::Reverse(it["added_at"].as_i64()),
            it["id"].as_str(),
        )
    });
    ensure(
        keys.is_sorted(),
        "the newest first, then ascending ids",
        json!(torrents),
    )
}

async fn empty(cx: &Context) -> Verdict {
    let mosaic = Mosaic::new(cx);
    let payload = mosaic
        .tick(&mut mosaic.open().await?, "torrents:tick", json!([]))
        .await?;
    ensure(payload.is_array(), "an array", payload)
}

fn sample(cx: &Context) -> Value {
    json!([ticks::torrent(&cx.tag, 1)])
}

async fn after_reconnecting(cx: &Context) -> Verdict {
    let (mosaic, sample) = (Mosaic::new(cx), sample(cx));
    mosaic
        .tick(&mut mosaic.open().await?, "torrents:tick", sample.clone())
        .await?;
    mosaic
        .tick(&mut mosaic.open().await?, "torrents:tick", sample)
        .await
        .map(drop)
}

async fn at_once(cx: &Context) -> Verdict {
    let mosaic = Mosaic::new(cx);
    let (mut first, tick) = (
        mosaic.open().await?,
        json!({"type": "torrents:tick", "payload": sample(cx)}),
    );
    cx.cause([mosaic.event("torrents:tick", tick["payload"].clone())])
        .await?;
    first.find(tick.clone()).await?;
    mosaic.open().await?.find(tick).await.map(drop)
}

async fn per_user(cx: &Context) -> Verdict {
    let mosaic = Mosaic::new(cx);
    let (owner, mut other) = (mosaic.user()?, mosaic.second_user()?.open().await?);
    let (mut own, sample) = (owner.open().await?, sample(cx));
    let event = mosaic.event("torrents:tick", sample.clone());
    cx.cause([with(event, json!({"to": [owner.user.id.to_string()]}))])
        .await?;
    let tick = json!({"type": "torrents:tick", "payload": sample});
    own.find(tick.clone()).await?;
    for socket in [&mut other, &mut mosaic.second_user()?.open().await?] {
        let leaked = mosaic
            .cycle(socket, Vec::new())
            .await?
            .iter()
            .any(|it| fits(&tick, it));
        ensure(!leaked, "nothing of the first user's list", &tick)?;
    }
    Ok(())
}

pub(super) const STATS: Requirement = Requirement {
    name: "mosaic.stats",
    summary: "`stats:tick` has the totals for the status bar.",
    checks: checks! {
        Described counters: "It has all six counters.";
        Described every_socket: "Each socket of a user gets it.";
    },
};

async fn counters(cx: &Context) -> Verdict {
    const STATS: Shape = &[
        (Unsigned, "total_torrents active_torrents seeding_torrents"),
        (
            Unsigned,
            "total_download_rate total_upload_rate total_peers",
        ),
    ];
    let mosaic = Mosaic::new(cx);
    shaped(
        STATS,
        &mosaic
            .tick(&mut mosaic.open().await?, "stats:tick", ticks::stats())
            .await?,
    )
}

async fn every_socket(cx: &Context) -> Verdict {
    let mosaic = Mosaic::new(cx);
    let (mut first, mut second) = (mosaic.open().await?, mosaic.open().await?);
    let payload = mosaic
        .tick(&mut first, "stats:tick", ticks::stats())
        .await?;
    let payload = if mosaic.has_own_ticks() {
        json!({})
    } else {
        payload
    };
    second
        .find(json!({"type": "stats:tick", "payload": payload}))
        .await
        .map(drop)
}

pub(super) const UPDATE: Requirement = Requirement {
    name: "mosaic.update",
    summary: "`update:available` announces a newer release, once for each check that finds one.",
    checks: checks! {
        Described announced: "It has the two versions, the asset and the time of the check.";
        Described not_repeated: "It is neither repeated with the ticks nor replayed to a later socket.";
        Choice to_everyone: "Every user gets it.";
    },
};

/// Causes an announcement, and returns it once this socket has it.
async fn announce(mosaic: Mosaic<'_>, socket: &mut Socket) -> Verdict<Value> {
    let payload = ticks::update();
    socket.round_trip().await?;
    mosaic
        .cx
        .cause([mosaic.event("update:available", payload.clone())])
        .await?;
    let frame = socket.find(json!({"type": "update:available"})).await?;
    includes(json!({"payload": payload}), &frame).map(|()| frame)
}

async fn announced(cx: &Context) -> Verdict {
    let mosaic = Mosaic::new(cx);
    announce(mosaic, &mut mosaic.open().await?).await.map(drop)
}

async fn not_repeated(cx: &Context) -> Verdict {
    let mosaic = Mosaic::new(cx);
    let mut socket = mosaic.open().await?;
    let frame = announce(mosaic, &mut socket).await?;
    for socket in [&mut socket, &mut mosaic.open().await?] {
        ensure(
            !mosaic.cycle(socket, Vec::new()).await?.contains(&frame),
            "only ticks",
            &frame,
        )?;
    }
    Ok(())
}

async fn to_everyone(cx: &Context) -> Verdict {
    let mosaic = Mosaic::new(cx);
    let mut other = mosaic.second_user()?.open().await?;
    other.round_trip().await?;
    other
        .find(announce(mosaic, &mut mosaic.open().await?).await?)
        .await
        .map(drop)
}

pub(super) const PRESSURE: Requirement = Requirement {
    name: "mosaic.pressure",
    summary: "A client that does not read loses ticks, and holds nobody up.",
    checks: checks! {
        Described converges: "While one client stalls for 19 MiB, another gets every tick; the first then skips ahead to the current list.";
    },
};

async fn converges(cx: &Context) -> Verdict {
    const MISSED: u64 = 200;
    let mosaic = Mosaic::new(cx);
    let (mut stalled, mut healthy) = (mosaic.open().await?, mosaic.open().await?);
    let tick = |n: u64, size| {
        let torrent = with(
            ticks::torrent(&cx.tag, n),
            json!({"name": "x".repeat(size)}),
        );
        [mosaic.event("torrents:tick", json!([torrent]))]
    };
    for n in 0..MISSED {
        cx.cause(tick(n, 96 << 10)).await?;
        healthy
            .find(json!({"payload": [{"id": cx.tag, "added_at": n}]}))
            .await?;
    }
    let mut numbers = Vec::new();
    while numbers.last() != Some(&Some(MISSED)) {
        let frame = stalled
            .find(json!({"type": "torrents:tick", "payload": [{"id": cx.tag}]}))
            .await?;
        numbers.push(frame["payload"][0]["added_at"].as_u64());
        // Ticks go on, since a server may have dropped the newest rather than the oldest.
        cx.cause(tick(MISSED, 0)).await?;
    }
    let skipped_ahead = numbers.is_sorted() && numbers.len() < MISSED as usize;
    ensure(
        skipped_ahead,
        "some of the lists, in their order",
        json!(numbers),
    )
}
