//! The event socket, as the core sees it.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use isogloss_core::http::{Handshake, Refusal, Request, RequestExt, Route};
use isogloss_core::{
    AuthError, Authenticator, CloseReason, Credential, CredentialKind, Denial, Dialect, Encoder,
    Endpoint, Event, Hub, Limits, Message, Peer, Principal, Session, Skip, async_trait,
};

use crate::origins::{self, Origins};
use crate::permissions::PermissionMap;
use crate::session::EventSession;
use crate::{FreeSdnBuilder, Sites, encode, routes};

pub(crate) const NAME: &str = "freesdn";
pub(crate) const COOKIE: &str = "freesdn_access";

/// The FreeSDN dialect: the socket at `/api/v1/ws`, and `GET /api/v1/ws/stats`. Cloning is cheap.
#[derive(Clone)]
pub struct FreeSdn(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) authenticator: Arc<dyn Authenticator>,
    pub(crate) origins: Origins,
    pub(crate) permissions: PermissionMap,
    pub(crate) sites: Option<Box<dyn Sites>>,
    pub(crate) available_events: Vec<String>,
    pub(crate) limits: Limits,
    pub(crate) sequence: AtomicU64,
    pub(crate) active_connections: AtomicUsize,
}

impl FreeSdn {
    /// Starts on the dialect's settings.
    pub fn builder() -> FreeSdnBuilder {
        FreeSdnBuilder::new()
    }
}

#[async_trait]
impl Dialect for FreeSdn {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new(NAME)
            .path("/api/v1/ws")
            .limits(self.0.limits.clone())
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        let request = handshake.request();
        self.0.origins.check(request, peer)?;
        let mut session = EventSession::new(Arc::clone(&self.0), request.host());
        let in_query = request.query("token");
        let credentials = [
            credential(request, CredentialKind::Token, in_query.as_deref()),
            credential(request, CredentialKind::Cookie, request.cookie(COOKIE)),
        ];
        for credential in credentials.into_iter().flatten() {
            match session.authenticate(peer, credential).await {
                Ok(()) => break,
                Err(AuthError::Revoked) => {
                    peer.close(CloseReason::Revoked);
                    break;
                }
                Err(AuthError::TooManyConnections) => return Err(origins::forbidden()),
                Err(error @ AuthError::Unavailable) => return Err(error.into()),
                // The front end renews its cookie only after an upgrade and a close with 1008.
                Err(_) => {}
            }
        }
        Ok(Box::new(session))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        encode::frame(event, &self.0.sequence, frame)
    }

    fn routes(&self, hub: &Hub) -> Vec<Route> {
        routes::all(&self.0, hub)
    }

    async fn check_token(&self, hub: &Hub, token: Credential) -> Option<Result<Principal, Denial>> {
        Some(hub.examine(&*self.0.authenticator, &token).await)
    }

    fn has_effect(&self, _: &Message) -> bool {
        false
    }
}

impl fmt::Debug for FreeSdn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FreeSdn")
            .field("limits", &self.0.limits)
            .finish_non_exhaustive()
    }
}

pub(crate) fn credential(
    request: &Request,
    kind: CredentialKind,
    secret: Option<&str>,
) -> Option<Credential> {
    let credential = Credential::new(kind, secret.filter(|secret| !secret.is_empty())?);
    Some((request.host().into_iter()).fold(credential, Credential::with_host))
}
