//! One connection's side of the protocol.

use std::sync::Arc;

use bytes::Bytes;
use isogloss_core::http::Client;
use isogloss_core::{
    Admitted, Cause, CloseFrame, CloseReason, Denial, Feed, Message, Peer, Session, SubscribeError,
    async_trait,
};

use crate::cursor::Request;
use crate::dialect::Shared;
use crate::intake::Window;
use crate::queries::Queries;
use crate::wire::{
    ClientMessage, DecodeError, QueryCode, QueryId, ServerMessage, SubmissionCode, id_prefix,
    record_prefix,
};
use crate::{Filter, PublicKey, Reference, Rejection, encode};

pub(crate) struct RelaySession {
    relay: Arc<Shared>,
    peer: Peer,
    client: Client,
    admitted: Admitted,
    window: Window,
    queries: Arc<Queries>,
}

#[async_trait]
impl Session for RelaySession {
    async fn message(&mut self, peer: &Peer, message: Message) {
        let Message::Binary(message) = message else {
            return peer.close(CloseReason::Unsupported);
        };
        let (id, opened) = match ClientMessage::decode(&message) {
            Ok(ClientMessage::Submission { record }) => {
                return self
                    .submit(peer, id_prefix(record), Ok(message.slice_ref(record)))
                    .await;
            }
            Err(DecodeError::MalformedSubmission(id_prefix)) => {
                return self
                    .submit(peer, id_prefix, Err(SubmissionCode::REJECTED_INVALID))
                    .await;
            }
            Ok(ClientMessage::Get { id, references }) => (id, self.get(id, references).await),
            Ok(ClientMessage::Query { id, limit, filter }) => {
                (id, self.query(id, limit, filter).await)
            }
            Ok(ClientMessage::Subscribe { id, limit, filter }) => {
                (id, self.subscribe(id, limit, filter).await)
            }
            Ok(ClientMessage::Unsubscribe { id }) => (id, Err(QueryCode::ON_REQUEST)),
            Err(DecodeError::MalformedQuery(id)) => (id, Err(QueryCode::REJECTED_INVALID)),
            Err(DecodeError::TooShort | DecodeError::UnexpectedType(_)) => {
                return peer.close(CloseReason::Protocol);
            }
        };
        if let Err(code) = opened {
            self.queries.end(id);
            reply(peer, ServerMessage::QueryClosed { id, code });
        }
    }

    fn farewell(&mut self, _: &Peer, reason: CloseReason) -> CloseFrame {
        let is_shutdown = reason == CloseReason::Shutdown;
        self.queries
            .end_all(is_shutdown.then_some(QueryCode::SHUTTING_DOWN));
        reason.into()
    }
}

impl Drop for RelaySession {
    fn drop(&mut self) {
        self.relay.connections.lock().remove(&self.peer.id());
    }
}

impl RelaySession {
    pub(crate) fn new(relay: Arc<Shared>, client: Client, admitted: Admitted, peer: &Peer) -> Self {
        let queries = Arc::new(Queries::new(Arc::clone(&relay), peer.clone(), client));
        relay
            .connections
            .lock()
            .insert(peer.id(), Arc::clone(&queries));
        Self {
            relay,
            peer: peer.clone(),
            client,
            admitted,
            window: Window::new(),
            queries,
        }
    }

    async fn submit(
        &self,
        peer: &Peer,
        id_prefix: [u8; 32],
        record: Result<Bytes, SubmissionCode>,
    ) {
        let record = self.admit().map_err(SubmissionCode::from).and(record);
        let sender = (peer, self.client, &self.window);
        self.relay.intake.submit(sender, id_prefix, record).await;
    }

    async fn get(&self, id: QueryId, references: &[[u8; 48]]) -> Result<(), QueryCode> {
        self.prepare(id, size_of_val(references)).await?;
        let references = references.iter().copied().map(Reference::from_bytes);
        self.queries
            .start(id, Request::Get(references.collect()), None);
        Ok(())
    }

    async fn query(&self, id: QueryId, limit: u32, filter: &[u8]) -> Result<(), QueryCode> {
        self.prepare(id, filter.len()).await?;
        let filter = self.allowed_filter(filter, limit)?;
        self.queries
            .start(id, Request::Search { filter, limit }, None);
        Ok(())
    }

    async fn subscribe(&self, id: QueryId, limit: u32, filter: &[u8]) -> Result<(), QueryCode> {
        self.prepare(id, filter.len()).await?;
        let filter = self.allowed_filter(filter, limit)?;
        // The feed comes before the snapshot, so that every record is in one or the other.
        let feed = self.held_feed(id, &filter).await?;
        self.queries
            .start(id, Request::Search { filter, limit }, Some(feed));
        Ok(())
    }

    /// Makes way for a request of `size` bytes, which will see all that this client has submitted.
    async fn prepare(&self, id: QueryId, size: usize) -> Result<(), QueryCode> {
        self.window.settled().await;
        self.queries.end(id);
        self.admit()?;
        let has_room = self.queries.has_room_for(size);
        has_room.then_some(()).ok_or(QueryCode::REJECTED_TOO_FAST)
    }

    fn admit(&self) -> Result<(), Rejection> {
        let (policy, client) = (&self.relay.policy, &self.client);
        let verdict = policy.standing(client).and_then(|()| policy.admit(client));
        if let Err(ban @ (Rejection::TemporaryBan | Rejection::PermanentBan)) = verdict {
            let denial = Denial::new(Cause::Permission, "the client is banned");
            self.peer.count_refusal(denial);
            self.queries.end_all(Some(ban.into()));
        }
        verdict
    }

    fn allowed_filter(&self, bytes: &[u8], limit: u32) -> Result<Arc<Filter>, QueryCode> {
        let filter = Filter::parse(bytes).map_err(|cause| {
            tracing::debug!(address = %self.client.address(), %cause, "an invalid filter was sent");
            QueryCode::REJECTED_INVALID
        })?;
        self.relay.policy.query(&self.client, &filter, limit)?;
        Ok(Arc::new(filter))
    }

    async fn held_feed(&self, id: QueryId, filter: &Arc<Filter>) -> Result<Feed, QueryCode> {
        let mut feed = self.admitted.feed().with_prefix(&record_prefix(id)).held();
        feed.set_filter(Some(self.relay.filters.share(filter)));
        let viewer = self.client.public_key().map(PublicKey::from_bytes);
        for key in encode::feed_keys(filter, viewer) {
            feed.subscribe(key).await.map_err(|error| match error {
                SubscribeError::TooMany(_) => QueryCode::REJECTED_TOO_FAST,
                _ => QueryCode::INTERNAL_ERROR,
            })?;
        }
        Ok(feed)
    }
}

pub(crate) fn reply(peer: &Peer, message: ServerMessage<'_>) {
    peer.send(encoded(message));
}

pub(crate) fn encoded(message: ServerMessage<'_>) -> Vec<u8> {
    message
        .encode()
        .expect("no record is too long for a message")
}
