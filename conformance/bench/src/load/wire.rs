//! What a subscriber says in each protocol, and the credentials that it shows.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};
use isogloss_record::wire::{ClientMessage, QueryId, ServerMessage};
use isogloss_record::{Filter, Kind};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use memchr::memmem;
use serde_json::{Value, json};

use super::frames::{BINARY, TEXT, push_masked};
use super::{centrifugo, pusher};

/// The `Host` header, the name on the certificate, and so the tenant.
pub(crate) const HOST: &str = "localhost";
pub(crate) const MOSAIC_TOPIC: &str = "bench:event";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wire {
    Cozy,
    FreeSdn,
    Mosaic,
    Record,
    Nats,
    Mercure,
    Nchan,
    Pusher,
    /// Each subscriber is a member of a presence channel.
    PusherPresence,
    Centrifugo,
    CentrifugoProtobuf,
}

impl Wire {
    /// The topic that workloads use, unless they need a second.
    pub(crate) fn topic(self) -> &'static str {
        match self {
            Self::Cozy | Self::Nats | Self::Record | Self::Mercure | Self::Nchan => {
                "com.example.files"
            }
            Self::FreeSdn => "device.updated",
            Self::Mosaic => MOSAIC_TOPIC,
            Self::Pusher | Self::PusherPresence => "com.example.files",
            Self::Centrifugo | Self::CentrifugoProtobuf => "bench:files",
        }
    }

    pub(crate) fn is_event_stream(self) -> bool {
        matches!(self, Self::Mercure | Self::Nchan)
    }

    /// The request that opens a connection. That of an event stream subscribes it to `topic`.
    pub(super) fn opening(self, secret: &str, user: usize, topic: &str) -> Result<String> {
        let (path, header) = match self {
            Self::Mercure | Self::Nchan => return stream_request(secret, user, topic, None),
            Self::Cozy => (
                "/realtime/",
                "Sec-WebSocket-Protocol: io.cozy.websocket".into(),
            ),
            Self::FreeSdn => (
                "/api/v1/ws",
                format!("Cookie: freesdn_access={}", freesdn_token(secret, user)?),
            ),
            Self::Mosaic => (
                "/api/ws",
                format!("Authorization: Bearer {}", mosaic_key(secret, user)),
            ),
            Self::Record => ("/record", "Sec-WebSocket-Protocol: mosaic2024".into()),
            Self::Nats => ("/", "Accept: */*".into()),
            Self::Pusher | Self::PusherPresence => ("/app/bench?protocol=7", "Accept: */*".into()),
            Self::Centrifugo => ("/connection/websocket", "Accept: */*".into()),
            Self::CentrifugoProtobuf => (
                "/connection/websocket",
                "Sec-WebSocket-Protocol: centrifuge-protobuf".into(),
            ),
        };
        Ok(format!(
            "GET {path} HTTP/1.1\r\nHost: {HOST}\r\nOrigin: http://{HOST}\r\nUpgrade: websocket\r\n\
             Connection: Upgrade\r\nSec-WebSocket-Key: aXNvZ2xvc3MtYmVuY2ghIQ==\r\n\
             Sec-WebSocket-Version: 13\r\n{header}\r\n\r\n"
        ))
    }

    /// What a subscriber of `room` asks for. Event streams have no ids to subscribe to.
    pub(super) fn topic_of(self, topic: &str, room: Option<&str>) -> String {
        match room.filter(|_| self.is_event_stream()) {
            Some(room) => format!("{topic}/{room}"),
            None => topic.into(),
        }
    }

    /// The frames that authenticate and subscribe, to `ids` or with none to all of `topic`, and
    /// ask for a confirmation. Empty where the upgrade itself subscribes.
    pub(super) fn greeting(
        self,
        secret: &str,
        user: usize,
        topic: &str,
        ids: &[String],
    ) -> Result<Vec<u8>> {
        let mut frames = Vec::new();
        let mut say = |text: String| push_masked(&mut frames, TEXT, text.as_bytes());
        match self {
            Self::Cozy => {
                let token = cozy_token(secret, user, topic)?;
                say(format!(r#"{{"method":"AUTH","payload":"{token}"}}"#));
                if ids.is_empty() {
                    say(format!(
                        r#"{{"method":"SUBSCRIBE","payload":{{"type":"{topic}"}}}}"#
                    ));
                }
                for id in ids {
                    say(format!(
                        r#"{{"method":"SUBSCRIBE","payload":{{"type":"{topic}","id":"{id}"}}}}"#
                    ));
                }
                frames.extend(self.round_trip(0));
            }
            Self::FreeSdn => {
                say(json!({"type": "subscribe", "subscriptions": [topic]}).to_string())
            }
            Self::Mosaic | Self::Mercure | Self::Nchan | Self::PusherPresence => {}
            Self::Pusher => {
                let channel = ids.first().map_or(topic, String::as_str);
                say(pusher::subscribe(json!({"channel": channel})));
            }
            Self::Centrifugo => {
                let channel = ids
                    .first()
                    .map_or(topic.into(), |id| format!("{topic}/{id}"));
                return centrifugo::greeting(secret, user, &channel, None);
            }
            Self::CentrifugoProtobuf => {
                return centrifugo::greeting_in_protobuf(secret, user, topic);
            }
            Self::Record => {
                let filter = Filter::builder().kinds([Kind::CHAT]).build()?;
                let subscribe = ClientMessage::Subscribe {
                    id: QueryId::new(user as u16),
                    limit: 1,
                    filter: filter.as_bytes(),
                };
                push_masked(&mut frames, BINARY, &subscribe.encode()?);
            }
            Self::Nats => {
                let mut commands = NATS_CONNECT.to_owned();
                if ids.is_empty() {
                    commands += &format!("SUB {topic} 1\r\n");
                }
                for (number, id) in ids.iter().enumerate() {
                    commands += &format!("SUB {topic}.{id} {number}\r\n");
                }
                push_masked(&mut frames, BINARY, (commands + "PING\r\n").as_bytes());
            }
        }
        Ok(frames)
    }

    /// A frame with `padding` extra bytes, which changes nothing and gets a confirmation.
    /// Cozy confirms no command, but does answer an unknown one.
    pub(super) fn round_trip(self, padding: usize) -> Vec<u8> {
        let pad = "x".repeat(padding);
        let (opcode, text) = match self {
            Self::Nats => (BINARY, format!("PUB nobody {padding}\r\n{pad}\r\nPING\r\n")),
            _ => (TEXT, format!(r#"{{"method":"SYNC","pad":"{pad}"}}"#)),
        };
        let mut frame = Vec::new();
        push_masked(&mut frame, opcode, text.as_bytes());
        frame
    }

    /// Whether `message` is the confirmation. A refusal is an error.
    pub(super) fn confirms(self, message: &[u8]) -> Result<bool> {
        let has = |text: &str| memmem::find(message, text.as_bytes()).is_some();
        let (confirms, is_harmless) = match self {
            Self::Cozy => (has("405 Method Not Allowed"), false),
            Self::FreeSdn => (has(r#""subscribed""#), has(r#""connected""#)),
            Self::Mosaic | Self::Mercure | Self::Nchan | Self::PusherPresence => (false, false),
            Self::Pusher => (has("subscription_succeeded"), has("connection_established")),
            Self::Centrifugo => (
                message.starts_with(centrifugo::SUBSCRIBED),
                has(r#""connect""#),
            ),
            Self::CentrifugoProtobuf => {
                let reply = message.get(1..).unwrap_or_default();
                (
                    reply.starts_with(centrifugo::SUBSCRIBED_IN_PROTOBUF),
                    reply.starts_with(b"\x08\x01\x2a"),
                )
            }
            Self::Record => (
                matches!(
                    ServerMessage::decode(message)?,
                    ServerMessage::LocallyComplete { .. }
                ),
                false,
            ),
            Self::Nats => (has("PONG"), !has("-ERR")),
        };
        ensure!(
            confirms || is_harmless,
            "a subscriber was told {}",
            message.escape_ascii()
        );
        Ok(confirms)
    }
}

pub(super) const NATS_CONNECT: &str = "CONNECT {\"verbose\":false}\r\n";

/// What a browser's `EventSource` sends, with a token that grants `topic`.
pub(super) fn stream_request(
    secret: &str,
    user: usize,
    topic: &str,
    cursor: Option<&str>,
) -> Result<String> {
    let claims = json!({
        "sub": user_id(user), "iat": now()?, "exp": now()? + 3600,
        "mercure": {"subscribe": [topic]},
    });
    let token = sign(Algorithm::HS256, secret, &claims)?;
    let cursor = cursor.map(|id| format!("Last-Event-ID: {id}\r\n"));
    Ok(format!(
        "GET /.well-known/mercure?topic={topic} HTTP/1.1\r\nHost: {HOST}\r\n\
         Accept: text/event-stream\r\nCookie: mercureAuthorization={token}\r\n{}\r\n",
        cursor.unwrap_or_default()
    ))
}

pub(crate) fn mosaic_key(secret: &str, user: usize) -> String {
    format!("{user:08}{secret}")
}

fn cozy_token(secret: &str, user: usize, topic: &str) -> Result<String> {
    let claims = json!({
        "aud": "access", "iss": HOST, "sub": user_id(user), "iat": now()?,
        "scope": format!("{topic}:GET"),
    });
    sign(Algorithm::HS512, secret, &claims)
}

fn freesdn_token(secret: &str, user: usize) -> Result<String> {
    let claims = json!({
        "iss": "freesdn", "aud": "freesdn-api", "type": "access", "sub": user_id(user),
        "org_id": HOST, "role": "viewer", "iat": now()?, "exp": now()? + 3600,
    });
    sign(Algorithm::HS256, secret, &claims)
}

/// As long as the ids that real deployments have.
pub(super) fn user_id(user: usize) -> String {
    format!("{user:032x}")
}

pub(super) fn sign(algorithm: Algorithm, secret: &str, claims: &Value) -> Result<String> {
    let key = EncodingKey::from_secret(secret.as_bytes())?;
    Ok(jsonwebtoken::encode(&Header::new(algorithm), claims, &key)?)
}

pub(super) fn now() -> Result<u64> {
    Ok(SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs())
}
