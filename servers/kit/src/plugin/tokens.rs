//! JWTs for a dialect whose protocol prescribes no claims.

use isogloss_core::jwt::{Algorithm, Keyring, NumericDate};
use isogloss_core::{AuthError, Authenticator, Credential, DEFAULT_TENANT, Principal, async_trait};
use serde::{Deserialize, Serialize};

use crate::{Error, Grant};

/// Checks and issues plain JWTs, signed with HS256.
///
/// A token needs `sub` (the user), `iat` and `exp`. It may have `tenant`, `role`, and `scope`,
/// which holds its permissions with spaces between them.
#[derive(Debug, Clone)]
pub struct Tokens(Keyring);

#[derive(Serialize, Deserialize)]
struct Claims {
    sub: String,
    iat: NumericDate,
    exp: NumericDate,
    tenant: Option<String>,
    role: Option<String>,
    #[serde(default)]
    scope: String,
}

impl Tokens {
    /// Takes the keys from [`Setup::keyring`](crate::Setup::keyring).
    pub fn new(keys: Keyring) -> Self {
        Self(keys)
    }

    pub(super) fn issue(&self, grant: &Grant) -> Result<String, Error> {
        let now = NumericDate::now();
        let claims = Claims {
            sub: grant.user().unwrap_or(Grant::DEMO_USER).into(),
            iat: now,
            exp: now.after(grant.ttl()),
            tenant: grant.tenant().map(Into::into),
            role: grant.role().map(Into::into),
            scope: grant.scope().join(" "),
        };
        self.0.sign(Algorithm::Hs256, &claims).map_err(Error::new)
    }
}

#[async_trait]
impl Authenticator for Tokens {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        let token = credential.secret().expose();
        let claims: Claims = self.0.verify(token, &[Algorithm::Hs256])?;
        let tenant = claims.tenant.as_deref().unwrap_or(DEFAULT_TENANT);
        if claims.sub.is_empty() || tenant.is_empty() {
            return Err(AuthError::Invalid);
        }
        // Settled, so that a change of secret closes no socket. Expiry and revocation still do.
        let principal = Principal::new(tenant, claims.sub)
            .with_permissions(claims.scope.split_whitespace())
            .with_issued_at(claims.iat.into())
            .with_expires_at(claims.exp.into())
            .settled();
        Ok(claims
            .role
            .into_iter()
            .fold(principal, Principal::with_role))
    }
}
