//! Pusher's wire: signed batches, and members who keep the list of their channel.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use serde_json::{Value, json};

use super::frames::{TEXT, push_masked};
use super::shape::{Event, Shape};
use super::wire::{HOST, now};

pub(crate) const APP: &str = "1";
pub(crate) const KEY: &str = "bench";

/// One user in one presence channel.
pub(super) struct Member {
    secret: String,
    user: usize,
    channel: String,
    pub(super) list: BTreeSet<usize>,
}

impl Member {
    pub(super) fn new(secret: &str, user: usize, room: &str) -> Self {
        Self {
            secret: secret.into(),
            user,
            channel: format!("presence-{room}"),
            list: BTreeSet::new(),
        }
    }

    /// Tells whether the message was the list.
    pub(super) fn take(&mut self, message: &[u8], replies: &mut Vec<u8>) -> Result<bool> {
        let frame: Value = serde_json::from_slice(message)?;
        let data: Value = serde_json::from_str(frame["data"].as_str().context(frame.to_string())?)?;
        let user = |id: &Value| {
            anyhow::Ok(
                id.as_str()
                    .context("an id is no string")?
                    .parse::<usize>()?,
            )
        };
        match frame["event"].as_str().unwrap_or_default() {
            "pusher:connection_established" => {
                let member =
                    json!({"user_id": self.user, "user_info": {"name": "A User"}}).to_string();
                let socket = data["socket_id"].as_str().unwrap_or_default();
                let signature = sign(&self.secret, &format!("{socket}:{}:{member}", self.channel))?;
                let auth = format!("{KEY}:{signature}");
                let wanted = json!({"channel": self.channel, "auth": auth, "channel_data": member});
                push_masked(replies, TEXT, subscribe(wanted).as_bytes());
            }
            "pusher_internal:subscription_succeeded" => {
                let ids = data["presence"]["ids"].as_array().into_iter().flatten();
                self.list = ids.map(user).collect::<Result<_>>()?;
                return Ok(true);
            }
            "pusher_internal:member_added" => {
                ensure!(
                    self.list.insert(user(&data["user_id"])?),
                    "a member came twice"
                )
            }
            _ => ensure!(
                self.list.remove(&user(&data["user_id"])?),
                "a member left twice"
            ),
        }
        Ok(false)
    }
}

pub(super) fn subscribe(data: Value) -> String {
    json!({"event": "pusher:subscribe", "data": data}).to_string()
}

pub(super) fn batch(
    secret: &str,
    shape: &Shape,
    events: impl Iterator<Item = Event>,
) -> Result<Vec<u8>> {
    let item = |Event { id, data }| {
        let channel = shape.rooms.map_or(shape.topic.into(), |_| id);
        json!({"channel": channel, "name": "App\\Events\\Updated", "data": data})
    };
    let body = json!({"batch": Vec::from_iter(events.map(item))}).to_string();
    let (path, md5) = (
        format!("/apps/{APP}/batch_events"),
        hex::encode(Md5::digest(&body)),
    );
    let query = format!(
        "auth_key={KEY}&auth_timestamp={}&auth_version=1.0&body_md5={md5}",
        now()?
    );
    let signature = sign(secret, &format!("POST\n{path}\n{query}"))?;
    let request = format!(
        "POST {path}?{query}&auth_signature={signature} HTTP/1.1\r\nHost: {HOST}\r\n\
         Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    Ok(request.into())
}

fn sign(secret: &str, text: &str) -> Result<String> {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes())?;
    Ok(hex::encode(mac.chain_update(text).finalize().into_bytes()))
}
