//! Mercure, as the core sees it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::history::Keep;
use isogloss_core::http::{Handshake, HeaderMap, Refusal, Request, Route};
use isogloss_core::{
    Credential, Denial, Dialect, Encoder, Endpoint, Event, Hub, Limits, Peer, Principal, Session,
    Skip, async_trait,
};

use crate::access::Filters;
use crate::origins::Origins;
use crate::token::Verifier;
use crate::{MercureBuilder, encode, routes, session};

/// The dialect's name, and that of its one log.
pub(crate) const NAME: &str = "mercure";

/// The Mercure dialect: subscribing and publishing at [`PATH`](Self::PATH). Cloning is cheap.
///
/// Each event of its tenant is an update. One is private unless its `meta` has `"public": true`.
#[derive(Clone)]
pub struct Mercure(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) subscribers: Verifier,
    pub(crate) publishers: Verifier,
    /// Who a subscriber with no token is, if there may be one.
    pub(crate) anonymous: Option<Principal>,
    pub(crate) filters: Filters,
    pub(crate) tenant: String,
    pub(crate) origins: Origins,
    pub(crate) history_size: usize,
    pub(crate) history_age: Option<Duration>,
    pub(crate) is_shared: bool,
    pub(crate) limits: Limits,
    pub(crate) max_update_bytes: usize,
}

impl Mercure {
    /// Where the protocol puts the hub.
    pub const PATH: &str = "/.well-known/mercure";

    /// Starts on the dialect's settings.
    pub fn builder() -> MercureBuilder {
        MercureBuilder::new()
    }
}

#[async_trait]
impl Dialect for Mercure {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new(NAME)
            .path(Self::PATH)
            .event_stream()
            .keeps_history()
            .limits(self.0.limits.clone())
    }

    fn handshake_headers(&self, request: &Request) -> HeaderMap {
        self.0.origins.headers(request)
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        Ok(Box::new(session::open(&self.0, handshake, peer).await?))
    }

    fn keep(&self, event: &Event, add: &mut dyn FnMut(Keep)) {
        if event.tenant() == self.0.tenant {
            let keep = Keep::new(NAME, self.0.history_size);
            let keep = self.0.history_age.into_iter().fold(keep, Keep::age);
            add(encode::own_id(event).into_iter().fold(keep, Keep::label));
        }
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        if event.tenant() != self.0.tenant {
            return Err(Skip::new("the hub serves another tenant"));
        }
        encode::update(event, frame)
    }

    fn routes(&self, hub: &Hub) -> Vec<Route> {
        routes::all(&self.0, hub)
    }

    async fn check_token(&self, hub: &Hub, token: Credential) -> Option<Result<Principal, Denial>> {
        Some(hub.examine(&self.0.subscribers, &token).await)
    }
}

impl fmt::Debug for Mercure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mercure")
            .field("tenant", &self.0.tenant)
            .finish_non_exhaustive()
    }
}
