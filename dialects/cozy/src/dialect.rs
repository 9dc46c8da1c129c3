//! Cozy, as the core sees it.

use std::fmt;
use std::sync::Arc;

use isogloss_core::http::{Handshake, Refusal, RequestExt, Route};
use isogloss_core::{
    Authenticator, Authorizer, Credential, Denial, Dialect, Encoder, Endpoint, Event, Hub, Limits,
    Message, Peer, Principal, Session, Skip, async_trait,
};

use crate::cookies::CookieNames;
use crate::hosts::Hosts;
use crate::session::CozySession;
use crate::wire::SUBPROTOCOL;
use crate::{CozyBuilder, encode, routes, token};

pub(crate) const NAME: &str = "cozy";
pub(crate) const PATH: &str = "/realtime/";

/// The Cozy dialect: the socket at `/realtime/`, and `POST /realtime/:doctype/:id`. Cloning is cheap.
#[derive(Clone)]
pub struct Cozy(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) authenticator: Arc<dyn Authenticator>,
    pub(crate) authorizer: Option<Box<dyn Authorizer>>,
    pub(crate) cookies: CookieNames,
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
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        let request = handshake.request();
        let host = self.0.hosts.served(request.host()).map_err(|denial| {
            peer.count_refusal(denial);
            routes::unknown_host()
        })?;
        let cookies = self.0.cookies.pick(request);
        Ok(Box::new(CozySession::new(
            Arc::clone(&self.0),
            host,
            cookies,
        )))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        encode::frame(event, frame)
    }

    fn routes(&self, hub: &Hub) -> Vec<Route> {
        routes::all(&self.0, hub)
    }

    /// With no host, the token is taken to its issuer's.
    async fn check_token(&self, hub: &Hub, token: Credential) -> Option<Result<Principal, Denial>> {
        let (hosts, secret) = (&self.0.hosts, token.secret());
        let issuer = token::claimed_issuer(secret.expose());
        let host = token.host().or(issuer.as_deref()).unwrap_or("localhost");
        let credential =
            (hosts.served(Some(host))).map(|host| hosts.credential(&host, secret.clone()));
        Some(async { hub.examine(&*self.0.authenticator, &credential?).await }.await)
    }

    fn has_effect(&self, _: &Message) -> bool {
        false
    }
}

impl fmt::Debug for Cozy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cozy")
            .field("hosts", &self.0.hosts)
            .finish_non_exhaustive()
    }
}
