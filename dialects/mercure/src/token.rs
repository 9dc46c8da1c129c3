//! Mercure's JWTs, and where a request carries one.

use std::time::{Duration, UNIX_EPOCH};

use isogloss_core::http::{HeaderValue, Refusal, Request, RequestExt, StatusCode, header};
use isogloss_core::jwt::{self, Algorithm, Keyring, NumericDate, SignError};
use isogloss_core::{
    AuthError, Authenticator, Cause, Credential, CredentialKind, Denial, Principal, async_trait,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::selector::MAX_SELECTORS;

const ALGORITHMS: [Algorithm; 3] = [Algorithm::Hs256, Algorithm::Hs384, Algorithm::Hs512];
const COOKIE: &str = "mercureAuthorization";

pub(crate) const MISSING: &str = "a token is needed, as `Authorization: Bearer`, the parameter \
    `authorization` or the cookie `mercureAuthorization`";

/// A token for a publisher or a subscriber, to be signed.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Token {
    user: Option<String>,
    rights: Rights,
    lifetime: Option<Duration>,
}

impl Token {
    /// A token that grants nothing, names no user and does not expire.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the user, whom events can then be addressed to, and who can be revoked.
    pub fn with_user(mut self, user: impl Into<String>) -> Self {
        self.user = Some(user.into());
        self
    }

    /// Grants the private updates of the topics that these selectors match.
    pub fn with_subscribe(
        mut self,
        selectors: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.rights.subscribe = Some(selectors.into_iter().map(Into::into).collect());
        self
    }

    /// Grants publishing to the topics that these selectors match.
    pub fn with_publish(mut self, selectors: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.rights.publish = Some(selectors.into_iter().map(Into::into).collect());
        self
    }

    /// Makes it expire, which also ends the streams that it has opened.
    pub fn with_lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime = Some(lifetime);
        self
    }

    /// Issues the token, as of now.
    pub fn sign(self, keys: &Keyring) -> Result<String, SignError> {
        let now = NumericDate::now();
        let claims = Claims {
            mercure: Some(self.rights),
            namespaced: None,
            sub: self.user.map(Value::String),
            iat: Some(now),
            exp: self.lifetime.map(|lifetime| now.after(lifetime)),
            nbf: None,
        };
        keys.sign(Algorithm::Hs256, &claims)
    }
}

#[derive(Serialize, Deserialize)]
struct Claims {
    mercure: Option<Rights>,
    /// For identity providers that allow no claim without a namespace. It replaces `mercure`.
    #[serde(rename = "https://mercure.rocks/", skip_serializing)]
    namespaced: Option<Rights>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sub: Option<Value>,
    iat: Option<NumericDate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    exp: Option<NumericDate>,
    #[serde(skip_serializing)]
    nbf: Option<NumericDate>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Rights {
    #[serde(skip_serializing_if = "Option::is_none")]
    publish: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    subscribe: Option<Vec<String>>,
}

#[derive(Clone, Copy)]
pub(crate) enum Right {
    Publish,
    Subscribe,
}

/// Gives principals whose permissions are their token's selectors for one right.
pub(crate) struct Verifier {
    pub(crate) keys: Option<Keyring>,
    pub(crate) tenant: String,
    pub(crate) right: Right,
}

#[async_trait]
impl Authenticator for Verifier {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        Ok(self.examine(credential).await?)
    }

    async fn examine(&self, credential: &Credential) -> Result<Principal, Denial> {
        let token = credential.secret().expose();
        let keys = self.keys.as_ref().ok_or(AuthError::Invalid)?;
        let claims: Claims = keys.examine(token, &ALGORITHMS).await?;
        jwt::check_times(claims.iat, claims.nbf, claims.exp)?;
        let rights = claims.namespaced.or(claims.mercure).unwrap_or_default();
        let selectors = match self.right {
            Right::Publish => rights.publish.unwrap_or_default(),
            Right::Subscribe => rights.subscribe.unwrap_or_default(),
        };
        if selectors.len() > MAX_SELECTORS {
            let detail = format!("a claim may have {MAX_SELECTORS} selectors at most");
            return Err(Denial::new(Cause::Claims, detail));
        }
        let user = match claims.sub {
            None => String::new(),
            Some(Value::String(user)) => user,
            Some(Value::Number(user)) => user.to_string(),
            Some(_) => return Err(Denial::new(Cause::Claims, "its `sub` is not a string")),
        };
        let mut principal = Principal::new(&self.tenant, user)
            .with_permissions(selectors)
            // With no time of issue, it may be older than any revocation.
            .with_issued_at(claims.iat.map_or(UNIX_EPOCH, Into::into))
            .settled();
        if let Some(exp) = claims.exp {
            principal = principal.with_expires_at(exp.into());
        }
        Ok(jwt::with_sessions_of(token, principal))
    }
}

/// The first token that is present, whether or not it is any good.
pub(crate) fn presented(request: &Request) -> Option<Credential> {
    let scheme_alone = request.header(header::AUTHORIZATION);
    let scheme_alone = scheme_alone.filter(|value| value.eq_ignore_ascii_case("bearer"));
    let bearer = request.bearer().or(scheme_alone).map(Into::into);
    Some(match bearer.or_else(|| request.query("authorization")) {
        Some(token) => Credential::new(CredentialKind::Token, &*token),
        None => Credential::new(CredentialKind::Cookie, request.cookie(COOKIE)?),
    })
}

pub(crate) fn refusal(error: AuthError, credential: Option<&Credential>) -> Refusal {
    let lacks_iat = |credential: &Credential| {
        let claims = jwt::unverified_claims::<Claims>(credential.secret().expose());
        claims.is_some_and(|claims| claims.iat.is_none())
    };
    match (error, credential) {
        (AuthError::Unavailable | AuthError::TooManyConnections, _) => error.into(),
        (_, None) => unauthorized(MISSING),
        (AuthError::Revoked, Some(credential)) if lacks_iat(credential) => unauthorized(
            "the user was revoked, and a token with no `iat` cannot show that it is newer",
        ),
        _ => unauthorized(error.to_string()),
    }
}

pub(crate) fn unauthorized(problem: impl Into<String>) -> Refusal {
    let mut response = Refusal::new(StatusCode::UNAUTHORIZED, problem).into_response();
    let challenge = HeaderValue::from_static("Bearer");
    (response.headers_mut()).insert(header::WWW_AUTHENTICATE, challenge);
    response.into()
}
