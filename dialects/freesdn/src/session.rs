//! One client of the event socket.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use isogloss_core::{
    AuthError, Cause, CloseFrame, CloseReason, Credential, CredentialKind, Denial, Feed, Key,
    Message, Peer, Principal, Session, SubscribeError, async_trait,
};

use crate::dialect::Shared;
use crate::permissions::is_site_limited;
use crate::sites;
use crate::stamp::{Time, Uuid};
use crate::wire::{ClientMessage, DecodeError, ServerMessage};

const MAX_SITE_ID_BYTES: usize = 200;

const NOT_PERMITTED: &str = "insufficient_permissions";
const OVER_LIMIT: &str = "subscription_limit";

pub(crate) struct EventSession {
    shared: Arc<Shared>,
    /// The `Host` of the handshake, until the client is authenticated.
    host: Option<Box<str>>,
    /// `None` until then.
    feed: Option<Feed>,
    chosen_sites: Box<[String]>,
}

impl EventSession {
    pub(crate) fn new(shared: Arc<Shared>, host: Option<&str>) -> Self {
        Self {
            shared,
            host: host.map(Box::from),
            feed: None,
            chosen_sites: Box::default(),
        }
    }

    /// Admits and greets the client.
    pub(crate) async fn authenticate(
        &mut self,
        peer: &Peer,
        credential: Credential,
    ) -> Result<(), AuthError> {
        let shared = &self.shared;
        let admitted = peer.authenticate(&shared.authenticator, credential).await?;
        shared.active_connections.fetch_add(1, Ordering::Relaxed);
        (self.host, self.feed) = (None, Some(admitted.feed()));
        self.renew_filter(admitted.principal());
        peer.send_json(&ServerMessage::Connected {
            connection_id: Uuid::new().to_string(),
            user_id: admitted.principal().user().to_owned(),
            available_events: shared.available_events.clone(),
        });
        Ok(())
    }

    async fn first_message(&mut self, peer: &Peer, message: Result<ClientMessage, DecodeError>) {
        let Ok(ClientMessage::Auth(token)) = message else {
            if !matches!(message, Err(DecodeError::InvalidJson)) {
                send_error(peer, DecodeError::MissingToken);
            }
            peer.count_refusal(Denial::new(
                Cause::Missing,
                "the first message was no `auth` with a token",
            ));
            return peer.close(CloseReason::Unauthorized);
        };
        let credential = Credential::new(CredentialKind::Token, token);
        let credential = self.host.iter().fold(credential, Credential::with_host);
        if let Err(error) = self.authenticate(peer, credential).await {
            if matches!(error, AuthError::Invalid | AuthError::Expired) {
                send_error(peer, "Authentication failed");
            }
            peer.close(error.into());
        }
    }

    async fn subscribe(&mut self, peer: &Peer, principal: &Principal, patterns: Vec<String>) {
        let Some(feed) = &mut self.feed else { return };
        let (mut subscriptions, mut not_permitted, mut over_limit) = (vec![], vec![], vec![]);
        for pattern in patterns {
            if !self.shared.permissions.allows(principal, &pattern) {
                not_permitted.push(pattern);
                continue;
            }
            match feed.subscribe(key(&pattern)).await {
                Ok(()) => subscriptions.push(pattern),
                Err(SubscribeError::Unavailable(_)) => return,
                Err(_) => over_limit.push(pattern),
            }
        }
        peer.send_json(&ServerMessage::Subscribed { subscriptions });
        if let Some(pattern) = not_permitted.first() {
            let detail = format!("`{}` may not subscribe to {pattern:.100}", principal.user());
            peer.count_refusal(Denial::new(Cause::Permission, detail));
        }
        deny(peer, not_permitted, NOT_PERMITTED);
        deny(peer, over_limit, OVER_LIMIT);
    }

    fn unsubscribe(&mut self, peer: &Peer, subscriptions: Vec<String>) {
        let Some(feed) = &mut self.feed else { return };
        for pattern in &subscriptions {
            feed.unsubscribe(&key(pattern));
        }
        peer.send_json(&ServerMessage::Unsubscribed { subscriptions });
    }

