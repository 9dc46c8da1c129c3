//! What nodes send and store: MessagePack values in a row, of which the first is the format.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::link::NodeId;

pub(crate) const FORMAT: u32 = 1;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Unreadable {
    #[error("a message has format version {0}, and this release reads up to {FORMAT}")]
    Newer(u32),
    #[error("a message is malformed: {0}")]
    Malformed(#[from] rmp_serde::decode::Error),
}

/// Sent to all nodes. Pulses are numbered, so that a gap shows a loss between NATS servers.
#[derive(Serialize, Deserialize)]
pub(crate) struct Pulse {
    pub(crate) node: NodeId,
    pub(crate) server: String,
    pub(crate) number: u64,
    /// In a link's first pulse, how the node's earlier links ended, as no later pulse will show.
    pub(crate) earlier: Vec<(NodeId, u64)>,
}

/// Follows a [`Pulse`]. The first release sends none, and reads past it.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Postscript {
    /// Whether the node has stopped for good, and need not be waited for.
    pub(crate) is_leaving: bool,
}

/// Sent to one node.
#[derive(Serialize, Deserialize)]
pub(crate) enum Signal {
    /// From the node itself: the broker has dealt with all that it sent before.
    Echo(u64),
    /// Asks for a reply.
    Ping,
    /// Asks for a reply once the node has applied a stream up to a position.
    Reach(String, u64),
    /// The sender is behind with the node's events.
    Pause(NodeId),
    Resume(NodeId),
    /// Asks for the hub's answer. The first release cannot read it.
    Ask(Bytes),
}

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    let mut out = Vec::new();
    append(&mut out, &FORMAT);
    append(&mut out, value);
    out.into()
}

pub(crate) fn append(out: &mut Vec<u8>, value: &impl Serialize) {
    rmp_serde::encode::write(out, value).expect("our own types always serialise");
}

/// Reads what [`encode`] wrote, and gives what follows it too.
pub(crate) fn decode<T: DeserializeOwned>(message: &Bytes) -> Result<(T, Bytes), Unreadable> {
    let mut rest = &message[..];
    match rmp_serde::from_read(&mut rest)? {
        FORMAT => Ok((rmp_serde::from_read(&mut rest)?, message.slice_ref(rest))),
        other => Err(Unreadable::Newer(other)),
    }
}
