//! The relay, as the core sees it.

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

use isogloss_core::http::{Handshake, HeaderValue, Refusal, RequestExt, StatusCode, header};
use isogloss_core::{
    Cause, CloseReason, Denial, Dialect, Encoder, Endpoint, Event, Hub, Peer, Principal, Session,
    Skip, async_trait,
};
use parking_lot::Mutex;

use crate::intake::Intake;
use crate::ledger::Ledger;
use crate::live::LiveFilters;
use crate::queries::Queries;
use crate::session::RelaySession;
use crate::store::{RecordStore, View};
use crate::wire::{SUBPROTOCOL, SubmissionCode};
use crate::{LogEntry, PublicKey, RecordLog, RecordPolicy, RelayBuilder, StoreError, encode};

pub(crate) const NAME: &str = "record";

const EXTENSIONS: &str = "x-mosaic-extensions";
const SERVICE_URL: &str = "x-mosaic-service-url";

/// The record dialect: it stores what clients submit, and serves it to those who ask.
/// Cloning is cheap.
#[derive(Clone)]
pub struct Relay(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) endpoint: Endpoint,
    pub(crate) intake: Intake,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) log: Option<Arc<dyn RecordLog>>,
    pub(crate) policy: Arc<dyn RecordPolicy>,
    pub(crate) filters: Arc<LiveFilters>,
    /// By peer id. A session removes its own.
    pub(crate) connections: Mutex<BTreeMap<u64, Arc<Queries>>>,
    pub(crate) max_queries: usize,
    pub(crate) query_timeout: Duration,
    pub(crate) service_url: Option<HeaderValue>,
}

impl Relay {
    /// Starts on a relay that keeps its records in `store`, to be mounted on `hub`.
    pub fn builder(hub: &Hub, store: impl RecordStore) -> RelayBuilder {
        RelayBuilder::new(hub, Box::new(store))
    }

    /// Applies the next entries of a [`RecordLog`](crate::RecordLog) in one transaction, delivers
    /// the accepted ones to this node's subscribers, and returns a code for each.
    ///
    /// `position` is the log's own number for the last entry, and must be greater than
    /// [`position`](Self::position). Nodes may cut the log into different batches. After an error
    /// nothing is stored or delivered: apply the same entries again before any later ones.
    ///
    /// Not cancel safe: the entries may be stored and not delivered.
    pub async fn apply(
        &self,
        entries: Vec<LogEntry>,
        position: u64,
    ) -> Result<Vec<SubmissionCode>, StoreError> {
        self.0.ledger.apply(entries, Some(position)).await
    }

    /// The codes that the entries would get now, or the store's error. Nothing is stored or
    /// delivered, so a log can use this to leave out what would change nothing.
    pub async fn rehearse(
        &self,
        entries: Vec<LogEntry>,
    ) -> Result<Vec<SubmissionCode>, StoreError> {
        self.0.ledger.rehearse(entries).await
    }

    /// Takes in records of another node's [`snapshot`](Self::snapshot), without judging or delivering
    /// them: at each address the highest ID stays. Give the present [`position`](Self::position)
    /// until the last of them, and [`interrupt`](Self::interrupt) first.
    pub async fn restore(&self, entries: Vec<LogEntry>, position: u64) -> Result<(), StoreError> {
        self.0.ledger.restore(entries, position).await
    }

    /// All that is stored now. Reading it may block.
    pub async fn snapshot(&self) -> Result<Box<dyn View + Send>, StoreError> {
        self.0.ledger.read(|store| store.snapshot()).await
    }

    /// The size of all stored records together. The first call reads them all.
    pub async fn stored_bytes(&self) -> Result<u64, StoreError> {
        self.0.ledger.stored_bytes().await
    }

    /// Closes the relay's connections with "try again", because records may have been missed.
    pub fn interrupt(&self) {
        let connections: Vec<_> = self.0.connections.lock().values().cloned().collect();
        for queries in connections {
            queries.peer().close(CloseReason::TryAgain);
        }
    }

    /// Ends the open queries and subscriptions of each client whose
    /// [`standing`](RecordPolicy::standing) is refused, with that code. Call it after adding a ban.
    pub fn enforce_bans(&self) {
        let connections: Vec<_> = self.0.connections.lock().values().cloned().collect();
        for queries in connections {
            queries.enforce_ban();
        }
    }

    /// The position of the last batch that changed the store. Follow the log from after it.
    pub async fn position(&self) -> Result<u64, StoreError> {
        self.0
            .ledger
            .read(|store| store.snapshot()?.position())
            .await
    }
}

#[async_trait]
impl Dialect for Relay {
    fn endpoint(&self) -> Endpoint {
        self.0.endpoint.clone()
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        let request = handshake.request();
        // Revisions reuse message types with other layouts, so never guess.
        let offers_any = request
            .headers()
            .contains_key(header::SEC_WEBSOCKET_PROTOCOL);
        if offers_any && handshake.subprotocol() != Some(SUBPROTOCOL) {
            let text = format!("this relay speaks only the subprotocol {SUBPROTOCOL}");
            peer.count_refusal(Denial::new(Cause::Handshake, text.clone()));
            return Err(Refusal::new(StatusCode::BAD_REQUEST, text));
        }

        if self.0.log.as_ref().is_some_and(|log| log.health().is_err()) {
            let text = "this node's records are out of date; try again";
            return Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, text));
        }

        let client = request.client();
        let user = client
            .public_key()
            .map(|key| PublicKey::from_bytes(key).to_string());
        let admitted = peer.admit(Principal::new(
            self.0.ledger.tenant(),
            user.unwrap_or_default(),
        ))?;

        if request.headers().contains_key(EXTENSIONS) {
            let none = HeaderValue::from_static("-");
            handshake.response_headers().insert(EXTENSIONS, none);
        }
        if let Some(url) = &self.0.service_url {
            handshake
                .response_headers()
                .insert(SERVICE_URL, url.clone());
        }
        Ok(Box::new(RelaySession::new(
            Arc::clone(&self.0),
            client,
            admitted,
            peer,
        )))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        encode::frame(event, frame)
    }

    fn index_ids(&self, event: &Event, add: &mut dyn FnMut(&[u8])) {
        encode::index_ids(event, add);
    }
}

impl fmt::Debug for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Relay").field(&self.0.endpoint).finish()
    }
}
