//! FreeSDN's access tokens.

use std::time::Duration;

use isogloss_core::jwt::{Algorithm, Keyring, NumericDate, SignError};
use isogloss_core::{AuthError, Authenticator, Credential, Principal, async_trait};
use serde::{Deserialize, Serialize};
use serde_json::Value;

const ISSUER: &str = "freesdn";
const AUDIENCE: &str = "freesdn-api";
const KIND: &str = "access";

/// An access token in FreeSDN's form, to be signed.
#[derive(Debug, Clone)]
#[must_use]
pub struct Token {
    claims: Claims,
    lifetime: Duration,
}

impl Token {
    /// A token that makes `user` a viewer of all the sites of `organization`, for an hour.
    pub fn new(organization: impl Into<String>, user: impl Into<String>) -> Self {
        let now = NumericDate::now();
        let claims = Claims {
            iss: ISSUER.into(),
            aud: AUDIENCE.into(),
            kind: KIND.into(),
            sub: user.into(),
            org_id: Some(organization.into()),
            role: Some("viewer".into()),
            tv: Some(0),
            iat: now,
            exp: now,
            permissions: None,
            site_grants: None,
            jti: None,
            nbf: None,
            scope: Value::Null,
        };
        let lifetime = Duration::from_secs(3600);
        Self { claims, lifetime }
    }

    /// Sets the role.
    pub fn with_role(mut self, role: impl Into<String>) -> Self {
        self.claims.role = Some(role.into());
        self
    }

    /// Adds permissions, such as `user:read`, to those of the role.
    pub fn with_permissions(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.claims.permissions = listed(names);
        self
    }

    /// Limits the user to these sites, by the claim `site_grants`, which FreeSDN does not know.
    pub fn with_sites(mut self, sites: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.claims.site_grants = listed(sites);
        self
    }

    /// Sets the token version. Default: 0.
    pub fn with_version(mut self, version: u64) -> Self {
        self.claims.tv = Some(version);
        self
    }

    /// Sets for how long it opens sockets.
    pub fn with_lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime = lifetime;
        self
    }

    /// Issues the token, as of now.
    pub fn sign(mut self, keys: &Keyring) -> Result<String, SignError> {
        self.claims.iat = NumericDate::now();
        self.claims.exp = self.claims.iat.after(self.lifetime);
        keys.sign(Algorithm::Hs256, &self.claims)
    }
}

/// Checks the tokens that its keys have signed, and gives the application the last word on all.
pub(crate) struct Verifier {
    pub(crate) keys: Option<Keyring>,
    pub(crate) application: Option<Box<dyn Authenticator>>,
    pub(crate) closes_on_expiry: bool,
}

#[async_trait]
impl Authenticator for Verifier {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        let claims = self.claims(credential);
        claims.as_ref().map_or(Ok(()), Claims::check)?;
        let principal = match &self.application {
            Some(application) => application.authenticate(credential).await?,
            None => claims.as_ref().ok_or(AuthError::Invalid)?.principal(),
        };
        Ok(self.complete(principal, claims))
    }

    async fn revalidate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        let application = self.application.as_ref().ok_or(AuthError::Invalid)?;
        let principal = application.revalidate(credential).await?;
        Ok(self.complete(principal, self.claims(credential)))
    }

    fn grace(&self) -> Duration {
        let application = self.application.as_deref();
        application.map_or(Duration::ZERO, Authenticator::grace)
    }
}

impl Verifier {
    fn claims(&self, credential: &Credential) -> Option<Claims> {
        let (keys, token) = (self.keys.as_ref()?, credential.secret().expose());
        keys.verify(token, &[Algorithm::Hs256]).ok()
    }

    /// Adds what revocation and expiry go by, where the application has not said it.
    fn complete(&self, mut principal: Principal, claims: Option<Claims>) -> Principal {
        let Some(claims) = claims else {
            return principal;
        };
        let issued_at = claims.iat.into();
        if principal.issued_at().is_none_or(|said| said > issued_at) {
            principal = principal.with_issued_at(issued_at);
        }
        if principal.token_version().is_none() {
            principal = principal.with_token_version(claims.tv.unwrap_or(0));
        }
        if principal.expires_at().is_none() && self.closes_on_expiry {
            principal = principal.with_expires_at(claims.exp.into());
        }
        principal
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Claims {
    iss: String,
    aud: Value,
    #[serde(rename = "type")]
    kind: String,
    sub: String,
    org_id: Option<String>,
    role: Option<String>,
    tv: Option<u64>,
    iat: NumericDate,
    exp: NumericDate,
    #[serde(skip_serializing_if = "Option::is_none")]
    permissions: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    site_grants: Option<Vec<String>>,
    #[serde(skip_serializing)]
    jti: Option<String>,
    #[serde(skip_serializing)]
    nbf: Option<NumericDate>,
    #[serde(default, skip_serializing)]
    scope: Value,
}

impl Claims {
    fn check(&self) -> Result<(), AuthError> {
        let now = NumericDate::now();
        let audiences = self.aud.as_array().into_iter().flatten();
        let is_unscoped = self.scope.is_null()
            || self.scope == ""
            || self.scope.as_array().is_some_and(Vec::is_empty);
        let is_valid = self.iss == ISSUER
            && audiences.chain([&self.aud]).any(|name| name == AUDIENCE)
            && self.kind == KIND
            && !self.sub.is_empty()
            && self.nbf.is_none_or(|start| start <= now)
            && is_unscoped;
        match (is_valid, now < self.exp) {
            (true, true) => Ok(()),
            (true, false) => Err(AuthError::Expired),
            (false, _) => Err(AuthError::Invalid),
        }
    }

    fn principal(&self) -> Principal {
        let principal = Principal::new(self.org_id.as_deref().unwrap_or_default(), &self.sub)
            .with_role(self.role.as_deref().unwrap_or("viewer"))
            .with_permissions(self.permissions.iter().flatten())
            .with_sites(self.site_grants.iter().flatten())
            .settled();
        self.jti.iter().fold(principal, Principal::with_session)
    }
}

fn listed(names: impl IntoIterator<Item = impl Into<String>>) -> Option<Vec<String>> {
    let names: Vec<_> = names.into_iter().map(Into::into).collect();
    (!names.is_empty()).then_some(names)
}
