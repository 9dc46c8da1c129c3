//! Torrents for the cases: uploaded where the server runs commands, and otherwise caused as events.
//!
//! Each is private and stopped, so that no one else hears of it, and is removed after its case. Only
//! those of cases about trackers have one, which is the server itself, and they are never started.

use sha1::{Digest, Sha1};

use super::*;

const PIECE_SIZE: usize = 16 << 10;
const DATE: &str = "2024-05-06T07:08:09Z";

/// A torrent of one file and one piece.
pub(super) struct Torrent {
    pub(super) id: String,
    pub(super) name: String,
    pub(super) tracker: Option<String>,
    pub(super) content: Vec<u8>,
    pub(super) metainfo: Vec<u8>,
}

impl Synapse<'_> {
    pub(super) fn runs_commands(self) -> bool {
        self.cx.synapse().commands == Some(true)
    }

    pub(super) fn needs_commands(self) -> Verdict {
        need(
            self.runs_commands().then_some(()),
            "torrent engine (`synapse.commands = true`)",
        )
    }

    /// A torrent that the server does not have yet.
    pub(super) fn draft(self, name: &str, size: usize) -> Torrent {
        let name = format!("{}-{name}", self.cx.tag);
        let content: Vec<u8> = (b'a'..=b'z').cycle().take(size).collect();
        let start = format!(
            "d6:lengthi{size}e4:name{}:{name}12:piece lengthi{PIECE_SIZE}e6:pieces20:",
            name.len()
        );
        let info = [start.as_bytes(), &Sha1::digest(&content), b"7:privatei1ee"].concat();
        let (id, metainfo) = (
            hex::encode_upper(Sha1::digest(&info)),
            [&b"d4:info"[..], &info, b"e"].concat(),
        );
        Torrent {
            id,
            name,
            tracker: None,
            content,
            metainfo,
        }
    }

    pub(super) fn tracker_url(self) -> String {
        format!("{}/announce", self.cx.origin())
    }

    /// A torrent that the server has, with its file.
    pub(super) async fn torrent(self, name: &str, size: usize) -> Verdict<Torrent> {
        self.add(self.draft(name, size)).await
    }

    /// A torrent that the server has, with its file and a tracker.
    pub(super) async fn tracked_torrent(self, name: &str, size: usize) -> Verdict<Torrent> {
        let (mut torrent, url) = (self.draft(name, size), self.tracker_url());
        let announce = format!("8:announce{}:{url}", url.len());
        torrent.metainfo.splice(1..1, announce.into_bytes());
        torrent.tracker = Some(url);
        self.add(torrent).await
    }

    async fn add(self, torrent: Torrent) -> Verdict<Torrent> {
        if self.runs_commands() {
            self.upload(&mut self.open().await?, &torrent, json!({"start": false}))
                .await?;
            return Ok(torrent);
        }
        let size = torrent.content.len();
        let mut resource = torrent_resource(&torrent.id, &torrent.name, size);
        let child = |kind: &str, fields| {
            let id = hex::encode_upper(Sha1::digest(format!("{}{kind}", torrent.id)));
            with(
                json!({"type": kind, "id": id, "torrent_id": torrent.id}),
                fields,
            )
        };
        let file = json!({"path": torrent.name, "size": size, "progress": 0, "availability": 0, "priority": 3});
        let mut children = vec![child("file", file)];
        if let Some(url) = &torrent.tracker {
            let hosts = [self.cx.run.server.host()];
            resource = with(resource, json!({"trackers": 1, "tracker_urls": hosts}));
            let tracker = json!({"url": url, "last_report": DATE, "error": null});
            children.push(child("tracker", tracker));
        }
        let last = text(&children[children.len() - 1], "id")?.to_owned();
        self.publish([vec![resource], children].concat()).await?;
        self.appears(&last).await?;
        Ok(torrent)
    }

    /// An event may take a while to reach the server under test.
    pub(super) async fn appears(self, id: &str) -> Verdict<Value> {
        self.cx
            .eventually(|| async { self.open().await?.get(id).await })
            .await
    }

    /// Offers the torrent, sends it, and returns the message that announces it.
    pub(super) async fn upload(
        self,
        rpc: &mut Rpc,
        torrent: &Torrent,
        options: Value,
    ) -> Verdict<Value> {
        let request = with(json!({"size": torrent.metainfo.len()}), options);
        let offer = self.offer(rpc, "UPLOAD_TORRENT", request).await?;
        self.remove_afterwards(&torrent.id);
        let response = self.transfer(&offer, &torrent.metainfo).await?;
        ensure(response.status < 400, "a status below 400", response)?;
        let answer = rpc.socket.find(json!({"serial": offer["serial"]})).await?;
        includes(json!({"type": "RESOURCES_EXTANT"}), &answer).map(|()| answer)
    }

    pub(super) async fn offer(self, rpc: &mut Rpc, kind: &str, request: Value) -> Verdict<Value> {
        self.needs_commands()?;
        rpc.call(kind, request, "TRANSFER_OFFER").await
    }

    pub(super) async fn transfer(self, offer: &Value, bytes: &[u8]) -> Verdict<Response> {
        self.cx
            .http(
                Request::new("POST", self.cx.path())
                    .bearer(text(offer, "token")?)
                    .body(bytes),
            )
            .await
    }

    pub(super) fn remove_afterwards(self, id: &str) {
        let (cx, id) = (self.cx.clone(), id.to_owned());
        self.cx.afterwards(async move {
            let mut rpc = Synapse::new(&cx).open().await?;
            let serial = rpc
                .send("REMOVE_RESOURCE", json!({"id": id, "artifacts": true}))
                .await;
            rpc.socket.find(json!({"serial": serial})).await.map(drop)
        });
    }

    pub(super) async fn remove(self, id: &str) -> Verdict {
        if !self.runs_commands() {
            return self
                .cx
                .cause([self.event("delete", "torrent", id, Value::Null)])
                .await;
        }
        self.open()
            .await?
            .call("REMOVE_RESOURCE", json!({"id": id}), "RESOURCES_REMOVED")
            .await
            .map(drop)
    }

    /// Changes mutable fields of a torrent, by whichever way the server has.
    pub(super) async fn change(self, id: &str, fields: Value) -> Verdict {
        if self.runs_commands() {
            return self.open().await?.update(id, fields).await;
        }
        self.cx
            .cause([self.event("update", "torrent", id, fields)])
            .await
    }

    pub(super) fn event(self, op: &str, kind: &str, id: &str, data: Value) -> Value {
        let tenant = self.cx.synapse().tenant.as_deref().unwrap_or("default");
        json!({"tenant": tenant, "topic": kind, "id": id, "op": op, "data": data})
    }

    /// Causes whole resources to be created, and deletes them after the case.
    pub(super) async fn publish(self, resources: Vec<Value>) -> Verdict {
        let (mut creations, mut deletions) = (Vec::new(), Vec::new());
        for resource in &resources {
            let (kind, id) = (text(resource, "type")?, text(resource, "id")?);
            creations.push(self.event("create", kind, id, resource.clone()));
            deletions.insert(0, self.event("delete", kind, id, Value::Null));
        }
        self.cx.cause(creations).await?;
        let cx = self.cx.clone();
        self.cx.afterwards(async move { cx.cause(deletions).await });
        Ok(())
    }
}

pub(super) fn torrent_resource(id: &str, name: &str, size: usize) -> Value {
    let identity = json!({
        "type": "torrent", "id": id, "name": name, "creator": null, "comment": null, "private": true,
        "path": "downloads", "created": DATE, "modified": DATE, "size": size,
        "pieces": 1, "piece_size": PIECE_SIZE, "files": 1, "trackers": 0, "tracker_urls": [],
    });
    let state = json!({
        "status": "paused", "error": null, "progress": 0, "availability": 0, "piece_field": "AA==",
        "priority": 3, "strategy": "rarest", "throttle_up": null, "throttle_down": null, "peers": 0,
        "rate_up": 0, "rate_down": 0, "transferred_up": 0, "transferred_down": 0,
    });
    with(identity, state)
}
