//! A subscriber for tests that are about the gateway, and not about a dialect.

use serde_json::{Value, json};

use crate::support::{Gateway, Socket};

pub(crate) const TOPIC: &str = "io.test.things";

/// Cozy, in whose streams no event is dropped or merged.
pub(crate) const COZY: &str =
    "[cozy]\nsecret = \"a Cozy secret that is long enough to sign with\"\n";

impl Gateway {
    /// Cozy's tenant is the `Host`.
    pub(crate) fn tenant(&self) -> String {
        self.address.to_string()
    }

    pub(crate) fn event(&self, data: Value) -> Value {
        json!({ "tenant": self.tenant(), "topic": TOPIC, "data": data })
    }

    pub(crate) async fn token_for(&self, user: &str) -> String {
        self.run(&["token", "cozy", "--user", user, "--scope", TOPIC])
            .await
    }

    /// A Cozy client of [`TOPIC`], or the close code of its refusal.
    pub(crate) async fn subscribe(&self, token: &str) -> Result<Socket, u16> {
        subscribe(self.connect("/realtime/", &[]).await.unwrap(), token).await
    }

    pub(crate) async fn subscriber(&self, user: &str) -> Socket {
        self.subscribe(&self.token_for(user).await).await.unwrap()
    }

    /// Publishes an event, which must be the next that `socket` gets.
    pub(crate) async fn reaches(&self, socket: &mut Socket) {
        self.publish(self.event(json!({ "probe": true }))).await;
        assert_eq!(socket.json().await["payload"]["doc"]["probe"], true);
    }
}

pub(crate) async fn subscribe(mut socket: Socket, token: &str) -> Result<Socket, u16> {
    socket
        .send(json!({ "method": "AUTH", "payload": token }))
        .await;
    socket
        .send(json!({ "method": "SUBSCRIBE", "payload": { "type": TOPIC } }))
        .await;
    // Cozy acknowledges nothing, but answers in order.
    socket.send(json!({ "method": "UNKNOWN" })).await;
    match socket.json().await["payload"]["status"].as_str() {
        Some("405 Method Not Allowed") => Ok(socket),
        _ => Err(socket.closed().await),
    }
}

/// `text` as editors and shells save it.
pub(crate) fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        text.into(),
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ]
}
