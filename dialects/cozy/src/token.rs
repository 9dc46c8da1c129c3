//! Cozy's JWTs.

use std::sync::Arc;
use std::time::Duration;

use isogloss_core::jwt::{self, Algorithm, Keyring, NumericDate, SignError};
use isogloss_core::{AuthError, Authenticator, Cause, Credential, Denial, Principal, async_trait};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::hosts::Hosts;
use crate::{ScopeError, scope};

const ALGORITHMS: [Algorithm; 3] = [Algorithm::Hs512, Algorithm::Hs384, Algorithm::Hs256];
const CLI_LIFETIME: Duration = Duration::from_secs(30 * 60);

/// An OAuth access token in Cozy's form, to be signed.
#[derive(Debug, Clone)]
#[must_use]
pub struct Token {
    host: String,
    scope: String,
    user: String,
    lifetime: Option<Duration>,
}

impl Token {
    /// How long Cozy's access tokens last, whatever their `exp`: 7 days.
    pub const MAX_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

    /// A token for the instance at `host`, port included. The scope is `*`, or rules such as
    /// `io.cozy.files:GET` separated by spaces.
    pub fn new(host: impl Into<String>, scope: impl Into<String>) -> Result<Self, ScopeError> {
        let scope = scope.into();
        if scope != scope::EVERYTHING {
            scope::validate(&scope)?;
        }
        Ok(Self {
            host: host.into(),
            scope,
            user: String::new(),
            lifetime: None,
        })
    }

    /// Names the user, whom events can then be addressed to, and who can be revoked.
    pub fn with_user(mut self, user: impl Into<String>) -> Self {
        self.user = user.into();
        self
    }

    /// Makes it expire sooner than after [`MAX_LIFETIME`](Self::MAX_LIFETIME).
    pub fn with_lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime = Some(lifetime);
        self
    }

    /// Issues the token, as of now.
    pub fn sign(self, keys: &Keyring) -> Result<String, SignError> {
        let now = NumericDate::now();
        let claims = Claims {
            aud: "access".into(),
            iss: self.host,
            sub: Some(self.user),
            scope: Some(self.scope),
            iat: now,
            exp: self.lifetime.map(|lifetime| now.after(lifetime)),
            nbf: None,
            session_id: None,
            stamp: None,
        };
        keys.sign(Algorithm::Hs512, &claims)
    }
}

/// Settles the tokens that speak for themselves, and asks the application about the rest.
pub(crate) struct Verifier {
    pub(crate) keys: Option<Keyring>,
    pub(crate) application: Option<Box<dyn Authenticator>>,
    pub(crate) hosts: Arc<Hosts>,
    pub(crate) closes_on_expiry: bool,
}

#[async_trait]
impl Authenticator for Verifier {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        Ok(self.examine(credential).await?)
    }

    async fn examine(&self, credential: &Credential) -> Result<Principal, Denial> {
        let token = credential.secret().expose();
        let principal = match (self.self_contained(token).await, &self.application) {
            (Ok(claims), _) => self.principal(&claims, credential)?,
            (Err(denial), None) => return Err(denial),
            (Err(own), Some(application)) => {
                let verdict = application.examine(credential).await;
                verdict.map_err(|denial| denial.or(own))?
            }
        };
        Ok(jwt::with_sessions_of(token, principal))
    }

    async fn revalidate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        let application = self.application.as_ref().ok_or(AuthError::Invalid)?;
        let principal = application.revalidate(credential).await?;
        Ok(jwt::with_sessions_of(
            credential.secret().expose(),
            principal,
        ))
    }

    fn grace(&self) -> Duration {
        let application = self.application.as_deref();
        application.map_or(Duration::ZERO, Authenticator::grace)
    }
}

impl Verifier {
    async fn self_contained(&self, token: &str) -> Result<Claims, Denial> {
        let keys = self.keys.as_ref().ok_or(AuthError::Invalid)?;
        let claims: Claims = keys.examine(token, &ALGORITHMS).await?;
        claims.check_self_contained()?;
        Ok(claims)
    }

    fn principal(&self, claims: &Claims, credential: &Credential) -> Result<Principal, Denial> {
        let host = credential.host().ok_or(AuthError::Invalid)?;
        if !self.hosts.is_alias(&claims.iss, host) {
            let detail = format!(
                "its `iss` is `{:.100}`, and the host is `{host}`",
                claims.iss
            );
            return Err(Denial::new(Cause::Issuer, detail));
        }
        let (lifetime, is_flagship) = match claims.audience() {
            Some("access") => (Token::MAX_LIFETIME, claims.scope() == scope::EVERYTHING),
            _ => (CLI_LIFETIME, false),
        };
        if !is_flagship {
            scope::validate(claims.scope())
                .map_err(|error| Denial::new(Cause::Claims, error.to_string()))?;
        }
        let latest = claims.iat.after(lifetime);
        let end = claims.exp.map_or(latest, |exp| exp.min(latest));
        jwt::check_times(Some(claims.iat), claims.nbf, Some(end))?;
        let user = claims.sub.as_deref().unwrap_or_default();
        let principal = Principal::new(self.hosts.tenant(host), user)
            .with_permissions(claims.scope().split(' '))
            .with_issued_at(claims.iat.into())
            .settled();
        Ok(match self.closes_on_expiry {
            true => principal.with_expires_at(end.into()),
            false => principal,
        })
    }
}

/// The `iss` of a token that has not been verified.
pub(crate) fn claimed_issuer(token: &str) -> Option<String> {
    let claims: Value = jwt::unverified_claims(token)?;
    claims["iss"].as_str().map(str::to_owned)
}

#[derive(Serialize, Deserialize)]
struct Claims {
    #[serde(default)]
    aud: Value,
    iss: String,
    sub: Option<String>,
    scope: Option<String>,
    iat: NumericDate,
    #[serde(skip_serializing_if = "Option::is_none")]
    exp: Option<NumericDate>,
    #[serde(skip_serializing)]
    nbf: Option<NumericDate>,
    #[serde(skip_serializing)]
    session_id: Option<String>,
    #[serde(skip_serializing)]
    stamp: Option<String>,
}

impl Claims {
    fn audience(&self) -> Option<&str> {
        match self.aud.as_array().map(Vec::as_slice) {
            Some([only]) => only.as_str(),
            _ => self.aud.as_str(),
        }
    }

    fn scope(&self) -> &str {
        self.scope.as_deref().unwrap_or_default()
    }

    /// Other tokens refer to what Cozy stores: an application's permissions, a login, a stamp.
    fn check_self_contained(&self) -> Result<(), Denial> {
        if !matches!(self.audience(), Some("access" | "cli")) {
            let detail = format!(
                "its `aud` is {}, and a key settles only `access` and `cli`",
                self.aud
            );
            return Err(Denial::new(Cause::Audience, detail));
        }
        let mut references = self.session_id.iter().chain(&self.stamp);
        if self.scope().starts_with('@') || !references.all(String::is_empty) {
            let detail = "it has a `session_id`, a `stamp` or an `@` scope, which only the backend can check";
            return Err(Denial::new(Cause::Claims, detail));
        }
        Ok(())
    }
}
