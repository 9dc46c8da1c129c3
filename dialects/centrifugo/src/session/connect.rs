//! `connect` and `refresh`.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::SystemTime;

use isogloss_core::{
    Admitted, AuthError, Authenticator, Cause, CloseFrame, CloseReason, Credential, CredentialKind,
    Denial, Peer, Principal,
};
use tokio::time::Instant;

use super::access::Plan;
use super::{Client, reply, user_of};
use crate::codes::{Code, Fault};
use crate::dialect::Shared;
use crate::token::{Claims, GRACE};
use crate::wire::{ConnectRequest, ConnectResult};

pub(super) const NO_IAT: &str =
    "the user was revoked, and a token with no `iat` cannot show that it is newer";

impl Client {
    pub(super) async fn connect(
        shared: &Arc<Shared>,
        peer: &Peer,
        id: u32,
        mut request: ConnectRequest,
    ) -> Result<Self, Fault> {
        if request.token.is_empty() {
            peer.count_refusal(Denial::new(Cause::Missing, "`connect` has no token"));
            return Err(Fault::close(CloseReason::Protocol));
        }
        let (admitted, claims) = admit(shared, peer, &request.token, None).await?;
        let mut client = Self {
            shared: Arc::clone(shared),
            feed: admitted.feed(),
            info: claims.terms().info().into(),
            token_channels: hash_of_channels(&claims),
            subscriptions: Default::default(),
            ping_at: Instant::now() + shared.ping_interval,
            pong_by: None,
        };
        let (user, mut plans) = (admitted.principal().user(), Vec::new());
        for (channel, terms) in claims.server_side() {
            let asked = request.subs.remove(&channel).unwrap_or_default();
            if !terms.has_ended() {
                plans.push(Plan::of_server(shared, user, channel, terms, &asked)?);
            }
        }
        let further = request.subs.into_iter();
        plans.extend(
            further.filter_map(|(channel, asked)| {
                Plan::unasked_by_server(shared, user, channel, &asked)
            }),
        );
        if plans.len() > shared.max_channels {
            return Err(Fault::Close(
                CloseReason::Unauthorized,
                CloseFrame::new(3505, "channel limit"),
            ));
        }
        let mut result = lifetime(peer, &claims);
        (result.ping, result.pong) = (shared.ping_interval.as_secs_f64().ceil() as u32, true);
        let entered = client.enter(peer, plans, |subs| {
            result.subs = subs;
            reply(peer, id, |it| it.connect = Some(result));
        });
        entered.await?;
        Ok(client)
    }

    pub(super) async fn refresh(&mut self, peer: &Peer, id: u32, token: &str) -> Result<(), Fault> {
        if token.is_empty() {
            return Err(Fault::close(CloseReason::Protocol));
        }
        let claims = match admit(&self.shared, peer, token, Some(&user_of(peer))).await {
            Ok((_, claims)) => claims,
            Err(Fault::Error(error)) if !error.temporary => {
                return Err(Fault::close(CloseReason::Expired));
            }
            Err(fault) => return Err(fault),
        };
        if hash_of_channels(&claims) != self.token_channels {
            return Err(Fault::close(CloseReason::TryAgain));
        }
        reply(peer, id, |it| it.refresh = Some(lifetime(peer, &claims)));
        Ok(())
    }
}

impl Shared {
    /// Who decides on a token that the keys do not know.
    pub(crate) fn second_opinion(
        &self,
        verdict: &Result<Principal, Denial>,
    ) -> Option<&Arc<dyn Authenticator>> {
        let is_unknown = |denial: &Denial| {
            !is_untimely(denial) && AuthError::from(denial.clone()) == AuthError::Invalid
        };
        (self.authenticator.as_ref()).filter(|_| verdict.as_ref().is_err_and(is_unknown))
    }
}

/// Whether an SDK should fetch another token.
pub(super) fn is_untimely(denial: &Denial) -> bool {
    matches!(denial.cause(), Cause::Expired | Cause::NotYetValid)
}

/// Whether something ends, and in how many seconds.
pub(super) fn ttl(end: Option<SystemTime>) -> (bool, u32) {
    let left = end.map(|end| end.duration_since(SystemTime::now()).unwrap_or_default());
    (
        end.is_some(),
        left.map_or(0, |it| it.as_secs_f64().ceil() as u32),
    )
}

/// A token that the authenticator has vouched for has no claims.
async fn admit(
    shared: &Shared,
    peer: &Peer,
    token: &str,
    user: Option<&str>,
) -> Result<(Admitted, Claims), Fault> {
    let credential = Credential::new(CredentialKind::Token, token).with_tenant(&shared.tenant);
    let refuse = |denial: Denial| match is_untimely(&denial) {
        true => {
            peer.count_refusal(denial);
            Code::TokenExpired.into()
        }
        false => fault(peer.count_refusal(denial), token),
    };
    let mut verdict = peer.hub().examine(&shared.verifier, &credential).await;
    let authenticator = shared.second_opinion(&verdict);
    if let (Some(authenticator), Some(_)) = (authenticator, user) {
        // Its user must be known before it takes the place of the present one.
        verdict = peer.hub().examine(&**authenticator, &credential).await;
    }
    if user.is_some_and(|user| verdict.as_ref().is_ok_and(|it| it.user() != user)) {
        return Err(refuse(Denial::new(
            Cause::Claims,
            "the new token is another user's",
        )));
    }
    if let Some(authenticator) = authenticator {
        let admitted = peer.authenticate(authenticator, credential).await;
        return Ok((
            admitted.map_err(|error| fault(error, ""))?,
            Claims::default(),
        ));
    }
    let (principal, claims) = (verdict.map_err(refuse)?, Claims::of(token));
    if claims.channel.as_ref().is_some_and(|it| !it.is_empty()) {
        return Err(refuse(Denial::new(
            Cause::Claims,
            "it has a `channel`, so it is for a subscription",
        )));
    } else if claims.terms().has_ended() {
        peer.count_refusal(Denial::new(Cause::Expired, "its `expire_at` is past"));
        return Err(Code::Expired.into());
    }
    let admitted = peer.admit(principal);
    Ok((admitted.map_err(|error| fault(error, token))?, claims))
}

fn fault(error: AuthError, token: &str) -> Fault {
    match error {
        AuthError::Expired => Code::TokenExpired.into(),
        AuthError::Unavailable => Code::Internal.into(),
        AuthError::Revoked if !token.is_empty() && Claims::of(token).iat.is_none() => {
            Fault::Close(CloseReason::Revoked, CloseFrame::new(3503, NO_IAT))
        }
        error => Fault::close(error.into()),
    }
}

fn lifetime(peer: &Peer, claims: &Claims) -> ConnectResult {
    // An authenticator's expiry has no grace after it, so the SDK is told to refresh before it.
    let early = |end: SystemTime| {
        let left = end.duration_since(SystemTime::now()).unwrap_or_default();
        end - GRACE.min(left / 2)
    };
    let of_principal = || peer.principal()?.expires_at().map(early);
    let (expires, ttl) = ttl(claims.terms().end().or_else(of_principal));
    ConnectResult {
        client: peer.connection_id().to_string(),
        expires,
        ttl,
        ..ConnectResult::default()
    }
}

fn hash_of_channels(claims: &Claims) -> u64 {
    let mut hasher = DefaultHasher::new();
    (claims.server_side().keys()).for_each(|channel| channel.hash(&mut hasher));
    hasher.finish()
}