    async fn set_filters(&mut self, peer: &Peer, principal: &Principal, mut ids: Vec<String>) {
        ids.retain(|id| (1..=MAX_SITE_ID_BYTES).contains(&id.len()));
        if is_site_limited(principal) {
            let granted: HashSet<_> = principal.sites().collect();
            ids.retain(|id| granted.contains(id.as_str()));
        }
        if let Some(sites) = &self.shared.sites {
            ids = sites.existing(principal.tenant(), ids).await;
        }
        self.chosen_sites = ids.as_slice().into();
        self.renew_filter(principal);
        peer.send_json(&ServerMessage::FiltersSet { site_ids: ids });
    }

    fn renew_filter(&self, principal: &Principal) {
        if let Some(feed) = &self.feed {
            feed.set_filter(sites::filter(principal, &self.chosen_sites));
        }
    }
}

#[async_trait]
impl Session for EventSession {
    async fn message(&mut self, peer: &Peer, message: Message) {
        let text = message.as_text().ok_or(DecodeError::Binary);
        let message = text.and_then(ClientMessage::decode);
        let Some(principal) = &peer.principal() else {
            return self.first_message(peer, message).await;
        };
        match message {
            Ok(ClientMessage::Subscribe(names)) => self.subscribe(peer, principal, names).await,
            Ok(ClientMessage::Unsubscribe(names)) => self.unsubscribe(peer, names),
            Ok(ClientMessage::SetFilters(ids)) => self.set_filters(peer, principal, ids).await,
            Ok(ClientMessage::Ping) => {
                let timestamp = Time::now().to_string();
                peer.send_json(&ServerMessage::Pong { timestamp });
            }
            Ok(ClientMessage::Auth(_))
            | Err(DecodeError::MissingToken | DecodeError::UnknownType) => {}
            Err(error) => send_error(peer, error),
        }
    }

    fn revalidated(&mut self, peer: &Peer) {
        let (Some(feed), Some(principal)) = (&mut self.feed, peer.principal()) else {
            return;
        };
        let is_lost = |pattern: &String| !self.shared.permissions.allows(&principal, pattern);
        let lost: Vec<_> = feed.keys().iter().map(pattern).filter(is_lost).collect();
        feed.retain(|key| !is_lost(&pattern(key)));
        self.renew_filter(&principal);
        deny(peer, lost, NOT_PERMITTED);
    }

    fn farewell(&mut self, peer: &Peer, reason: CloseReason) -> CloseFrame {
        let revoked = |message: &str| {
            let message = message.to_owned();
            peer.send_json(&ServerMessage::SessionRevoked { message });
        };
        match (reason, self.feed.is_some()) {
            (CloseReason::RateLimited, _) => send_error(peer, "Message rate limit exceeded"),
            (CloseReason::Revoked, false) => revoked("Your session has been revoked."),
            (CloseReason::Revoked | CloseReason::Expired, true) => {
                revoked("Your session has been revoked. Please re-authenticate.");
            }
            _ => {}
        }
        CloseFrame::new(reason.code(), "")
    }
}

impl Drop for EventSession {
    fn drop(&mut self) {
        if self.feed.is_some() {
            (self.shared.active_connections).fetch_sub(1, Ordering::Relaxed);
        }
    }
}

fn key(pattern: &str) -> Key {
    let prefix = pattern.strip_suffix('*');
    prefix.map_or_else(|| Key::topic(pattern), Key::prefix)
}

fn pattern(key: &Key) -> String {
    key.name().to_owned() + if key.is_prefix() { "*" } else { "" }
}

fn deny(peer: &Peer, patterns: Vec<String>, reason: &str) {
    if !patterns.is_empty() {
        let reason = reason.to_owned();
        peer.send_json(&ServerMessage::SubscriptionDenied { patterns, reason });
    }
}

fn send_error(peer: &Peer, message: impl ToString) {
    let message = message.to_string();
    peer.send_json(&ServerMessage::Error { message });
}
