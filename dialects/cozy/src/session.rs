//! One client's commands.

use std::sync::Arc;

use isogloss_core::{
    AuthError, CloseFrame, CloseReason, Feed, Key, Message, Peer, Principal, Secret, Session,
    SubscribeError, async_trait,
};

use crate::dialect::Shared;
use crate::hosts::Host;
use crate::scope;
use crate::wire::{ClientMessage, Problem, Selector, ServerMessage};

pub(crate) struct CozySession {
    shared: Arc<Shared>,
    /// Kept for a later AUTH, unless the principal's tenant already spells it.
    host: Option<Host>,
    /// `None` until the client is authenticated.
    feed: Option<Feed>,
}

impl CozySession {
    pub(crate) fn new(shared: Arc<Shared>, host: Host) -> Self {
        Self {
            shared,
            host: Some(host),
            feed: None,
        }
    }

    async fn authenticate(&mut self, peer: &Peer, token: Secret) {
        if token.expose().is_empty() {
            peer.count_auth_failure();
            return turn_away(peer, Problem::unauthorized());
        }
        let earlier = peer.principal();
        let tenant = earlier.as_ref().map(Principal::tenant);
        let host = self
            .host
            .as_deref()
            .map(String::as_str)
            .or(tenant)
            .unwrap_or_default();
        let credential = self.shared.hosts.credential(host, token);
        let authenticator = &self.shared.authenticator;
        match peer.authenticate(authenticator, credential).await {
            Ok(admitted) => {
                let tenant = admitted.principal().tenant();
                self.host.take_if(|host| **host == *tenant);
                self.feed.get_or_insert_with(|| admitted.feed());
                self.drop_forbidden(admitted.principal());
            }
            Err(error @ (AuthError::Unavailable | AuthError::TooManyConnections)) => {
                let title = format!("The client is not admitted: {error}");
                refuse(peer, Problem::unavailable(title));
                peer.close(error.into());
            }
            Err(AuthError::Invalid) => turn_away(peer, Problem::unauthorized()),
            Err(error) => peer.close(error.into()),
        }
    }

    async fn subscribe(&mut self, peer: &Peer, selector: &Selector) -> Result<(), Problem> {
        let (Some(feed), Some(principal)) = (&mut self.feed, peer.principal()) else {
            return Err(Problem::unauthorized());
        };
        let key = key(selector);
        if !may_hold(&self.shared, &principal, &key) {
            return Err(Problem::forbidden(&selector.doctype));
        }
        feed.subscribe(key).await.map_err(|error| {
            let title = format!("The subscription is refused: {error}");
            match error {
                SubscribeError::TooMany(_) => Problem::new(429, "Too Many Requests", title),
                SubscribeError::Unavailable(_) => Problem::unavailable("Try again"),
                _ => Problem::bad_request(title),
            }
        })
    }

    fn drop_forbidden(&mut self, principal: &Principal) {
        if let Some(feed) = &mut self.feed {
            feed.retain(|key| may_hold(&self.shared, principal, key));
        }
    }
}

#[async_trait]
impl Session for CozySession {
    async fn message(&mut self, peer: &Peer, message: Message) {
        let Some(feed) = &mut self.feed else {
            return match ClientMessage::decode_first(message.as_bytes()) {
                Ok(token) => self.authenticate(peer, token).await,
                Err(problem) => {
                    peer.count_auth_failure();
                    turn_away(peer, problem);
                }
            };
        };
        match ClientMessage::decode(message.as_bytes()) {
            Ok(ClientMessage::Auth(token)) => self.authenticate(peer, token).await,
            Ok(ClientMessage::Subscribe(selector)) => {
                if let Err(problem) = self.subscribe(peer, &selector).await {
                    refuse(peer, problem.about(selector.source("SUBSCRIBE")));
                }
            }
            Ok(ClientMessage::Unsubscribe(selector)) => _ = feed.unsubscribe(&key(&selector)),
            Err(problem) => {
                let is_fatal = problem.is_bad_request();
                refuse(peer, problem);
                if is_fatal {
                    peer.close(CloseReason::InvalidData);
                }
            }
        }
    }

    fn revalidated(&mut self, peer: &Peer) {
        if let Some(principal) = peer.principal() {
            self.drop_forbidden(&principal);
        }
    }

    fn farewell(&mut self, peer: &Peer, reason: CloseReason) -> CloseFrame {
        use CloseReason::{AuthTimeout, Expired, Revoked};
        if matches!(reason, AuthTimeout | Expired | Revoked) {
            refuse(peer, Problem::unauthorized());
        }
        reason.into()
    }
}

fn refuse(peer: &Peer, problem: Problem) {
    peer.send_json(&ServerMessage::Error(problem));
}

fn turn_away(peer: &Peer, problem: Problem) {
    refuse(peer, problem);
    peer.close(CloseReason::Unauthorized);
}

fn key(selector: &Selector) -> Key {
    match &selector.id {
        Some(id) => Key::item(&selector.doctype, id),
        None => Key::topic(&selector.doctype),
    }
}

fn may_hold(shared: &Shared, principal: &Principal, key: &Key) -> bool {
    let id = key.id().and_then(|id| str::from_utf8(id).ok());
    shared.open_doctypes.iter().any(|open| open == key.name())
        || scope::may_subscribe(principal, key.name(), id)
}
