//! Whether a client may have a channel, and on which terms.

use isogloss_core::{AuthError, Cause, CloseReason, Credential, CredentialKind, Denial, Key, Peer};

use super::connect::{NO_IAT, is_untimely};
use super::user_of;
use crate::Switch;
use crate::codes::{Code, Fault};
use crate::dialect::Shared;
use crate::namespace::{Namespace, Right};
use crate::token::{Claims, Terms};
use crate::wire::{StreamPosition, SubscribeRequest};

/// Who allowed a subscription.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Grant {
    Server,
    Token,
    Backend,
    Namespace,
    /// A namespace that cannot [vouch](Namespace::vouches_for) for the user.
    Unproved,
}

/// A subscription that is allowed, and not yet made.
pub(super) struct Plan {
    pub(super) channel: String,
    pub(super) grant: Grant,
    pub(super) terms: Terms,
    pub(super) is_listed: bool,
    pub(super) is_announced: bool,
    pub(super) hears_visits: bool,
    pub(super) is_recoverable: bool,
    pub(super) is_positioned: bool,
    pub(super) is_cache: bool,
    pub(super) recover_from: Option<StreamPosition>,
}

impl Plan {
    pub(super) async fn of_client(
        shared: &Shared,
        peer: &Peer,
        asked: &SubscribeRequest,
    ) -> Result<Self, Fault> {
        let (channel, user) = (&asked.channel, user_of(peer));
        let namespace = shared.namespaces.of(channel)?;
        if asked.tf.is_some() {
            return Err(Code::BadRequest
                .because("tag filters are not offered")
                .into());
        } else if asked.r#type != 0 {
            return Err(Code::PermissionDenied
                .because("only streams are offered")
                .into());
        }
        let (grant, terms) = if !asked.token.is_empty() {
            (
                Grant::Token,
                terms_of_token(shared, peer, channel, &asked.token).await?,
            )
        } else if let Some(grant) = grant_of(namespace, &user, channel) {
            (grant, Terms::default())
        } else if is_for_the_backend(namespace, channel)
            && shared.backend_allows(peer, channel).await?
        {
            (Grant::Backend, Terms::default())
        } else {
            peer.count_refusal(Denial::new(
                Cause::Permission,
                "nothing allows the subscription",
            ));
            return Err(Code::PermissionDenied.into());
        };
        Ok(Self::new(
            namespace,
            &user,
            channel.clone(),
            grant,
            terms,
            asked,
        ))
    }

    pub(super) fn of_server(
        shared: &Shared,
        user: &str,
        channel: String,
        terms: Terms,
        asked: &SubscribeRequest,
    ) -> Result<Self, Code> {
        let namespace = shared.namespaces.of(&channel)?;
        Ok(Self::new(
            namespace,
            user,
            channel,
            Grant::Server,
            terms,
            asked,
        ))
    }

    /// One that a returning client has named in `connect`, and its token has not.
    pub(super) fn unasked_by_server(
        shared: &Shared,
        user: &str,
        channel: String,
        asked: &SubscribeRequest,
    ) -> Option<Self> {
        let namespace = shared.namespaces.of(&channel).ok()?;
        let grant = grant_of(namespace, user, &channel).filter(|_| asked.tf.is_none())?;
        Some(Self::new(
            namespace,
            user,
            channel,
            grant,
            Terms::default(),
            asked,
        ))
    }

    fn new(
        namespace: &Namespace,
        user: &str,
        channel: String,
        grant: Grant,
        terms: Terms,
        asked: &SubscribeRequest,
    ) -> Self {
        let has = |switch| terms.overrides(switch).unwrap_or(namespace.has(switch));
        let may_read_history = namespace.grants(Right::HISTORY, user, true);
        let is_on = |forced, is_asked: bool, allowed| {
            namespace.has_history()
                && (has(forced) || is_asked && (has(allowed) || may_read_history))
        };
        let is_recoverable = is_on(
            Switch::ForceRecovery,
            asked.recoverable,
            Switch::AllowRecovery,
        );
        let asks_for_visits = asked.join_leave && namespace.grants(Right::PRESENCE, user, true);
        Self {
            is_listed: has(Switch::Presence),
            is_announced: has(Switch::JoinLeave),
            hears_visits: has(Switch::ForcePushJoinLeave) || asks_for_visits,
            is_recoverable,
            is_positioned: is_recoverable
                || is_on(
                    Switch::ForcePositioning,
                    asked.positioned,
                    Switch::AllowPositioning,
                ),
            is_cache: has(Switch::CacheRecovery),
            recover_from: (asked.recover && is_recoverable).then(|| StreamPosition {
                offset: asked.offset,
                epoch: asked.epoch.clone(),
            }),
            channel,
            grant,
            terms,
        }
    }
}

