//! Centrifugo, as the core sees it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::history::Keep;
use isogloss_core::http::{Handshake, Refusal, Route};
use isogloss_core::presence::Change;
use isogloss_core::{
    Authenticator, Authorizer, Credential, Denial, Dialect, Encoder, Endpoint, Event, Hub, Limits,
    Peer, Principal, Secret, Session, Skip, async_trait,
};

use crate::framing::{self, FORMS, JSON_SUBPROTOCOL, PROTOBUF_SUBPROTOCOL};
use crate::namespace::Namespaces;
use crate::orders::{self, Orders};
use crate::publication::{self, Meta, OPEN, log_of};
use crate::session::Connection;
use crate::token::Verifier;
use crate::wire::Reply;
use crate::{Backend, CentrifugoBuilder, api, presence};

pub(crate) const NAME: &str = "centrifugo";

/// The Centrifugo dialect: its socket at [`PATH`](Self::PATH), and its API. Cloning is cheap.
///
/// Each event of its tenant is a publication in the channel that its topic names. It reaches an
/// anonymous client, or one that the unnamed namespace has let in, only if its `meta` has
/// `"public": true`, unless a token or the backend granted the subscription.
#[derive(Clone)]
pub struct Centrifugo(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) tenant: String,
    pub(crate) verifier: Verifier,
    pub(crate) authenticator: Option<Arc<dyn Authenticator>>,
    pub(crate) authorizer: Option<Box<dyn Authorizer>>,
    pub(crate) rpc: Option<Box<dyn Backend>>,
    pub(crate) messages: Option<Box<dyn Backend>>,
    pub(crate) api_key: Option<Secret>,
    pub(crate) namespaces: Namespaces,
    pub(crate) is_shared: bool,
    pub(crate) limits: Limits,
    pub(crate) max_channels: usize,
    pub(crate) ping_interval: Duration,
    pub(crate) pong_timeout: Duration,
    pub(crate) orders: Arc<Orders>,
}

impl Centrifugo {
    /// Where SDKs connect.
    pub const PATH: &str = "/connection/websocket";

    /// Starts on the dialect's settings.
    pub fn builder() -> CentrifugoBuilder {
        CentrifugoBuilder::new()
    }
}

#[async_trait]
impl Dialect for Centrifugo {
    fn endpoint(&self) -> Endpoint {
        let endpoint = Endpoint::new(NAME)
            .path(Self::PATH)
            .subprotocol(JSON_SUBPROTOCOL)
            .subprotocol(PROTOBUF_SUBPROTOCOL)
            .forms(FORMS)
            .keeps_presence()
            .limits(self.0.limits.clone());
        match self.0.namespaces.have_history() {
            true => endpoint.keeps_history(),
            false => endpoint,
        }
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        framing::choose(handshake, peer);
        Ok(Box::new(Connection::new(&self.0)))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        let reply = Reply {
            push: Some(self.0.push(event)?),
            ..Reply::default()
        };
        framing::encode(frame, &reply);
        Ok(())
    }

    fn index_ids(&self, event: &Event, add: &mut dyn FnMut(&[u8])) {
        if publication::is_open(event) {
            add(OPEN);
        }
    }

    fn keep(&self, event: &Event, add: &mut dyn FnMut(Keep)) {
        if event.tenant() == self.0.tenant
            && let Ok(namespace) = self.0.namespaces.with_history(event.topic())
            && !(event.dialect().is_some() && Meta::of(event).skip_history)
        {
            (namespace.keep(&log_of(event.topic())).into_iter()).for_each(add);
        }
    }

    fn presence_changed(&self, _: &Hub, change: &Change, send: &mut dyn FnMut(Event)) {
        presence::announcement(change).into_iter().for_each(send);
    }

    fn routes(&self, hub: &Hub) -> Vec<Route> {
        let orders = Arc::clone(&self.0.orders);
        hub.answer(orders::QUESTION, move |hub, addressed| {
            let orders = Arc::clone(&orders);
            async move { orders.hand_out(&hub, addressed).await }
        });
        api::routes(&self.0, hub)
    }

    async fn check_token(&self, hub: &Hub, token: Credential) -> Option<Result<Principal, Denial>> {
        let verdict = hub.examine(&self.0.verifier, &token).await;
        Some(match self.0.second_opinion(&verdict) {
            Some(authenticator) => {
                hub.examine(&**authenticator, &token.with_tenant(&self.0.tenant))
                    .await
            }
            None => verdict,
        })
    }
}

impl fmt::Debug for Centrifugo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Centrifugo")
            .field("tenant", &self.0.tenant)
            .finish_non_exhaustive()
    }
}
