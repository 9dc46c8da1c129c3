//! Sample payloads, and how a case gets a tick from either kind of server.

use super::*;

impl Mosaic<'_> {
    pub(super) fn has_own_ticks(self) -> bool {
        self.cx.mosaic().own_ticks
    }

    pub(super) fn event(self, topic: &str, data: Value) -> Value {
        json!({"tenant": self.tenant(), "topic": topic, "data": data})
    }

    /// The ids of two torrents that the first user can see.
    pub(super) async fn torrent_ids(self) -> Verdict<[String; 2]> {
        if !self.has_own_ticks() {
            return Ok([0, 1].map(|n| format!("{n:028}{}", self.cx.tag)));
        }
        let added = self.cx.synapse().commands == Some(true);
        if added {
            crate::cases::synapse::add_torrent(self.cx, "a").await?;
            crate::cases::synapse::add_torrent(self.cx, "b").await?;
        }
        let usable =
            |torrent: &&Value| !added || torrent["name"].to_string().contains(&self.cx.tag);
        let pick = |message: &Message| {
            let tick = message.json().filter(|it| it["type"] == "torrents:tick")?;
            let torrents = tick["payload"].as_array()?.iter().filter(usable);
            let ids: Vec<_> = torrents
                .filter_map(|it| Some(it["id"].as_str()?.to_owned()))
                .collect();
            (!added || ids.len() >= 2).then(|| ids.first_chunk().cloned())
        };
        let ids = self
            .open()
            .await?
            .find_map("`torrents:tick` with the torrents' ids", pick)
            .await?;
        ids.ok_or_else(|| skip("the server has fewer than two torrents"))
    }

    /// Has the server send a tick, unless it makes its own, and returns the tick's payload.
    pub(super) async fn tick(
        self,
        socket: &mut Socket,
        kind: &str,
        sample: Value,
    ) -> Verdict<Value> {
        let mut pattern = json!({"type": kind});
        if !self.has_own_ticks() {
            self.cx.cause([self.event(kind, sample.clone())]).await?;
            pattern["payload"] = sample;
        }
        Ok(socket.find(pattern).await?["payload"].take())
    }

    /// Shows that ticks reach the socket, or at least that it is open if none can be had.
    pub(super) async fn is_served(self, socket: &mut Socket) -> Verdict {
        if self.has_own_ticks() || !self.cx.can_cause_events() {
            return socket.round_trip().await;
        }
        self.tick(socket, "stats:tick", stats()).await.map(drop)
    }

    /// The frames of at least one whole cycle that starts after this call.
    pub(super) async fn cycle(
        self,
        socket: &mut Socket,
        events: Vec<Value>,
    ) -> Verdict<Vec<Value>> {
        let (mut last, mut remaining) = (json!({"type": "stats:tick"}), 1);
        if self.has_own_ticks() {
            // What was on its way is discarded, up to a pong and the tick after it.
            socket.send_frame(&Frame::new(opcode::PING, [])).await;
            socket
                .find_map("a pong", |it| matches!(it, Message::Pong(_)).then_some(()))
                .await?;
            socket.find(last.clone()).await?;
            remaining = 2;
        } else {
            last["payload"] = stats();
            let marker = self.event("stats:tick", last["payload"].clone());
            self.cx.cause(events.into_iter().chain([marker])).await?;
        }
        let mut frames = Vec::new();
        while remaining > 0 {
            let frame = socket.json("ticks").await?;
            remaining -= u8::from(fits(&last, &frame));
            frames.push(frame);
        }
        Ok(frames)
    }
}

/// A number that no earlier tick had, since a server may show its last tick to a new socket.
pub(super) fn fresh() -> u32 {
    u32::from_le_bytes(random()) >> 1
}

pub(super) fn stats() -> Value {
    json!({
        "total_torrents": 2, "active_torrents": 1, "seeding_torrents": 1,
        "total_download_rate": fresh(), "total_upload_rate": 20, "total_peers": 3,
    })
}

fn summary(id: &str, added_at: u64) -> Value {
    json!({
        "id": id, "name": "sample", "magnet": format!("magnet:?xt=urn:btih:{id}"), "save_path": "downloads",
        "total_bytes": 1_u64 << 40, "bytes_done": fresh(), "progress": 0.5, "peers": 3, "seeds": 1,
        "added_at": added_at, "paused": false, "completed": false, "files_missing": false,
    })
}

pub(super) fn torrent(id: &str, added_at: u64) -> Value {
    let rest = json!({
        "download_rate": 10, "upload_rate": 20, "category_id": null,
        "tags": [{"id": 1, "name": "linux", "color": "#336699"}], "queue_position": 0,
        "force_start": false, "sequential": false, "queued": false, "verifying": false, "access": "owner",
    });
    with(summary(id, added_at), rest)
}

pub(super) fn detail(id: &str) -> Value {
    let file = json!({"index": 0, "path": "a", "size": 2, "bytes_done": 1, "progress": 0.5, "priority": "normal"});
    let tracker = json!({
        "url": "http://tracker.invalid/", "status": "OK", "seeds": 1, "peers": 3, "downloaded": 4,
        "last_announce": 0, "next_announce": 0,
    });
    let rest = json!({
        "ratio": 0.5, "total_down": 2, "total_up": 1, "files": [file], "peers_list": [], "trackers": [tracker],
    });
    with(summary(id, 1), rest)
}

pub(super) fn update() -> Value {
    json!({
        "available": true, "latest_version": "2.0.0", "current_version": "1.0.0", "checked_at": fresh(),
        "asset_url": "https://releases.invalid/2.0.0", "asset_filename": "mosaic.tar.gz",
    })
}
