//! A Synapse client. Every frame must also parse with the original's own types.

use std::collections::HashMap;

use futures_util::SinkExt;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use crate::fixture::Fixture;
use crate::support::{Daemon, PASSWORD, Socket, soon};

pub(crate) struct Rpc<'a> {
    daemon: &'a Daemon,
    socket: Socket,
    serial: u64,
    /// Resources, with every update so far merged in.
    known: HashMap<String, Value>,
}

impl<'a> Rpc<'a> {
    pub(crate) async fn open(daemon: &'a Daemon) -> Self {
        Self::open_with(daemon, PASSWORD).await
    }

    pub(crate) async fn open_with(daemon: &'a Daemon, password: &str) -> Self {
        let socket = daemon
            .connect(&format!("/?password={password}"), None)
            .await
            .unwrap();
        Self {
            daemon,
            socket,
            serial: 0,
            known: HashMap::new(),
        }
    }

    /// Sends a command, and gives its reply.
    pub(crate) async fn ask(&mut self, command: Value) -> Value {
        let serial = self.send(command).await;
        self.reply(serial).await
    }

    /// Runs a command that has no reply, and gives the type of its error if there is one.
    pub(crate) async fn tell(&mut self, command: Value) -> Option<Value> {
        let serial = self.send(command).await;
        self.send(json!({"type": "GET_RESOURCES", "ids": []})).await;
        let mut first = self.reply(serial).await;
        (first["serial"] == serial).then(|| first["type"].take())
    }

    /// Gives the type of the reply.
    pub(crate) async fn update(&mut self, resource: Value) -> Value {
        self.ask(json!({"type": "UPDATE_RESOURCE", "resource": resource}))
            .await["type"]
            .take()
    }

    /// Takes up an offer, and gives its serial.
    pub(crate) async fn transfer(&mut self, mut command: Value, content: &[u8]) -> u64 {
        command["size"] = content.len().into();
        let offer = self.ask(command).await;
        let bearer = format!("Authorization: Bearer {}", offer["token"].as_str().unwrap());
        assert_eq!(
            self.daemon.request("POST /", &bearer, content).await.status,
            200
        );
        self.serial
    }

    pub(crate) async fn upload(&mut self, metainfo: &[u8], mut options: Value) -> Value {
        options["type"] = "UPLOAD_TORRENT".into();
        let serial = self.transfer(options, metainfo).await;
        self.reply(serial).await
    }

    /// Puts the files in place and imports them.
    pub(crate) async fn seed(&mut self, torrent: &Fixture, trackers: &[&str]) {
        torrent.write_to(&self.daemon.path("downloads"));
        let added = self
            .upload(&torrent.metainfo(trackers), json!({"import": true}))
            .await;
        assert_eq!(added["ids"], json!([torrent.id]), "{added}");
        self.until(&torrent.id, |torrent| torrent["status"] == "idle")
            .await;
    }

    /// Gives the id that the peer will have.
    pub(crate) async fn add_peer(&mut self, id: &str, peer: &Daemon) -> String {
        let pending = self
            .ask(json!({"type": "ADD_PEER", "id": id, "ip": peer.peer_address}))
            .await;
        assert_eq!(pending["type"], "RESOURCE_PENDING", "{pending}");
        pending["id"].as_str().unwrap().into()
    }

    pub(crate) async fn ids(&mut self, kind: &str) -> Vec<String> {
        let mut extant = self
            .ask(json!({"type": "FILTER_SUBSCRIBE", "kind": kind}))
            .await;
        self.send(json!({"type": "FILTER_UNSUBSCRIBE", "filter_serial": self.serial}))
            .await;
        serde_json::from_value(extant["ids"].take()).unwrap()
    }

    pub(crate) async fn get(&mut self, id: &str) -> Value {
        self.ask(json!({"type": "GET_RESOURCES", "ids": [id]}))
            .await["resources"][0]
            .take()
    }

    pub(crate) async fn server(&mut self) -> Value {
        let id = self.ids("server").await.remove(0);
        self.get(&id).await
    }

    /// Follows a resource by subscription until it is as wanted.
    pub(crate) async fn until(&mut self, id: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
        self.known.remove(id);
        self.send(json!({"type": "SUBSCRIBE", "ids": [id]})).await;
        self.get(id).await;
        soon(async {
            while !self.known.get(id).is_some_and(&is_wanted) {
                self.next().await;
            }
        })
        .await;
        self.known[id].clone()
    }

    pub(crate) async fn until_status(&mut self, id: &str, status: &str) -> Value {
        self.until(id, |torrent| torrent["status"] == status).await
    }

    /// The content of a file, or the status of the refusal.
    pub(crate) async fn download(&mut self, id: &str) -> Result<Vec<u8>, u16> {
        let token = self.server().await["download_token"].take();
        let line = format!("GET /dl/{id}?token={}", token.as_str().unwrap());
        let reply = self.daemon.request(&line, "Accept: */*", b"").await;
        (reply.status == 200)
            .then_some(reply.body)
            .ok_or(reply.status)
    }

    pub(crate) async fn assert_serves(&mut self, torrent: &Fixture) {
        for (index, (path, content)) in torrent.files.iter().enumerate() {
            let fetched = self.download(&torrent.file_id(index)).await;
            assert!(
                fetched.as_ref() == Ok(content),
                "{path}: {:?}",
                fetched.map(|bytes| bytes.len())
            );
        }
    }

    async fn send(&mut self, mut command: Value) -> u64 {
        self.serial += 1;
        command["serial"] = self.serial.into();
        self.socket
            .0
            .send(Message::text(command.to_string()))
            .await
            .unwrap();
        self.serial
    }

    /// The next message with this serial or a later one.
    async fn reply(&mut self, serial: u64) -> Value {
        loop {
            let message = self.next().await;
            if message["serial"].as_u64() >= Some(serial) {
                return message;
            }
        }
    }

    async fn next(&mut self) -> Value {
        let text = self.socket.text().await;
        if !text.contains("RPC_VERSION") {
            let parsed = serde_json::from_str::<synapse_rpc::message::SMessage<'_>>(&text);
            assert!(parsed.is_ok(), "{parsed:?} in {text}");
        }
        let message: Value = serde_json::from_str(&text).unwrap();
        for update in message["resources"].as_array().into_iter().flatten() {
            let known = self
                .known
                .entry(update["id"].as_str().unwrap().into())
                .or_default();
            update
                .as_object()
                .unwrap()
                .iter()
                .for_each(|(field, value)| known[field] = value.clone());
        }
        message
    }
}
