//! A connection's principal: gaining it, rechecking it and losing it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use super::Peer;
use crate::auth::Epoch;
use crate::hub::check_tenant;
use crate::{
    AuthError, Authenticator, Cause, CloseReason, Credential, Denial, Feed, Limits, Principal,
};

/// Proof that a connection has a principal, without which it cannot subscribe.
#[derive(Debug, Clone)]
pub struct Admitted {
    peer: Peer,
    principal: Principal,
}

pub(super) struct Standing {
    principal: Option<Principal>,
    /// The deadline to authenticate, and after that the principal's expiry.
    ends: Option<Instant>,
    recheck: Option<Box<Recheck>>,
}

#[derive(Clone)]
struct Recheck {
    authenticator: Arc<dyn Authenticator>,
    credential: Credential,
    due: Option<Instant>,
    failing_since: Option<Instant>,
}

/// How soon a revalidation that got no answer is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

impl Admitted {
    /// Who the client is.
    pub fn principal(&self) -> &Principal {
        &self.principal
    }

    /// A new feed, with no keys yet, in the principal's tenant.
    pub fn feed(&self) -> Feed {
        Feed::new(&self.peer, &self.principal)
    }
}

impl Peer {
    /// Checks a credential and [admits](Self::admit) its principal, who is then revalidated at
    /// the dialect's interval. A failure is counted, and leaves the connection as it was.
    pub async fn authenticate(
        &self,
        authenticator: &Arc<dyn Authenticator>,
        credential: Credential,
    ) -> Result<Admitted, AuthError> {
        let asked = self.hub().epoch();
        let checked = self.hub().examine(&**authenticator, &credential).await;
        let admitted = checked.and_then(|principal| {
            let recheck = Recheck {
                authenticator: Arc::clone(authenticator),
                credential,
                due: None,
                failing_since: None,
            };
            self.enter(principal, asked, Some(recheck))
        });
        admitted.map_err(|denial| self.count_refusal(denial))
    }

    /// Gives the connection a principal that the dialect vouches for, which ends the deadline to
    /// authenticate. Caps, expiry and revocations apply. A later principal replaces an earlier
    /// one, but only within the same tenant.
    pub fn admit(&self, principal: Principal) -> Result<Admitted, AuthError> {
        self.enter(principal, self.hub().epoch(), None)
            .map_err(|denial| self.count_refusal(denial))
    }

    /// Has an admitted connection count as another user of its tenant too, for as long as it lasts:
    /// events to that user reach it, and revoking them closes it. It may have 100 such users.
    pub fn admit_alias(&self, alias: Principal) -> Result<(), AuthError> {
        let check = || {
            let tenant = self.principal().map(|it| it.tenant().to_owned());
            check_tenant(&alias, &tenant.unwrap_or_default())?;
            self.hub().check(&alias, self.hub().epoch())
        };
        let admitted = self.mount().roster().admit_alias(self, &alias, check);
        admitted.map_err(|denial| self.count_refusal(denial))
    }

    /// The proof of admission, with the current principal.
    pub fn admitted(&self) -> Option<Admitted> {
        let (peer, principal) = (self.clone(), self.principal()?);
        Some(Admitted { peer, principal })
    }

    /// Who the client is, once admitted.
    pub fn principal(&self) -> Option<Principal> {
        self.0.state.lock().standing.principal.clone()
    }

    /// Counts and logs a refusal that the dialect made by itself, and gives what to tell the client.
    pub fn count_refusal(&self, denial: Denial) -> AuthError {
        self.0.state.lock().was_refused = true;
        self.mount().count_refusal(self.address(), &denial);
        denial.into()
    }

    /// Does [`count_refusal`](Self::count_refusal), with no more of a cause than [`Cause::Invalid`].
    pub fn count_auth_failure(&self) {
        self.count_refusal(AuthError::Invalid.into());
    }

    pub(crate) fn was_refused(&self) -> bool {
        self.0.state.lock().was_refused
    }

    /// When [`review`](Self::review) next has something to do.
    pub(crate) fn review_due(&self) -> Option<Instant> {
        let standing = &self.0.state.lock().standing;
        let recheck = standing.recheck.as_ref().and_then(|recheck| recheck.due);
        standing.ends.into_iter().chain(recheck).min()
    }

