//! Cozy, as the core sees it.

use std::fmt;
use std::sync::Arc;

use isogloss_core::http::{Handshake, Refusal, Route};
use isogloss_core::{
    Authenticator, Dialect, Encoder, Endpoint, Event, Hub, Limits, Peer, Session, Skip, async_trait,
};

use crate::hosts::Hosts;
use crate::session::CozySession;
use crate::wire::SUBPROTOCOL;
use crate::{CozyBuilder, encode, routes};

pub(crate) const NAME: &str = "cozy";
pub(crate) const PATH: &str = "/realtime/";

/// The Cozy dialect: the socket at `/realtime/`, and `POST /realtime/:doctype/:id`. Cloning is cheap.
#[derive(Clone)]
pub struct Cozy(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) authenticator: Arc<dyn Authenticator>,
    pub(crate) hosts: Arc<Hosts>,
    pub(crate) open_doctypes: Vec<String>,
    pub(crate) limits: Limits,
    pub(crate) max_notification_bytes: usize,
}

impl Cozy {
    /// Starts on the dialect's settings.
    pub fn builder() -> CozyBuilder {
        CozyBuilder::new()
    }

    /// The tenant to publish to for the instance at `domain`, port included, in Unicode or in
    /// punycode. Once hosts are mapped, one that is not named has none: `*` would pool them all.
    pub fn tenant_of(&self, domain: &str) -> Option<String> {
        self.0.hosts.tenant_of(domain)
    }
}

#[async_trait]
impl Dialect for Cozy {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new(NAME)
            .path(PATH)
            .subprotocol(SUBPROTOCOL)
            .limits(self.0.limits.clone())
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        _: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        let host = self.0.hosts.served(handshake.request());
        let host = host.ok_or_else(routes::unknown_host)?;
        Ok(Box::new(CozySession::new(Arc::clone(&self.0), host)))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        encode::frame(event, frame)
    }

    fn routes(&self, hub: &Hub) -> Vec<Route> {
        routes::all(&self.0, hub)
    }
}

impl fmt::Debug for Cozy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cozy")
            .field("hosts", &self.0.hosts)
            .finish_non_exhaustive()
    }
}
