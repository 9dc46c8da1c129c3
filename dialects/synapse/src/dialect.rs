//! Synapse, as the core sees it.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use isogloss_core::http::{Handshake, Refusal, Route};
use isogloss_core::storage::StorageError;
use isogloss_core::{
    Credential, CredentialKind, Denial, Dialect, Endpoint, Event, Hub, Limits, Message, Peer,
    Principal, Session, Skip, async_trait,
};

use crate::auth::Gate;
use crate::backend::NoBackend;
use crate::files::DownloadDir;
use crate::offers::Offers;
use crate::pending::Pending;
use crate::session::SynapseSession;
use crate::wire::ServerMessage;
use crate::{Backend, Call, Resources, SynapseBuilder, events, routes};

pub(crate) const NAME: &str = "synapse";

/// The Synapse RPC, with its uploads and downloads. Cloning is cheap.
///
/// The table is filled through [`resources`](Self::resources), or by publishing events whose topic
/// is a resource's type and whose op is create, update or delete.
#[derive(Clone)]
pub struct Synapse(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) hub: Hub,
    pub(crate) path: String,
    pub(crate) tenant: String,
    pub(crate) limits: Limits,
    pub(crate) gate: Gate,
    pub(crate) resources: Resources,
    pub(crate) backend: Option<Box<dyn Backend>>,
    pub(crate) offers: Offers,
    pub(crate) pending: Pending,
    pub(crate) download_dir: Option<Arc<DownloadDir>>,
    pub(crate) spool_dir: PathBuf,
    pub(crate) max_torrent_bytes: u64,
    pub(crate) max_archive_bytes: u64,
}

impl Synapse {
    /// Starts on a dialect for `hub`.
    pub fn builder(hub: &Hub) -> SynapseBuilder {
        SynapseBuilder::new(hub)
    }

    /// The table that clients see.
    pub fn resources(&self) -> &Resources {
        &self.0.resources
    }
}

#[async_trait]
impl Dialect for Synapse {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new(NAME)
            .path(&self.0.path)
            .limits(self.0.limits.clone())
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        self.0
            .gate
            .admit(handshake.request(), peer, &self.0.tenant)
            .await?;
        peer.send_json(&ServerMessage::RpcVersion { major: 0, minor: 1 });
        Ok(Box::new(SynapseSession::new(Arc::clone(&self.0), peer)))
    }

    async fn check_token(&self, hub: &Hub, token: Credential) -> Option<Result<Principal, Denial>> {
        let password = Credential::new(CredentialKind::Password, token.secret().clone());
        let password = token
            .host()
            .into_iter()
            .fold(password, Credential::with_host);
        let authenticator = self.0.gate.authenticator()?;
        Some((hub.examine(authenticator, &password.with_tenant(&self.0.tenant))).await)
    }

    fn routes(&self, _: &Hub) -> Vec<Route> {
        routes::all(&self.0)
    }

    async fn absorb(&self, events: &[Event]) -> Result<(), StorageError> {
        events::absorb(&self.0, events).await
    }

    fn preview(&self, event: &Event) -> Result<Message, Skip> {
        events::preview(&self.0, event)
    }

    fn own_reach(&self, event: &Event) -> usize {
        events::reach(&self.0, event).unwrap_or(0)
    }

    fn own_subscriptions(&self) -> usize {
        self.resources().state().read().watchers.count()
    }
}

impl fmt::Debug for Synapse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Synapse")
            .field("path", &self.0.path)
            .field("tenant", &self.0.tenant)
            .finish_non_exhaustive()
    }
}

impl Shared {
    pub(crate) fn backend(&self) -> &dyn Backend {
        self.backend.as_deref().unwrap_or(&NoBackend)
    }

    pub(crate) fn call(&self, principal: Option<Principal>) -> Call {
        Call {
            principal: principal.unwrap_or_else(|| Principal::anonymous(&self.tenant)),
            resources: self.resources.clone(),
            download_dir: self.download_dir.clone(),
        }
    }
}