    /// When its principal expires.
    pub(crate) fn expiry(&self) -> Option<Instant> {
        let standing = &self.0.state.lock().standing;
        standing.ends.filter(|_| standing.principal.is_some())
    }

    /// Closes the connection or revalidates it, as is due. Tells whether the principal was renewed.
    pub(crate) async fn review(&self) -> bool {
        let is_due = |at: Option<Instant>| at.is_some_and(|at| at <= Instant::now());
        let (principal, has_ended, recheck) = {
            let standing = &self.0.state.lock().standing;
            let recheck = standing
                .recheck
                .as_deref()
                .filter(|recheck| is_due(recheck.due));
            (
                standing.principal.clone(),
                is_due(standing.ends),
                recheck.cloned(),
            )
        };
        match (principal, recheck) {
            (None, _) if has_ended => {
                if !self.was_refused() {
                    self.count_refusal(Denial::new(Cause::Timeout, "no credential came in time"));
                }
                self.close(CloseReason::AuthTimeout);
            }
            (Some(_), _) if has_ended => self.close(CloseReason::Expired),
            (Some(principal), Some(recheck)) => return self.revalidate(&principal, recheck).await,
            _ => {}
        }
        false
    }

    async fn revalidate(&self, current: &Principal, recheck: Recheck) -> bool {
        let asked = self.hub().epoch();
        let renewed = match recheck.authenticator.revalidate(&recheck.credential).await {
            Ok(fresh) if fresh.is(current.tenant(), current.user()) => {
                let entered = self.enter(fresh, asked, Some(recheck));
                entered.map(drop).map_err(AuthError::from)
            }
            Ok(_) => Err(AuthError::Revoked),
            Err(AuthError::Unavailable) => {
                self.retry_within_grace(recheck);
                return false;
            }
            Err(error) => Err(error),
        };
        match renewed {
            Ok(()) => return true,
            Err(AuthError::Expired) => self.close(CloseReason::Expired),
            Err(_) => self.close(CloseReason::Revoked),
        }
        false
    }

    fn retry_within_grace(&self, mut recheck: Recheck) {
        let now = Instant::now();
        let failing_for = now - *recheck.failing_since.get_or_insert(now);
        let grace_left = recheck.authenticator.grace().saturating_sub(failing_for);
        if grace_left.is_zero() {
            return self.close(CloseReason::TryAgain);
        }
        let interval = self.mount().limits().revalidate_every;
        recheck.due = Some(now + RETRY_INTERVAL.min(interval).min(grace_left));
        self.0.state.lock().standing.recheck = Some(Box::new(recheck));
    }

    fn enter(
        &self,
        principal: Principal,
        asked: Epoch,
        recheck: Option<Recheck>,
    ) -> Result<Admitted, Denial> {
        let limits = self.mount().limits();
        let now = Instant::now();
        let lifetime = |at: SystemTime| at.duration_since(SystemTime::now()).unwrap_or_default();
        let standing = Standing {
            principal: Some(principal.clone()),
            ends: principal
                .expires_at()
                .and_then(|at| now.checked_add(lifetime(at))),
            recheck: recheck.filter(|_| !principal.is_settled()).map(|recheck| {
                Box::new(Recheck {
                    due: now.checked_add(limits.revalidate_every),
                    failing_since: None,
                    ..recheck
                })
            }),
        };
        self.mount().roster().admit(self, &principal, limits, || {
            self.hub().check(&principal, asked)?;
            let mut state = self.0.state.lock();
            if let Some(earlier) = &state.standing.principal {
                check_tenant(&principal, earlier.tenant())?;
            }
            state.standing = standing;
            state.wake_driver();
            Ok(())
        })?;
        self.hub().known_presence().note_admission(self, &principal);
        let peer = self.clone();
        Ok(Admitted { peer, principal })
    }
}

impl Standing {
    pub(super) fn new(limits: &Limits) -> Self {
        Self {
            principal: None,
            ends: Instant::now().checked_add(limits.auth_timeout),
            recheck: None,
        }
    }
}
