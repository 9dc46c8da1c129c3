//! Checking credentials, withdrawing them, and counting those who were turned away.

use std::time::SystemTime;

use super::Hub;
use crate::auth::{Epoch, check_expiry, check_issue};
use crate::http::{Request, RequestExt};
use crate::storage::StorageError;
use crate::{AuthError, Authenticator, Cause, Credential, Denial, Principal, Revocation};

impl Hub {
    /// Checks a credential, its times and revocations, for an HTTP route. A socket uses
    /// [`Peer::authenticate`](crate::Peer::authenticate).
    pub async fn authenticate(
        &self,
        authenticator: &dyn Authenticator,
        credential: &Credential,
    ) -> Result<Principal, AuthError> {
        Ok(self.examine(authenticator, credential).await?)
    }

    /// Does [`authenticate`](Self::authenticate), and gives the cause of a refusal, for
    /// [`count_refusal`](Self::count_refusal).
    pub async fn examine(
        &self,
        authenticator: &dyn Authenticator,
        credential: &Credential,
    ) -> Result<Principal, Denial> {
        let asked = self.epoch();
        let principal = authenticator.examine(credential).await?;
        if let Some(tenant) = credential.tenant() {
            check_tenant(&principal, tenant)?;
        }
        // A socket may have opened long ago, and the node have missed a revocation since.
        if let Err(cause) = self.broker().health() {
            return Err(Denial::new(Cause::Unavailable, cause.to_string()));
        }
        self.check(&principal, asked)?;
        Ok(principal)
    }

    /// Whom the named dialect would admit with this token, by
    /// [`Dialect::check_token`](crate::Dialect::check_token). `None` if it has no tokens.
    pub async fn check_token(
        &self,
        dialect: &str,
        token: Credential,
    ) -> Option<Result<Principal, Denial>> {
        let mount = self.mount(dialect)?;
        mount.dialect().check_token(self, token).await
    }

    /// Counts and logs that the named dialect refused an HTTP request, and gives what to tell the
    /// client. A socket uses [`Peer::count_refusal`](crate::Peer::count_refusal).
    pub fn count_refusal(&self, dialect: &str, request: &Request, denial: Denial) -> AuthError {
        if let Some(mount) = self.mount(dialect) {
            mount.count_refusal(request.client().address(), &denial);
        }
        denial.into()
    }

    /// Closes a user's connections in every dialect and on every node, and refuses from now on
    /// the credentials issued to them until now; or does so for [one login](Revocation::with_session).
    /// On return it is as durable as the hub's storage.
    ///
    /// A token that tells its time of issue in whole seconds counts as issued at the start of
    /// that second, so issue its successor in the next one.
    pub async fn revoke(&self, revocation: Revocation) -> Result<(), StorageError> {
        self.0.revocations.add(self.storage(), revocation).await
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.0.revocations.epoch()
    }

    pub(crate) fn check(&self, principal: &Principal, asked: Epoch) -> Result<(), Denial> {
        let now = SystemTime::now();
        (principal.issued_at()).map_or(Ok(()), |at| check_issue(at, now))?;
        (principal.expires_at()).map_or(Ok(()), |at| check_expiry(at, now))?;
        self.0.revocations.check(principal, asked, now)
    }
}

pub(crate) fn check_tenant(principal: &Principal, wanted: &str) -> Result<(), Denial> {
    match principal.tenant() {
        tenant if tenant == wanted => Ok(()),
        tenant => {
            let detail = format!("the credential is of the tenant `{tenant}`, not of `{wanted}`");
            Err(Denial::new(Cause::Tenant, detail))
        }
    }
}
