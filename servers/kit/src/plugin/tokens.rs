//! JWTs for a dialect whose protocol prescribes no claims.

use isogloss_core::jwt::{self, Algorithm, Keyring, NumericDate};
use isogloss_core::{
    AuthError, Authenticator, Cause, Credential, DEFAULT_TENANT, Denial, Principal, async_trait,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Error, Grant};

/// Checks and issues plain JWTs, signed with HS256 or by an identity provider.
///
/// A token needs `sub` (the user), `iat` and `exp`. It may have `tenant`, `role`, `nbf`, a `jti`
/// or `session_id` to be revoked by, and `scope`, which holds its permissions with spaces between them.
#[derive(Debug, Clone)]
pub struct Tokens {
    keys: Keyring,
    audience: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Claims {
    sub: String,
    iat: NumericDate,
    exp: NumericDate,
    #[serde(skip_serializing)]
    nbf: Option<NumericDate>,
    #[serde(default, skip_serializing)]
    aud: Value,
    tenant: Option<String>,
    role: Option<String>,
    #[serde(default)]
    scope: String,
}

impl Tokens {
    /// Takes the keys from [`Setup::keyring`](crate::Setup::keyring).
    pub fn new(keys: Keyring) -> Self {
        Self {
            keys,
            audience: None,
        }
    }

    /// Demands this `aud`. Set it where the keys are those of an identity provider that signs
    /// tokens for other applications too.
    pub fn with_audience(mut self, audience: impl Into<String>) -> Self {
        self.audience = Some(audience.into());
        self
    }

    pub(super) fn issue(&self, grant: &Grant) -> Result<String, Error> {
        let now = NumericDate::now();
        let claims = Claims {
            sub: grant.user().unwrap_or(Grant::DEMO_USER).into(),
            iat: now,
            exp: now.after(grant.ttl()),
            nbf: None,
            aud: Value::Null,
            tenant: grant.tenant().map(Into::into),
            role: grant.role().map(Into::into),
            scope: grant.scope().join(" "),
        };
        self.keys
            .sign(Algorithm::Hs256, &claims)
            .map_err(Error::new)
    }
}

#[async_trait]
impl Authenticator for Tokens {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        Ok(self.examine(credential).await?)
    }

    async fn examine(&self, credential: &Credential) -> Result<Principal, Denial> {
        let token = credential.secret().expose();
        let claims: Claims = self.keys.examine(token, &[Algorithm::Hs256]).await?;
        let aud = &claims.aud;
        let mut audiences = aud.as_array().into_iter().flatten().chain([aud]);
        if let Some(wanted) = &self.audience
            && !audiences.any(|name| name == wanted)
        {
            return Err(Denial::new(
                Cause::Audience,
                format!("its `aud` is {aud}, not {wanted:?}"),
            ));
        }
        jwt::check_times(Some(claims.iat), claims.nbf, Some(claims.exp))?;
        let tenant = claims.tenant.as_deref().unwrap_or(DEFAULT_TENANT);
        if claims.sub.is_empty() || tenant.is_empty() {
            return Err(Denial::new(Cause::Claims, "its `sub` or `tenant` is empty"));
        }
        // Settled, so that a change of secret closes no socket. Expiry and revocation still do.
        let principal = Principal::new(tenant, claims.sub)
            .with_permissions(claims.scope.split_whitespace())
            .with_issued_at(claims.iat.into())
            .with_expires_at(claims.exp.into())
            .settled();
        let principal = jwt::with_sessions_of(token, principal);
        Ok(claims
            .role
            .into_iter()
            .fold(principal, Principal::with_role))
    }
}