impl Shared {
    pub(super) async fn backend_allows(&self, peer: &Peer, channel: &str) -> Result<bool, Fault> {
        match (&self.authorizer, peer.principal()) {
            (Some(authorizer), Some(who)) => {
                Ok(authorizer.may_subscribe(&who, &Key::topic(channel)).await?)
            }
            _ => Ok(false),
        }
    }
}

pub(super) async fn terms_of_token(
    shared: &Shared,
    peer: &Peer,
    channel: &str,
    token: &str,
) -> Result<Terms, Fault> {
    let credential = Credential::new(CredentialKind::Token, token);
    let examined = peer.hub().examine(&shared.verifier, &credential).await;
    let principal =
        examined.map_err(
            |denial| match (is_untimely(&denial), peer.count_refusal(denial)) {
                (true, _) => Code::TokenExpired.into(),
                (_, AuthError::Unavailable) => Code::Internal.into(),
                (_, AuthError::Revoked) if Claims::of(token).iat.is_none() => {
                    Code::PermissionDenied.because(NO_IAT)
                }
                _ => Code::PermissionDenied.into(),
            },
        )?;
    let claims = Claims::of(token);
    let Some(named) = claims.channel.as_deref().filter(|it| !it.is_empty()) else {
        peer.count_refusal(Denial::new(
            Cause::Claims,
            "a subscription's token needs a `channel`",
        ));
        return Err(Code::PermissionDenied.into());
    };
    if named != channel || principal.user() != user_of(peer) {
        peer.count_refusal(Denial::new(
            Cause::Claims,
            "the token is for another channel or user",
        ));
        return Err(Fault::close(CloseReason::Unauthorized));
    }
    Ok((Some(claims.terms()).filter(|it| !it.has_ended())).ok_or(Code::Expired)?)
}

fn grant_of(namespace: &Namespace, user: &str, channel: &str) -> Option<Grant> {
    if channel.starts_with('$') {
        None
    } else if let Some(mut users) = listed_users(namespace, channel) {
        (!user.is_empty() && users.any(|it| it == user)).then_some(Grant::Namespace)
    } else if !namespace.grants(Right::SUBSCRIBE, user, false) {
        None
    } else if namespace.vouches_for(user) {
        Some(Grant::Namespace)
    } else {
        Some(Grant::Unproved)
    }
}

fn is_for_the_backend(namespace: &Namespace, channel: &str) -> bool {
    namespace.has(Switch::SubscribeProxyEnabled) && !is_reserved(namespace, channel)
}

/// Whether it is private or user-limited, so that no right of any client opens it.
pub(super) fn is_reserved(namespace: &Namespace, channel: &str) -> bool {
    channel.starts_with('$') || listed_users(namespace, channel).is_some()
}

fn listed_users<'a>(
    namespace: &Namespace,
    channel: &'a str,
) -> Option<impl Iterator<Item = &'a str>> {
    let (_, users) = channel.rsplit_once('#')?;
    (namespace.has(Switch::AllowUserLimitedChannels)).then(|| users.split(','))
}
