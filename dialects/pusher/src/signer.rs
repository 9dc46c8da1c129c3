//! The protocol's signatures: HMAC-SHA256 under an app's secret, in hexadecimal.

use std::time::UNIX_EPOCH;

use hmac::{Hmac, KeyInit, Mac};
use isogloss_core::http::HeaderMap;
use isogloss_core::{BoxError, Json, Secret};
use sha2::Sha256;

/// An [app](crate::App::signer)'s key and secret.
#[derive(Debug, Clone)]
pub struct Signer {
    key: String,
    secret: Secret,
}

impl Signer {
    /// The `auth` that a backend gives a socket for a channel, with the `channel_data` if there is any.
    pub fn authorize(&self, socket_id: &str, channel: &str, channel_data: Option<&str>) -> String {
        let text = Self::subscription(socket_id, channel, channel_data);
        format!("{}:{}", self.key, self.sign(text.as_bytes()))
    }

    /// The headers and the body of a request that carries these [webhooks](crate::App::webhook). It
    /// holds the time, so make it anew for each attempt.
    pub fn webhook(&self, events: &[Json]) -> Result<(HeaderMap, Vec<u8>), BoxError> {
        let (time, events) = (UNIX_EPOCH.elapsed()?, serde_json::to_string(events)?);
        let body = format!(r#"{{"time_ms":{},"events":{events}}}"#, time.as_millis());
        let mut headers = HeaderMap::new();
        headers.insert("x-pusher-key", self.key.parse()?);
        headers.insert("x-pusher-signature", self.sign(body.as_bytes()).parse()?);
        Ok((headers, body.into()))
    }

    pub(crate) fn new(key: String, secret: Secret) -> Self {
        Self { key, secret }
    }

    pub(crate) fn key(&self) -> &str {
        &self.key
    }

    pub(crate) fn subscription(socket_id: &str, channel: &str, data: Option<&str>) -> String {
        match data {
            Some(data) => format!("{socket_id}:{channel}:{data}"),
            None => format!("{socket_id}:{channel}"),
        }
    }

    /// Whether `auth` is `KEY:SIGNATURE` of `text`.
    pub(crate) fn vouches(&self, auth: &str, text: &str) -> bool {
        let parts = auth.rsplit_once(':');
        parts.is_some_and(|(key, signature)| key == self.key && self.signed(signature, text))
    }

    pub(crate) fn signed(&self, signature: &str, text: &str) -> bool {
        let verify = |bytes: Vec<u8>| self.mac(text.as_bytes()).verify_slice(&bytes).is_ok();
        hex::decode(signature).is_ok_and(verify)
    }

    fn sign(&self, text: &[u8]) -> String {
        hex::encode(self.mac(text).finalize().into_bytes())
    }

    fn mac(&self, text: &[u8]) -> Hmac<Sha256> {
        let mac = Hmac::<Sha256>::new_from_slice(self.secret.expose().as_bytes());
        mac.expect("HMAC takes any key").chain_update(text)
    }
}
