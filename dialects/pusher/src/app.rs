//! One application, with channels that no other sees.

use std::fmt;
use std::sync::Arc;

use isogloss_core::presence::Room;
use isogloss_core::{Candidate, DEFAULT_TENANT, Event, Filter, Json, Principal, Secret};
use serde_json::Value;

use crate::Signer;
use crate::dialect::NAME;

/// An application's credentials and options.
#[must_use]
pub struct App {
    pub(crate) id: String,
    pub(crate) signer: Signer,
    pub(crate) tenant: String,
    anyone: Principal,
    pub(crate) has_client_events: bool,
    pub(crate) has_subscription_counts: bool,
    pub(crate) is_shared: bool,
    hooks: Vec<Arc<dyn Fn(Json) + Send + Sync>>,
}

impl App {
    /// The id is in the API's paths, and the key in the socket's. The key is public.
    pub fn new(id: impl Into<String>, key: impl Into<String>, secret: impl Into<Secret>) -> Self {
        Self {
            id: id.into(),
            signer: Signer::new(key.into(), secret.into()),
            tenant: DEFAULT_TENANT.into(),
            anyone: Principal::anonymous(DEFAULT_TENANT),
            has_client_events: false,
            has_subscription_counts: false,
            is_shared: false,
            hooks: Vec::new(),
        }
    }

    /// Sets the tenant of its users, whose events it gets too. Default: `default`.
    pub fn tenant(mut self, tenant: impl Into<String>) -> Self {
        self.tenant = tenant.into();
        self.anyone = Principal::anonymous(&self.tenant);
        self
    }

    /// Lets the subscribers of a private or presence channel send events to each other. Default: off.
    pub fn client_events(mut self, are_allowed: bool) -> Self {
        self.has_client_events = are_allowed;
        self
    }

    /// Tells a channel's subscribers how many they are. Default: off.
    pub fn subscription_count(mut self, is_sent: bool) -> Self {
        self.has_subscription_counts = is_sent;
        self
    }

    /// Gives the other dialects each event that is sent through its API. Default: off.
    pub fn share(mut self, is_shared: bool) -> Self {
        self.is_shared = is_shared;
        self
    }

    /// Has `send` take each webhook's event, to be [posted](Signer::webhook). It must not block.
    pub fn webhook(mut self, send: impl Fn(Json) + Send + Sync + 'static) -> Self {
        self.hooks.push(Arc::new(send));
        self
    }

    /// What signs with its secret.
    pub fn signer(&self) -> &Signer {
        &self.signer
    }

    pub(crate) fn anyone(&self) -> &Principal {
        &self.anyone
    }

    pub(crate) fn room(&self, channel: &str) -> Room {
        Room::new(NAME, &self.tenant, channel).with_scope(&self.id)
    }

    pub(crate) fn cache(&self, channel: &str) -> String {
        format!("{NAME}/{}/{channel}", self.id)
    }

    /// An event that stays in this app.
    pub(crate) fn event(&self, channel: &str) -> Event {
        let event = Event::new(channel).with_tenant(&self.tenant);
        event.with_dialect(NAME).with_id(&self.id)
    }

    pub(crate) fn gets(&self, event: &Event) -> bool {
        event.tenant() == self.tenant && (event.dialect().is_none() || event.id() == Some(&self.id))
    }

    pub(crate) fn has_hooks(&self) -> bool {
        !self.hooks.is_empty()
    }

    pub(crate) fn hook(&self, event: impl FnOnce() -> Value) {
        if self.has_hooks()
            && let Ok(event) = Json::encode(&event())
        {
            self.hooks.iter().for_each(|send| send(event.clone()));
        }
    }
}

impl Filter for App {
    fn admits(&self, candidate: &Candidate<'_>) -> bool {
        self.gets(candidate.event())
    }
}

impl fmt::Debug for App {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("App")
            .field("id", &self.id)
            .field("tenant", &self.tenant)
            .finish_non_exhaustive()
    }
}
