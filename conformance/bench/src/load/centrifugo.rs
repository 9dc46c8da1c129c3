//! Centrifugo's wire: connecting, subscribing, and recovering.

use anyhow::{Result, ensure};
use jsonwebtoken::Algorithm;
use serde_json::{Value, json};

use super::frames::{BINARY, TEXT, push_masked};
use super::wire::{now, sign, user_id};

pub(crate) const NAMESPACE: &str = "bench";

/// The start of the reply to `subscribe`, which is the second command, in each framing.
pub(super) const SUBSCRIBED: &[u8] = br#"{"id":2,"subscribe""#;
pub(super) const SUBSCRIBED_IN_PROTOBUF: &[u8] = b"\x08\x02\x32";

/// Where a client is in its channel.
#[derive(Debug, Clone, Default)]
pub(super) struct Position {
    epoch: String,
    offset: u64,
}

pub(super) fn greeting(
    secret: &str,
    user: usize,
    channel: &str,
    from: Option<&Position>,
) -> Result<Vec<u8>> {
    let mut subscribe = json!({"channel": channel});
    if let Some(Position { epoch, offset }) = from {
        subscribe = json!({"channel": channel, "recover": true, "epoch": epoch, "offset": offset});
    }
    let connect = json!({"id": 1, "connect": {"token": token(secret, user)?}});
    let (text, mut frame) = (
        format!("{connect}\n{}", json!({"id": 2, "subscribe": subscribe})),
        Vec::new(),
    );
    push_masked(&mut frame, TEXT, text.as_bytes());
    Ok(frame)
}

pub(super) fn greeting_in_protobuf(secret: &str, user: usize, channel: &str) -> Result<Vec<u8>> {
    let sized = |bytes: &[u8]| match bytes.len() {
        size @ ..128 => [&[size as u8], bytes].concat(),
        size => [&[size as u8 | 0x80, (size >> 7) as u8], bytes].concat(),
    };
    // Each request has one field, a string numbered 1.
    let command = |id: u8, request: u8, text: &str| {
        let request_body = [vec![0x0a], sized(text.as_bytes())].concat();
        sized(&[vec![0x08, id, request << 3 | 2], sized(&request_body)].concat())
    };
    let (commands, mut frame) = (
        [command(1, 4, &token(secret, user)?), command(2, 5, channel)],
        Vec::new(),
    );
    push_masked(&mut frame, BINARY, &commands.concat());
    Ok(frame)
}

/// Follows a JSON reply as an SDK does, and gives the data of its publications.
pub(super) fn read(reply: &[u8], position: &mut Option<Position>) -> Result<Vec<String>> {
    let mut reply: Value = serde_json::from_slice(reply)?;
    ensure!(
        reply.get("error").is_none_or(|it| it["temporary"] == true),
        "a client got {reply}"
    );
    let mut publications = Vec::from_iter(reply.pointer_mut("/push/pub").map(Value::take));
    if let Some(result) = reply.get_mut("subscribe") {
        *position = Some(Position {
            epoch: result["epoch"].as_str().unwrap_or_default().into(),
            offset: result["offset"].as_u64().unwrap_or(0),
        });
        publications = serde_json::from_value(result["publications"].take()).unwrap_or_default();
    }
    if let (Some(position), Some(last)) = (position, publications.last()) {
        position.offset = last["offset"].as_u64().unwrap_or(0);
    }
    Ok(publications
        .iter()
        .map(|it| it["data"].to_string())
        .collect())
}

fn token(secret: &str, user: usize) -> Result<String> {
    let claims = json!({"sub": user_id(user), "iat": now()?, "exp": now()? + 3600});
    sign(Algorithm::HS256, secret, &claims)
}
