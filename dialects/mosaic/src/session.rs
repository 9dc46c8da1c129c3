//! One socket. The protocol has no client messages, so this only holds the subscriptions.

use isogloss_core::{CloseFrame, CloseReason, Feed, Message, Peer, Session, async_trait};

pub(crate) struct MosaicSession {
    _feed: Feed,
}

impl MosaicSession {
    pub(crate) fn new(feed: Feed) -> Self {
        Self { _feed: feed }
    }
}

#[async_trait]
impl Session for MosaicSession {
    async fn message(&mut self, _: &Peer, _: Message) {}

    fn farewell(&mut self, _: &Peer, reason: CloseReason) -> CloseFrame {
        match reason {
            CloseReason::Revoked | CloseReason::Expired => CloseFrame::new(1008, "session revoked"),
            _ => reason.into(),
        }
    }
}
