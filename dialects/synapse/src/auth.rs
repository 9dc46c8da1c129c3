//! Who may connect.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::http::{self, HeaderValue, Refusal, Request, RequestExt, StatusCode, header};
use isogloss_core::{
    AuthError, Authenticator, Cause, Credential, CredentialKind, Denial, Peer, Principal, Secret,
    Throttle, async_trait,
};

/// An address may guess wrong this often, and then once in each interval.
const GUESSES: u32 = 20;
const GUESS_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Gate {
    authenticator: Option<Arc<dyn Authenticator>>,
    guesses: Throttle<IpAddr>,
}

pub(crate) struct Password(pub(crate) Secret);

impl Gate {
    pub(crate) fn new(authenticator: Option<Arc<dyn Authenticator>>) -> Self {
        Self {
            authenticator,
            guesses: Throttle::new(GUESSES, GUESS_INTERVAL),
        }
    }

    pub(crate) fn authenticator(&self) -> Option<&dyn Authenticator> {
        self.authenticator.as_deref()
    }

    pub(crate) async fn admit(
        &self,
        request: &Request,
        peer: &Peer,
        tenant: &str,
    ) -> Result<(), Refusal> {
        let Some(authenticator) = &self.authenticator else {
            return admit_anyone(request, peer, tenant);
        };
        let Some(credential) = credential(request) else {
            peer.count_refusal(Denial::new(Cause::Missing, "the request has no password"));
            return Err(challenge());
        };
        let network = request.client().network();
        let throttled = |wait| {
            peer.count_refusal(Denial::new(
                Cause::Throttled,
                "the address has tried too many passwords",
            ));
            too_many_guesses(wait)
        };
        self.guesses.check(&network).map_err(throttled)?;
        // An attempt is spent only once it has failed, so that many clients behind one address can
        // wait for a slow authenticator together. Past the limit, no verdict is told either way.
        match peer
            .authenticate(authenticator, credential.with_tenant(tenant))
            .await
        {
            Ok(_) => self.guesses.check(&network).map_err(throttled),
            Err(error @ (AuthError::Unavailable | AuthError::TooManyConnections)) => {
                Err(error.into())
            }
            Err(_) => Err(self
                .guesses
                .take(network)
                .map_or_else(too_many_guesses, |()| challenge())),
        }
    }
}

#[async_trait]
impl Authenticator for Password {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        match credential.tenant() {
            Some(tenant) if self.0.matches(credential.secret().expose()) => {
                Ok(Principal::anonymous(tenant).settled())
            }
            _ => Err(AuthError::Invalid),
        }
    }
}

/// Without a password, any page that the user visits could otherwise control the daemon.
fn admit_anyone(request: &Request, peer: &Peer, tenant: &str) -> Result<(), Refusal> {
    if request.is_cross_origin() {
        peer.count_refusal(Denial::cross_origin(request));
        let text = "a page of another origin may connect only where a password is set";
        return Err(Refusal::new(StatusCode::FORBIDDEN, text));
    }
    peer.admit(Principal::anonymous(tenant))?;
    Ok(())
}

fn credential(request: &Request) -> Option<Credential> {
    let password = |text: String| Credential::new(CredentialKind::Password, text);
    let credential = match request.query("password") {
        Some(text) => password(text.into_owned()),
        None => request
            .basic_auth()
            .map(|(user, text)| password(text).with_name(user))?,
    };
    Some(match request.host() {
        Some(host) => credential.with_host(host),
        None => credential,
    })
}

fn challenge() -> Refusal {
    let mut response = http::empty(StatusCode::UNAUTHORIZED);
    let basic = HeaderValue::from_static(r#"Basic realm="Synapse Connection""#);
    response
        .headers_mut()
        .insert(header::WWW_AUTHENTICATE, basic);
    response.into()
}

fn too_many_guesses(wait: Duration) -> Refusal {
    let mut response = http::text(StatusCode::TOO_MANY_REQUESTS, "too many wrong passwords");
    let seconds = HeaderValue::from(wait.as_secs() + 1);
    response.headers_mut().insert(header::RETRY_AFTER, seconds);
    response.into()
}
