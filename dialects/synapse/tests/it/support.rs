//! A server on a free port, and a client as strict as sycli.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use hyper_util::rt::TokioIo;
use isogloss_core::http::{Body, BodyError, HeaderMap};
use isogloss_core::{Hub, Json, Op};
use isogloss_listener::Listener;
pub(crate) use isogloss_synapse::wire::{File, Kind, Peer, Server, Torrent, Tracker};
use isogloss_synapse::wire::{Resource, ServerMessage};
use isogloss_synapse::{Resources, Synapse, SynapseBuilder};
pub(crate) use serde_json::{Value, json};
use synapse_rpc::message::SMessage;
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{self, Message};

pub(crate) const DEFAULT_SERVER: &str = "0.1.0-isoglossgateway";
const BARRIER: u64 = u64::MAX;

pub(crate) struct Site {
    pub(crate) hub: Hub,
    pub(crate) table: Resources,
    pub(crate) address: SocketAddr,
}

pub(crate) struct Client(pub(crate) WebSocketStream<TcpStream>);

pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Result<Vec<u8>, BodyError>,
}

impl Site {
    /// With no password and no backend.
    pub(crate) async fn plain() -> Self {
        Self::start(|builder| builder).await
    }

    pub(crate) async fn start(configure: impl FnOnce(SynapseBuilder) -> SynapseBuilder) -> Self {
        Self::on(Hub::new(), configure).await
    }

    pub(crate) async fn on(
        hub: Hub,
        configure: impl FnOnce(SynapseBuilder) -> SynapseBuilder,
    ) -> Self {
        let synapse = configure(Synapse::builder(&hub)).build().await.unwrap();
        let table = synapse.resources().clone();
        let listener = Listener::builder(&hub).mount(synapse).build().unwrap();
        let socket = isogloss_listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = socket.local_addr().unwrap();
        tokio::spawn(listener.serve(socket));
        Self {
            hub,
            table,
            address,
        }
    }

    /// Adds the torrent `T` with the file `F`, the peer `P` and the tracker `K`.
    pub(crate) async fn with_family(self) -> Self {
        let family: [Resource; 4] = [
            torrent("T", "Hello.txt").into(),
            File::new("F", "T", "Hello.txt").into(),
            Peer::new("P", "T", "127.0.0.1:9").into(),
            Tracker::new("K", "T", "http://tracker.example/announce").into(),
        ];
        self.table.put(family).await.unwrap();
        self
    }

    pub(crate) async fn set(&self, id: &str, fields: Value) {
        self.table.update(id, fields).await.unwrap();
    }

    /// A resource as JSON; null if there is none.
    pub(crate) fn get(&self, id: &str) -> Value {
        plain_json(&self.table.get(id))
    }

    pub(crate) async fn client(&self) -> Client {
        self.connect("/", &[]).await.ok().unwrap()
    }

