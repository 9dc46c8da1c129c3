//! The channel, as the core and the application see it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::http::{Handshake, Refusal};
use isogloss_core::{
    Authenticator, Dialect, Endpoint, Hub, Json, Limits, Message, Peer, Session, async_trait,
};
use percent_encoding::percent_decode_str;
use tokio::sync::watch;

use super::exchange::Exchange;
use super::session::AgentSession;
use super::wire::Hello;
use super::{Agent, AgentsBuilder, Command, CommandError, Handler};
use crate::origins::Origins;

const PATH: &str = "/api/v1/agents/ws/";
const MAX_ID_BYTES: usize = 200;

/// The dialect that agents speak, and the way to command them. Cloning is cheap.
#[derive(Clone)]
pub struct Agents(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub(super) exchange: Arc<Exchange>,
    pub(super) authenticator: Arc<dyn Authenticator>,
    pub(super) handler: Box<dyn Handler>,
    pub(super) origins: Origins,
    pub(super) limits: Limits,
    pub(super) heartbeat_timeout: Duration,
    pub(super) reports_per_second: u32,
    /// Each connection holds a receiver until its work is done.
    pub(super) at_work: watch::Sender<()>,
}

impl Agents {
    /// Starts on a channel to be mounted on `hub`.
    ///
    /// `authenticator` gets an agent's key, with its id as the credential's name. The principal's
    /// user must be that id, its role [`ROLE`](super::ROLE), and its sites, if any, those where
    /// the agent may be. [`Revoked`](isogloss_core::AuthError::Revoked) says that it is disabled.
    pub fn builder(hub: &Hub, authenticator: impl Authenticator) -> AgentsBuilder {
        AgentsBuilder::new(hub, Arc::new(authenticator))
    }

    /// Sends a command once, on whichever node holds the agent, and gives the payload of the
    /// `action_result` that ends it. An agent has at most 256 commands open, each of up to 1 MiB.
    ///
    /// Dropping the future stops the waiting, not the agent.
    pub async fn command(&self, agent_id: &str, command: Command) -> Result<Json, CommandError> {
        self.0.exchange.command(agent_id, command).await
    }

    /// The agents that are connected to any node, in the order of their ids.
    pub fn connected(&self) -> Vec<Agent> {
        self.0.exchange.board.agents()
    }

    /// Waits until this node has no agent, and the [`Handler`] has taken every report and
    /// departure. Await it after a drain, with a time limit, so that an exit loses none of them.
    pub async fn finished(&self) {
        self.0.at_work.closed().await;
    }
}

#[async_trait]
impl Dialect for Agents {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new("freesdn_agent")
            .path(format!("{PATH}*"))
            .limits(self.0.limits.clone())
    }

    async fn accept(
        &self,
        handshake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        self.0.origins.check(handshake.request(), peer)?;
        let id = agent_id(handshake.request().uri().path());
        Ok(Box::new(AgentSession::new(Arc::clone(&self.0), id)))
    }

    fn has_effect(&self, message: &Message) -> bool {
        !Hello::is(message.as_bytes())
    }
}

impl fmt::Debug for Agents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Agents")
            .field("limits", &self.0.limits)
            .finish_non_exhaustive()
    }
}

fn agent_id(path: &str) -> Option<String> {
    let id = percent_decode_str(path.strip_prefix(PATH)?);
    let id = id.decode_utf8().ok()?;
    let is_odd = |letter: char| letter == '/' || letter.is_control();
    ((1..=MAX_ID_BYTES).contains(&id.len()) && !id.contains(is_odd)).then(|| id.into_owned())
}
