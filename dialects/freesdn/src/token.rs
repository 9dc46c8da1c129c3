//! FreeSDN's access tokens.

use std::time::Duration;

use isogloss_core::jwt::{self, Algorithm, Keyring, NumericDate, SignError};
use isogloss_core::{AuthError, Authenticator, Cause, Credential, Denial, Principal, async_trait};
use serde::{Deserialize, Serialize};
use serde_json::Value;

const ALGORITHMS: [Algorithm; 1] = [Algorithm::Hs256];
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
        Ok(self.examine(credential).await?)
    }

    async fn examine(&self, credential: &Credential) -> Result<Principal, Denial> {
        let token = credential.secret().expose();
        let claims = self.claims(token).await;
        claims.as_ref().map_or(Ok(()), Claims::check)?;
        let principal = match (&self.application, &claims) {
            (Some(application), _) => application.examine(credential).await?,
            (None, Ok(claims)) => claims.principal(),
            (None, Err(denial)) => return Err(denial.clone()),
        };
        Ok(self.complete(principal, token, claims.ok()))
    }

    async fn revalidate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        let application = self.application.as_ref().ok_or(AuthError::Invalid)?;
        let principal = application.revalidate(credential).await?;
        let token = credential.secret().expose();
        let claims = (self.keys.as_ref()).and_then(|keys| keys.verify(token, &ALGORITHMS).ok());
        Ok(self.complete(principal, token, claims))
    }

    fn grace(&self) -> Duration {
        let application = self.application.as_deref();
        application.map_or(Duration::ZERO, Authenticator::grace)
    }
}

impl Verifier {
    async fn claims(&self, token: &str) -> Result<Claims, Denial> {
        let keys = self.keys.as_ref().ok_or(AuthError::Invalid)?;
        keys.examine(token, &ALGORITHMS).await
    }

    /// Adds what revocation and expiry go by, where the application has not said it.
    fn complete(&self, principal: Principal, token: &str, claims: Option<Claims>) -> Principal {
        let mut principal = jwt::with_sessions_of(token, principal);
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
    #[serde(default)]
    iss: String,
    #[serde(default)]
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
    nbf: Option<NumericDate>,
    #[serde(default, skip_serializing)]
    scope: Value,
}

impl Claims {
    fn check(&self) -> Result<(), Denial> {
        let Self { iss, aud, kind, .. } = self;
        let mut audiences = aud.as_array().into_iter().flatten().chain([aud]);
        let is_unscoped = self.scope.is_null()
            || self.scope == ""
            || self.scope.as_array().is_some_and(Vec::is_empty);
        let (cause, detail) = if iss != ISSUER {
            (
                Cause::Issuer,
                format!("its `iss` is {iss:?}, not {ISSUER:?}"),
            )
        } else if !audiences.any(|name| name == AUDIENCE) {
            (
                Cause::Audience,
                format!("its `aud` is {aud}, not {AUDIENCE:?}"),
            )
        } else if kind != KIND {
            (
                Cause::Claims,
                format!("its `type` is {kind:?}, not {KIND:?}"),
            )
        } else if self.sub.is_empty() {
            (Cause::Claims, "its `sub` is empty".into())
        } else if !is_unscoped {
            (
                Cause::Claims,
                "it has a `scope`, which limits it to another use".into(),
            )
        } else {
            return jwt::check_times(Some(self.iat), self.nbf, Some(self.exp));
        };
        Err(Denial::new(cause, detail))
    }

    fn principal(&self) -> Principal {
        Principal::new(self.org_id.as_deref().unwrap_or_default(), &self.sub)
            .with_role(self.role.as_deref().unwrap_or("viewer"))
            .with_permissions(self.permissions.iter().flatten())
            .with_sites(self.site_grants.iter().flatten())
            .settled()
    }
}

fn listed(names: impl IntoIterator<Item = impl Into<String>>) -> Option<Vec<String>> {
    let names: Vec<_> = names.into_iter().map(Into::into).collect();
    (!names.is_empty()).then_some(names)
}
