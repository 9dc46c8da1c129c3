//! The logs as of one message, which stand in for all before it.

use async_nats::jetstream::stream::Stream;
use bytes::Bytes;
use isogloss_core::BoxError;
use serde::{Deserialize, Serialize};

use super::Mark;
use crate::stream::{Spec, found};
use crate::wire;

/// The last tokens of the subjects of a node's claim to write a snapshot, and of a [`Snapshot`].
pub(super) const CLAIM: &str = "claim";
pub(super) const COMPLETE: &str = "complete";

/// Stored after the last of its pieces, which have a subject of their own.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Snapshot {
    /// The last message of the log that it covers.
    pub(super) mark: Mark,
    /// Where its claim is.
    pub(super) claim: u64,
    pub(super) pieces: u64,
    pub(super) bytes: u64,
}

impl Snapshot {
    /// The latest, and where it is.
    pub(super) async fn last(
        stream: &Stream,
        spec: &Spec,
    ) -> Result<Option<(u64, Self)>, BoxError> {
        let subject = spec.subject(COMPLETE);
        match found(stream.get_last_raw_message_by_subject(&subject).await)? {
            Some(message) => Ok(Some((message.sequence, wire::decode(&message.payload)?.0))),
            None => Ok(None),
        }
    }

    /// The last token of the subject of the pieces that go with a claim.
    pub(super) fn token(claim: u64) -> String {
        format!("piece-{claim}")
    }

    /// Its pieces, unless one is missing.
    pub(super) async fn load(
        &self,
        stream: &Stream,
        spec: &Spec,
    ) -> Result<Option<Vec<Bytes>>, BoxError> {
        let subject = spec.subject(&Self::token(self.claim));
        let (mut pieces, mut after) = (Vec::new(), self.claim);
        for _ in 0..self.pieces {
            let next = stream.get_first_raw_message_by_subject(&subject, after + 1);
            let Some(message) = found(next.await)? else {
                return Ok(None);
            };
            after = message.sequence;
            pieces.push(message.payload);
        }
        Ok(Some(pieces))
    }
}
