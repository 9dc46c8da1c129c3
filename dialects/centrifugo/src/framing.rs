//! The two framings, which are the dialect's two forms of an event.

use isogloss_core::http::{Handshake, RequestExt};
use isogloss_core::{CloseReason, Encoder, Message, Peer};
use prost::Message as _;

use crate::wire::{Command, Reply};

pub(crate) const JSON_SUBPROTOCOL: &str = "centrifuge-json";
pub(crate) const PROTOBUF_SUBPROTOCOL: &str = "centrifuge-protobuf";

const JSON: u8 = 0;
const PROTOBUF: u8 = 1;
pub(crate) const FORMS: u8 = 2;

pub(crate) fn choose(handshake: &Handshake, peer: &Peer) {
    let is_asked = |name| {
        handshake
            .request()
            .query(name)
            .is_some_and(|it| it == "protobuf")
    };
    if handshake.subprotocol() == Some(PROTOBUF_SUBPROTOCOL)
        || is_asked("format")
        || is_asked("cf_protocol")
    {
        peer.set_form(PROTOBUF);
    }
}

/// Takes the next command off a message. `None` if it cannot be read.
pub(crate) fn next_command(peer: &Peer, rest: &mut &[u8]) -> Option<Command> {
    if peer.form() == PROTOBUF {
        return Command::decode_length_delimited(rest).ok();
    }
    let mut commands = serde_json::Deserializer::from_slice(rest).into_iter();
    // Serde would take an array for a struct.
    let command = commands
        .next()?
        .ok()
        .filter(|_| rest.trim_ascii_start().starts_with(b"{"));
    *rest = rest[commands.byte_offset()..].trim_ascii_start();
    command
}

/// A payload that is not JSON closes a JSON client.
pub(crate) fn send(peer: &Peer, reply: &Reply) {
    match write(peer.form(), reply) {
        Some(message) => peer.send(message),
        None => peer.close(CloseReason::Unsupported),
    }
}

pub(crate) fn encode(frame: &mut Encoder<'_>, reply: &Reply) {
    match write(frame.form(), reply) {
        Some(Message::Text(text)) => frame.push_str(&text),
        Some(Message::Binary(bytes)) => frame.push_bytes(&bytes),
        None => frame.close_readers(),
    };
}

fn write(form: u8, reply: &Reply) -> Option<Message> {
    if form != JSON {
        return Some(reply.encode_length_delimited_to_vec().into());
    }
    let mut text = serde_json::to_string(reply).ok()?;
    // It parts replies, and in a payload is only white space.
    if text.contains('\n') {
        text.retain(|c| c != '\n');
    }
    Some(text.into())
}
