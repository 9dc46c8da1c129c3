//! Tokens as a backend mints them, for the tests of what is done with them.

use std::time::UNIX_EPOCH;

use isogloss_core::jwt::{Algorithm, Keyring, NumericDate};
use serde_json::{Value, json};

use crate::support::{Gateway, Socket};

pub(crate) const SECRET: &str = "the secret of both dialects";

/// Both dialects with JWTs, in one tenant.
pub(crate) fn both_dialects() -> String {
    format!(
        "[cozy]\nsecret = '{SECRET}'\nhosts = {{ '*' = 'acme' }}\n[freesdn]\nsecret = '{SECRET}'\n"
    )
}

pub(crate) fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs()
}

pub(crate) fn sign(secret: &str, claims: &Value) -> String {
    Keyring::new(secret).sign(Algorithm::Hs256, claims).unwrap()
}

impl Gateway {
    /// The claims of a good token of Ann's, with some changed.
    pub(crate) fn claims(&self, dialect: &str, changes: Value) -> Value {
        let mut claims = match dialect {
            "cozy" => json!({"aud": "access", "iss": self.tenant(), "scope": "*"}),
            _ => {
                json!({"aud": "freesdn-api", "iss": "freesdn", "type": "access", "org_id": "acme"})
            }
        };
        for mut more in [
            json!({"sub": "ann", "iat": NumericDate::now(), "exp": now() + 3600}),
            changes,
        ] {
            claims
                .as_object_mut()
                .unwrap()
                .append(more.as_object_mut().unwrap());
        }
        claims
    }

    pub(crate) fn mint(&self, dialect: &str, changes: Value) -> String {
        sign(SECRET, &self.claims(dialect, changes))
    }

    /// An admitted client of Cozy or FreeSDN, or the close code of its refusal.
    pub(crate) async fn present(&self, dialect: &str, token: &str) -> Result<Socket, u16> {
        if dialect == "cozy" {
            return self.subscribe(token).await;
        }
        let mut socket = self.connect("/api/v1/ws", &[]).await.unwrap();
        socket.send(json!({"type": "auth", "token": token})).await;
        match socket.next().await.unwrap() {
            tokio_tungstenite::tungstenite::Message::Close(frame) => {
                Err(frame.unwrap().code.into())
            }
            message if message.to_text().unwrap().contains(r#""connected""#) => Ok(socket),
            _ => Err(socket.closed().await),
        }
    }
}

impl Socket {
    /// Whether a client of Cozy or FreeSDN still gets answers.
    pub(crate) async fn is_open(&mut self) -> bool {
        self.send(json!({"type": "ping", "method": "PING"})).await;
        let answer = self.text().await;
        answer.contains("pong") || answer.contains("405")
    }
}
