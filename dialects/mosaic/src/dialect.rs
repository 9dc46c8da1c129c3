//! Mosaic, as the core sees it.

use std::fmt;
use std::sync::Arc;

use isogloss_core::http::{Handshake, Refusal, Request, RequestExt, Route, StatusCode};
use isogloss_core::storage::StorageError;
use isogloss_core::{
    Admitted, AuthError, Authenticator, Credential, Denial, Dialect, Encoder, Endpoint, Event, Hub,
    Key, Message, Peer, Principal, Session, Skip, async_trait,
};

use crate::accounts::Accounts;
use crate::focus::Foci;
use crate::routes::{self, Throttles, guard};
use crate::session::MosaicSession;
use crate::snapshots::Snapshots;
use crate::wire::INSPECTOR;
use crate::{ApiError, FocusObserver, MosaicBuilder, SetupError, TickSource, User, encode, ticker};

pub(crate) const NAME: &str = "mosaic";
pub(crate) const SOCKET_PATH: &str = "/api/ws";

/// The Mosaic dialect. A hub has at most one. Cloning is cheap.
#[derive(Clone)]
pub struct Mosaic(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) hub: Hub,
    pub(crate) endpoint: Endpoint,
    pub(crate) tenant: String,
    /// What every socket is subscribed to.
    pub(crate) topics: Vec<Key>,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) throttles: Throttles,
    pub(crate) foci: Foci,
    pub(crate) snapshots: Snapshots,
    pub(crate) source: Option<Box<dyn TickSource>>,
    pub(crate) observer: Option<Box<dyn FocusObserver>>,
}

impl Mosaic {
    /// Starts on a dialect to be mounted on `hub`, in whose storage it keeps its state.
    pub fn builder(hub: &Hub) -> MosaicBuilder {
        MosaicBuilder::new(hub)
    }

    /// Finds who sent a request to a route of your own, by cookie or key. A method that changes
    /// something must also pass Mosaic's check against cross-site requests.
    pub async fn authorize(&self, request: &Request) -> Result<Principal, ApiError> {
        guard::authorize(&self.0, request).await
    }

    /// Replaces this node's users. Those who were removed or edited lose their logins, and their
    /// sockets are closed; the others notice nothing.
    pub async fn set_users(&self, users: impl IntoIterator<Item = User>) -> Result<(), SetupError> {
        self.0.accounts.set_users(users.into_iter().collect()).await
    }

    async fn admit(&self, request: &Request, peer: &Peer) -> Result<Admitted, AuthError> {
        let accounts: Arc<dyn Authenticator> = self.0.accounts.clone();
        let credentials = guard::credentials(&self.0, request);
        if credentials.is_empty() {
            peer.count_refusal(guard::no_credential());
        }
        let admit = |credential| peer.authenticate(&accounts, credential);
        let admitted = guard::first_accepted(credentials, admit).await?;
        // A logout or a rotation since the check did not find this peer under its user yet.
        if !self.0.accounts.is_current(admitted.principal()) {
            return Err(peer.count_refusal(AuthError::Revoked.into()));
        }
        Ok(admitted)
    }
}

#[async_trait]
impl Dialect for Mosaic {
    fn endpoint(&self) -> Endpoint {
        self.0.endpoint.clone()
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        let request = handshake.request();
        let admitted = self.admit(request, peer).await.map_err(ApiError::from)?;
        if request.is_cross_origin() {
            peer.count_refusal(Denial::cross_origin(request));
            return Err(Refusal::new(
                StatusCode::FORBIDDEN,
                "the Origin is not this Host",
            ));
        }
        for frame in ticker::overview(&self.0, admitted.principal()).await {
            peer.send_json(&frame);
        }
        let mut feed = admitted.feed();
        for key in &self.0.topics {
            feed.subscribe(key.clone()).await?;
        }
        if self.0.source.is_none() {
            self.0.snapshots.greet(peer, admitted.principal().user());
        }
        Ok(Box::new(MosaicSession::new(feed)))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        encode::frame(&self.0.topics, event, frame)
    }

    fn routes(&self, _: &Hub) -> Vec<Route> {
        routes::all(&self.0)
    }

    async fn check_token(&self, hub: &Hub, key: Credential) -> Option<Result<Principal, Denial>> {
        Some((hub.examine(&*self.0.accounts, &key.with_tenant(&self.0.tenant))).await)
    }

    fn has_effect(&self, _: &Message) -> bool {
        false
    }

    fn tailor(&self, event: &Event) -> Option<Vec<Event>> {
        let is_inspector = event.topic() == INSPECTOR && event.tenant() == self.0.tenant;
        is_inspector.then(|| self.0.foci.tailor(event)).flatten()
    }

    async fn absorb(&self, events: &[Event]) -> Result<(), StorageError> {
        self.0.snapshots.absorb(&self.0.tenant, events).await
    }
}

impl fmt::Debug for Mosaic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mosaic")
            .field("tenant", &self.0.tenant)
            .finish_non_exhaustive()
    }
}
