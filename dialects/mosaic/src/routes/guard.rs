//! Who sent a request, and whether another site made their browser do it.

use isogloss_core::http::{Request, RequestExt, StatusCode, header};
use isogloss_core::{AuthError, Cause, Credential, CredentialKind, Denial, Principal};

use crate::ApiError;
use crate::dialect::{NAME, Shared};

pub(super) const COOKIE: &str = "mosaic_session";

pub(crate) async fn authorize(shared: &Shared, request: &Request) -> Result<Principal, ApiError> {
    let credentials = credentials(shared, request);
    if credentials.is_empty() {
        count(shared, request, no_credential());
    }
    let check = |credential| check(shared, request, credential);
    let principal = first_accepted(credentials, check).await?;
    if !request.method().is_safe() {
        refuse_cross_site(shared, request).await?;
    }
    Ok(principal)
}

pub(crate) fn no_credential() -> Denial {
    Denial::new(Cause::Missing, "the request has no cookie or API key")
}

pub(super) fn count(shared: &Shared, request: &Request, denial: Denial) -> AuthError {
    shared.hub.count_refusal(NAME, request, denial)
}

/// The cookie and the key, in the order in which they count.
pub(crate) fn credentials(shared: &Shared, request: &Request) -> Vec<Credential> {
    let cookie = credential(
        shared,
        request,
        CredentialKind::Cookie,
        request.cookie(COOKIE),
    );
    cookie.into_iter().chain(key(shared, request)).collect()
}

/// If none is accepted, a failure that may pass is reported before one that will not.
pub(crate) async fn first_accepted<T, F: Future<Output = Result<T, AuthError>>>(
    credentials: Vec<Credential>,
    check: impl Fn(Credential) -> F,
) -> Result<T, AuthError> {
    let mut failure = AuthError::Invalid;
    for credential in credentials {
        match check(credential).await {
            Ok(accepted) => return Ok(accepted),
            Err(error @ (AuthError::Unavailable | AuthError::TooManyConnections)) => {
                failure = error
            }
            Err(_) => {}
        }
    }
    Err(failure)
}

/// A browser adds the cookie to any site's request, but only a script that knows a key sends one.
pub(super) async fn refuse_cross_site(shared: &Shared, request: &Request) -> Result<(), ApiError> {
    let source = request
        .header(header::ORIGIN)
        .or(request.header(header::REFERER));
    let problem = match source {
        Some(url) if request.is_own_origin(url) => return Ok(()),
        Some(_) => "origin mismatch",
        None => "missing origin",
    };
    match key(shared, request) {
        Some(key) if check(shared, request, key.clone()).await.is_ok() => Ok(()),
        _ => {
            count(shared, request, Denial::cross_origin(request));
            Err(ApiError::new(StatusCode::FORBIDDEN, problem))
        }
    }
}

async fn check(
    shared: &Shared,
    request: &Request,
    credential: Credential,
) -> Result<Principal, AuthError> {
    let verdict = shared.hub.examine(&*shared.accounts, &credential).await;
    verdict.map_err(|denial| count(shared, request, denial))
}

fn key(shared: &Shared, request: &Request) -> Option<Credential> {
    let key = request
        .header(header::AUTHORIZATION)?
        .strip_prefix("Bearer ");
    credential(shared, request, CredentialKind::Token, key.map(str::trim))
}

fn credential(
    shared: &Shared,
    request: &Request,
    kind: CredentialKind,
    secret: Option<&str>,
) -> Option<Credential> {
    let secret = secret.filter(|secret| !secret.is_empty())?;
    let credential = Credential::new(kind, secret).with_tenant(&shared.tenant);
    Some(match request.host() {
        Some(host) => credential.with_host(host),
        None => credential,
    })
}