    pub(crate) async fn connect(
        &self,
        path: &str,
        headers: &[(&'static str, &str)],
    ) -> Result<Client, Reply> {
        let url = format!("ws://{}{path}", self.address);
        let mut request = url.into_client_request().unwrap();
        for &(name, value) in headers {
            request.headers_mut().insert(name, value.parse().unwrap());
        }
        let tcp = TcpStream::connect(self.address).await.unwrap();
        tcp.set_nodelay(true).unwrap();
        let mut client = match soon(tokio_tungstenite::client_async(request, tcp)).await {
            Ok((socket, _)) => Client(socket),
            Err(tungstenite::Error::Http(response)) => {
                let (head, body) = response.into_parts();
                let (status, body) = (head.status.as_u16(), Ok(body.unwrap_or_default()));
                return Err(Reply {
                    status,
                    headers: head.headers,
                    body,
                });
            }
            Err(error) => panic!("{error}"),
        };
        let greeting = json!({"type": "RPC_VERSION", "major": 0, "minor": 1});
        assert_eq!(client.next().await, greeting);
        Ok(client)
    }

    pub(crate) async fn http(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl Into<Body>,
    ) -> Reply {
        let start = http::Request::builder().method(method).uri(path);
        let start = start.header("host", self.address.to_string());
        let request = headers.iter().fold(start, |r, &(k, v)| r.header(k, v));
        let request = request.body(body.into()).unwrap();
        soon(async {
            let tcp = TokioIo::new(TcpStream::connect(self.address).await.unwrap());
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(tcp).await.unwrap();
            tokio::spawn(connection);
            let (head, body) = sender.send_request(request).await.unwrap().into_parts();
            let (status, body) = (head.status.as_u16(), Body::new(body).read(1 << 30).await);
            Reply {
                status,
                headers: head.headers,
                body,
            }
        })
        .await
    }

    /// Answers a transfer offer, and gives the status.
    pub(crate) async fn upload(&self, offer: &Value, body: impl Into<Body>) -> u16 {
        let bearer = format!("Bearer {}", offer["token"].as_str().expect("an offer"));
        self.http("POST", "/", &[("authorization", &bearer)], body)
            .await
            .status
    }
}

impl Client {
    pub(crate) async fn send(&mut self, message: impl ToString) {
        self.0
            .send(Message::text(message.to_string()))
            .await
            .unwrap();
    }

    pub(crate) async fn text(&mut self) -> String {
        match self.frame().await {
            Message::Text(text) => text.to_string(),
            other => panic!("expected text, got {other:?}"),
        }
    }

    pub(crate) async fn next(&mut self) -> Value {
        checked(&self.text().await)
    }

    pub(crate) async fn close_code(&mut self) -> u16 {
        match self.frame().await {
            Message::Close(Some(frame)) => frame.code.into(),
            other => panic!("expected a close, got {other:?}"),
        }
    }

    /// All that the server has to say until now.
    pub(crate) async fn news(&mut self) -> Vec<Value> {
        self.send(json!({"type": "GET_RESOURCES", "serial": BARRIER, "ids": []}))
            .await;
        let mut frames = Vec::new();
        loop {
            match self.next().await {
                frame if frame["serial"] == BARRIER => return frames,
                frame => frames.push(frame),
            }
        }
    }

    /// Sends a message, with the serial 7 unless it has one, and gives all that follows.
    pub(crate) async fn ask(&mut self, mut message: Value) -> Vec<Value> {
        message
            .as_object_mut()
            .unwrap()
            .entry("serial")
            .or_insert(7.into());
        self.send(message).await;
        self.news().await
    }

    /// As `ask`, where exactly one frame must follow.
    pub(crate) async fn one(&mut self, message: Value) -> Value {
        let mut frames = self.ask(message.clone()).await;
        assert_eq!(frames.len(), 1, "{message} got {frames:?}");
        frames.remove(0)
    }

    pub(crate) async fn subscribe(&mut self, ids: &[&str]) -> Value {
        self.one(json!({"type": "SUBSCRIBE", "ids": ids})).await
    }

    pub(crate) async fn filter(&mut self, serial: u64, kind: &str, criteria: Value) -> Vec<Value> {
        self.ask(json!({"type": "FILTER_SUBSCRIBE", "serial": serial, "kind": kind, "criteria": criteria})).await
    }

    pub(crate) async fn update(&mut self, resource: Value) -> Value {
        self.one(json!({"type": "UPDATE_RESOURCE", "resource": resource}))
            .await
    }

    async fn frame(&mut self) -> Message {
        soon(async {
            loop {
                match self.0.next().await.unwrap().unwrap() {
                    Message::Ping(_) => {}
                    message => return message,
                }
            }
        })
        .await
    }
}

impl Reply {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }

    pub(crate) fn text(&self) -> &str {
        str::from_utf8(self.body.as_ref().unwrap()).unwrap()
    }
}

/// A frame, which both sycli's types and ours must be able to read.
pub(crate) fn checked(text: &str) -> Value {
    let frame: Value = serde_json::from_str(text).unwrap();
    if frame["type"] != "INVALID_MESSAGE" && frame["type"] != "SERVER_ERROR" {
        let parsed = serde_json::from_str::<SMessage<'_>>(text);
        parsed.unwrap_or_else(|error| panic!("sycli cannot read {text}: {error}"));
    }
    let ours: ServerMessage = serde_json::from_str(text).unwrap();
    assert_eq!(plain_json(&ours), frame);
    frame
}

/// By way of text, so that a 32-bit float keeps its short form.
pub(crate) fn plain_json(value: &impl serde::Serialize) -> Value {
    serde_json::from_str(&serde_json::to_string(value).unwrap()).unwrap()
}

pub(crate) fn torrent(id: &str, name: &str) -> Torrent {
    let mut torrent = Torrent::new(id);
    torrent.name = Some(name.into());
    torrent
}

pub(crate) fn event(
    op: Op,
    topic: &str,
    id: &str,
    data: impl serde::Serialize,
) -> isogloss_core::Event {
    let event = isogloss_core::Event::new(topic).with_op(op).with_id(id);
    event.with_data(Json::encode(&data).unwrap())
}

pub(crate) fn extant(serial: u64, ids: &[&str]) -> Value {
    json!({"type": "RESOURCES_EXTANT", "serial": serial, "ids": ids})
}

pub(crate) fn removed(serial: u64, ids: &[&str]) -> Value {
    json!({"type": "RESOURCES_REMOVED", "serial": serial, "ids": ids})
}

pub(crate) fn push(entries: Value) -> Value {
    json!({"type": "UPDATE_RESOURCES", "serial": null, "resources": entries})
}

pub(crate) fn test(field: &str, op: &str, value: Value) -> Value {
    json!({"field": field, "op": op, "value": value})
}

/// Fails the test if `future` hangs.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    let limited = tokio::time::timeout(Duration::from_secs(90), future);
    limited.await.expect("timed out")
}
