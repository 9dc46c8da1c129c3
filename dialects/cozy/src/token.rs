//! Cozy's JWTs.

use std::sync::Arc;
use std::time::Duration;

use isogloss_core::jwt::{Algorithm, Keyring, NumericDate, SignError};
use isogloss_core::{AuthError, Authenticator, Credential, Principal, async_trait};
use serde::{Deserialize, Serialize};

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
            aud: Audience::Bare("access".into()),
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
}

#[async_trait]
impl Authenticator for Verifier {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        let token = credential.secret().expose();
        let keys = self.keys.as_ref();
        let claims = keys.and_then(|keys| keys.verify::<Claims>(token, &ALGORITHMS).ok());
        match claims.filter(Claims::speak_for_themselves) {
            Some(claims) => claims.principal(credential, &self.hosts),
            None => self.application()?.authenticate(credential).await,
        }
    }

    async fn revalidate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        self.application()?.revalidate(credential).await
    }

    fn grace(&self) -> Duration {
        self.application()
            .map_or(Duration::ZERO, Authenticator::grace)
    }
}

impl Verifier {
    fn application(&self) -> Result<&dyn Authenticator, AuthError> {
        self.application.as_deref().ok_or(AuthError::Invalid)
    }
}

#[derive(Serialize, Deserialize)]
struct Claims {
    aud: Audience,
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

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Audience {
    Bare(String),
    Listed([String; 1]),
}

impl Claims {
    fn audience(&self) -> &str {
        let (Audience::Bare(name) | Audience::Listed([name])) = &self.aud;
        name
    }

    fn scope(&self) -> &str {
        self.scope.as_deref().unwrap_or_default()
    }

    /// Other tokens refer to what Cozy stores: an application's permissions, a login, a stamp.
    fn speak_for_themselves(&self) -> bool {
        let mut references = self.session_id.iter().chain(&self.stamp);
        matches!(self.audience(), "access" | "cli")
            && !self.scope().starts_with('@')
            && references.all(String::is_empty)
    }

    fn principal(&self, credential: &Credential, hosts: &Hosts) -> Result<Principal, AuthError> {
        let host = credential.host().ok_or(AuthError::Invalid)?;
        let (lifetime, is_flagship) = match self.audience() {
            "access" => (Token::MAX_LIFETIME, self.scope() == scope::EVERYTHING),
            _ => (CLI_LIFETIME, false),
        };
        let is_valid = hosts.is_alias(&self.iss, host)
            && self.nbf.is_none_or(|start| start <= NumericDate::now())
            && (is_flagship || scope::validate(self.scope()).is_ok());
        if !is_valid {
            return Err(AuthError::Invalid);
        }
        let end = self.iat.after(lifetime);
        let user = self.sub.as_deref().unwrap_or_default();
        Ok(Principal::new(hosts.tenant(host), user)
            .with_permissions(self.scope().split(' '))
            .with_issued_at(self.iat.into())
            .with_expires_at(self.exp.map_or(end, |exp| exp.min(end)).into())
            .settled())
    }
}
