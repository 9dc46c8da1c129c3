//! A custom authenticator: tickets that the application hands out and can take back.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use isogloss_core::{
    AuthError, Authenticator, Credential, DEFAULT_TENANT, Principal, Secret, async_trait,
};
use tokio::sync::RwLock;

/// Each user's one ticket. Clones share them.
#[derive(Debug, Clone, Default)]
pub struct Tickets(Arc<RwLock<HashMap<String, (Secret, Principal)>>>);

impl Tickets {
    /// Makes a ticket that is good for an hour, in place of the user's last.
    pub async fn issue(&self, user: &str) -> Secret {
        let ticket = Secret::from(format!("{user}.{}", Secret::random().expose()));
        let now = SystemTime::now();
        let principal = Principal::new(DEFAULT_TENANT, user)
            .with_permissions(["news"])
            .with_issued_at(now)
            .with_expires_at(now + Duration::from_secs(3600));
        self.0
            .write()
            .await
            .insert(user.into(), (ticket.clone(), principal));
        ticket
    }
}

#[async_trait]
impl Authenticator for Tickets {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        let presented = credential.secret().expose();
        let (user, _) = presented.rsplit_once('.').ok_or(AuthError::Invalid)?;
        match self.0.read().await.get(user) {
            Some((ticket, principal)) if ticket.matches(presented) => Ok(principal.clone()),
            _ => Err(AuthError::Invalid),
        }
    }
}
