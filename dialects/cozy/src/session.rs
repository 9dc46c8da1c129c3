//! One client's commands.

use std::collections::HashSet;
use std::sync::Arc;

use isogloss_core::{
    AuthError, Cause, CloseFrame, CloseReason, Denial, Event, Feed, Key, Message, Peer, Principal,
    Secret, Session, SubscribeError, async_trait,
};

use crate::cookies::Cookies;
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
    /// Boxed, since a connection needs it only where the application has a say.
    extras: Option<Box<Extras>>,
}

#[derive(Default)]
struct Extras {
    /// The handshake's, kept for a later AUTH.
    cookies: Cookies,
    /// The subscriptions that are held by the authorizer's word.
    granted: HashSet<Key>,
}

impl CozySession {
    pub(crate) fn new(shared: Arc<Shared>, host: Host, cookies: Cookies) -> Self {
        let granted = HashSet::new();
        Self {
            shared,
            host: Some(host),
            feed: None,
            extras: (!cookies.is_empty()).then(|| Box::new(Extras { cookies, granted })),
        }
    }

    async fn authenticate(&mut self, peer: &Peer, token: Secret) {
        if token.expose().is_empty() {
            peer.count_refusal(Denial::new(Cause::Missing, "AUTH came with no token"));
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
        let mut credential = self.shared.hosts.credential(host, token);
        if let Some(extras) = &self.extras {
            credential = extras.cookies.add_to(credential);
        }
        let authenticator = &self.shared.authenticator;
        match peer.authenticate(authenticator, credential).await {
            Ok(admitted) => {
                let tenant = admitted.principal().tenant();
                self.host.take_if(|host| **host == *tenant);
                self.feed.get_or_insert_with(|| admitted.feed());
                // What was granted to the earlier token says nothing of this one.
                if let Some(extras) = &mut self.extras {
                    extras.granted.clear();
                }
                self.review(peer).await;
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
        let needs_grant =
            !may_hold(&self.shared, &principal, &key) && !is_granted(&self.extras, &key);
        if needs_grant && !ask(&self.shared, &principal, &key).await? {
            let (user, doctype) = (principal.user(), &selector.doctype);
            let detail = format!("`{user}` may not subscribe to {doctype:.100}");
            peer.count_refusal(Denial::new(Cause::Permission, detail));
            return Err(Problem::forbidden(doctype));
        }
        let grant = needs_grant.then(|| key.clone());
        feed.subscribe(key).await.map_err(|error| {
            let title = format!("The subscription is refused: {error}");
            match error {
                SubscribeError::TooMany(_) => Problem::new(429, "Too Many Requests", title),
                SubscribeError::Unavailable(_) => Problem::unavailable("Try again"),
                _ => Problem::bad_request(title),
            }
        })?;
        if let Some(key) = grant {
            self.extras.get_or_insert_default().granted.insert(key);
        }
        Ok(())
    }

    fn unsubscribe(&mut self, key: &Key) {
        if let Some(feed) = &mut self.feed {
            feed.unsubscribe(key);
        }
        if let Some(extras) = &mut self.extras {
            extras.granted.remove(key);
        }
    }

    /// Drops the subscriptions that a new principal may not hold. While the authorizer is out of
    /// reach, what it has granted stays.
    async fn review(&mut self, peer: &Peer) {
        let (Some(feed), Some(principal)) = (&mut self.feed, peer.principal()) else {
            return;
        };
        let is_in_scope = |key: &Key| may_hold(&self.shared, &principal, key);
        if self.shared.authorizer.is_none() {
            return feed.retain(is_in_scope);
        }
        let beyond_scope = feed.keys().iter().filter(|key| !is_in_scope(key));
        for key in beyond_scope.cloned().collect::<Vec<_>>() {
            match ask(&self.shared, &principal, &key).await {
                Ok(true) => _ = self.extras.get_or_insert_default().granted.insert(key),
                Ok(false) => self.unsubscribe(&key),
                Err(_) if is_granted(&self.extras, &key) => {}
                Err(outage) => {
                    self.unsubscribe(&key);
                    refuse(peer, outage.about(selector(&key).source("SUBSCRIBE")));
                }
            }
        }
    }
}

#[async_trait]
impl Session for CozySession {
    async fn message(&mut self, peer: &Peer, message: Message) {
        if self.feed.is_none() {
            return match ClientMessage::decode_first(message.as_bytes()) {
                Ok(token) => self.authenticate(peer, token).await,
                Err(problem) => {
                    peer.count_refusal(Denial::new(
                        Cause::Missing,
                        "the first message was no AUTH",
                    ));
                    turn_away(peer, problem);
                }
            };
        }
        match ClientMessage::decode(message.as_bytes()) {
            Ok(ClientMessage::Auth(token)) => self.authenticate(peer, token).await,
            Ok(ClientMessage::Subscribe(selector)) => {
                if let Err(problem) = self.subscribe(peer, &selector).await {
                    refuse(peer, problem.about(selector.source("SUBSCRIBE")));
                }
            }
            Ok(ClientMessage::Unsubscribe(selector)) => self.unsubscribe(&key(&selector)),
            Err(problem) => {
                let is_fatal = problem.is_bad_request();
                refuse(peer, problem);
                if is_fatal {
                    peer.close(CloseReason::InvalidData);
                }
            }
        }
    }

    async fn reauthorize(&mut self, peer: &Peer) {
        self.review(peer).await;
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

fn selector(key: &Key) -> Selector {
    let id = key.id().map(String::from_utf8_lossy);
    id.into_iter()
        .fold(Selector::new(key.name()), Selector::with_id)
}

fn is_granted(extras: &Option<Box<Extras>>, key: &Key) -> bool {
    (extras.as_ref()).is_some_and(|extras| extras.granted.contains(key))
}

async fn ask(shared: &Shared, principal: &Principal, key: &Key) -> Result<bool, Problem> {
    let longest = key.name().len().max(key.id().map_or(0, <[u8]>::len));
    match &shared.authorizer {
        Some(authorizer) if longest <= Event::MAX_NAME_BYTES => {
            let verdict = authorizer.may_subscribe(principal, key).await;
            verdict.map_err(|_| Problem::unavailable("The subscription cannot be checked now"))
        }
        _ => Ok(false),
    }
}

fn may_hold(shared: &Shared, principal: &Principal, key: &Key) -> bool {
    let id = key.id().and_then(|id| str::from_utf8(id).ok());
    shared.open_doctypes.iter().any(|open| open == key.name())
        || scope::may_subscribe(principal, key.name(), id)
}
