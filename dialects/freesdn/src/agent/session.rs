//! What one agent sends.

use std::sync::Arc;

use isogloss_core::{
    AuthError, Cause, CloseFrame, CloseReason, Credential, CredentialKind, Denial, Message, Peer,
    Principal, Session, async_trait,
};
use serde_json::json;

use super::dialect::Shared;
use super::link::Link;
use super::wire::Hello;
use super::{Agent, ROLE};

const BAD_HELLO: u16 = 4001;
const REFUSED: u16 = 4003;

pub(super) struct AgentSession {
    shared: Arc<Shared>,
    /// `None` if the path holds no valid id.
    agent_id: Option<String>,
    /// `None` until the agent is authenticated.
    link: Option<Link>,
    refusal_code: u16,
}

enum Rejection {
    /// An `auth_error`, after which the agent never tries again.
    ForGood(u16, &'static str),
    ForNow(CloseReason),
}

impl AgentSession {
    pub(super) fn new(shared: Arc<Shared>, agent_id: Option<String>) -> Self {
        Self {
            shared,
            agent_id,
            link: None,
            refusal_code: REFUSED,
        }
    }

    async fn first_message(&mut self, peer: &Peer, message: &Message) {
        let hello = serde_json::from_slice(message.as_bytes()).unwrap_or_default();
        match self.authenticate(peer, hello).await {
            Ok(agent) => self.link = Some(Link::start(&self.shared, peer, agent)),
            Err(Rejection::ForGood(code, message)) => {
                peer.send_json(&json!({"type": "auth_error", "message": message}));
                self.refusal_code = code;
                peer.close(CloseReason::Unauthorized);
            }
            Err(Rejection::ForNow(reason)) => peer.close(reason),
        }
    }

    async fn authenticate(&self, peer: &Peer, hello: Hello) -> Result<Agent, Rejection> {
        let counted = |cause, code, message: &'static str| {
            peer.count_refusal(Denial::new(cause, message));
            Rejection::ForGood(code, message)
        };
        if hello.agent_key.is_empty() || hello.site_id.is_empty() {
            return Err(counted(
                Cause::Missing,
                BAD_HELLO,
                "Missing agent_key or site_id",
            ));
        }
        let id = self.agent_id.as_deref();
        let id = id.ok_or_else(|| counted(Cause::Handshake, BAD_HELLO, "Invalid agent ID"))?;
        let key = Credential::new(CredentialKind::Token, hello.agent_key).with_name(id);
        let admitted = peer.authenticate(&self.shared.authenticator, key).await;
        let admitted = admitted.map_err(|error| match error {
            AuthError::Invalid | AuthError::Expired => {
                Rejection::ForGood(REFUSED, "Invalid credentials")
            }
            AuthError::Revoked => Rejection::ForGood(REFUSED, "Agent is disabled"),
            _ => Rejection::ForNow(error.into()),
        })?;
        let agent = Agent {
            id: id.to_owned(),
            tenant: admitted.principal().tenant().to_owned(),
            site_id: hello.site_id,
            heartbeat: None,
        };
        vouches(admitted.principal(), &agent)
            .map_err(|message| counted(Cause::Invalid, REFUSED, message))?;
        Ok(agent)
    }
}

#[async_trait]
impl Session for AgentSession {
    async fn message(&mut self, peer: &Peer, message: Message) {
        let Some(link) = &mut self.link else {
            return self.first_message(peer, &message).await;
        };
        link.take(&message).await;
    }

    fn revalidated(&mut self, peer: &Peer) {
        if let (Some(link), Some(principal)) = (&self.link, peer.principal())
            && vouches(&principal, link.agent()).is_err()
        {
            peer.close(CloseReason::Revoked);
        }
    }

    fn farewell(&mut self, _: &Peer, reason: CloseReason) -> CloseFrame {
        let code = match reason {
            CloseReason::AuthTimeout => BAD_HELLO,
            CloseReason::Unauthorized => self.refusal_code,
            CloseReason::Revoked | CloseReason::Expired => REFUSED,
            _ => reason.code(),
        };
        CloseFrame::new(code, "")
    }
}

fn vouches(principal: &Principal, agent: &Agent) -> Result<(), &'static str> {
    let mut sites = principal.sites().peekable();
    if principal.user() != agent.id {
        Err("Invalid credentials")
    } else if principal.role() != Some(ROLE) {
        Err("Agent is not approved")
    } else if sites.peek().is_some() && !sites.any(|site| site == agent.site_id) {
        Err("Site mismatch")
    } else {
        Ok(())
    }
}
