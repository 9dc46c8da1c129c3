//! Connection tokens and subscription tokens.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use isogloss_core::jwt::{self, Algorithm, Keyring, NumericDate, SignError};
use isogloss_core::{
    AuthError, Authenticator, Cause, Credential, Denial, Json, Principal, async_trait,
};
use serde::{Deserialize, Serialize};

use crate::Switch;

const ALGORITHMS: [Algorithm; 3] = [Algorithm::Hs256, Algorithm::Hs384, Algorithm::Hs512];

/// An SDK refreshes a token only once it has run out.
pub(crate) const GRACE: Duration = Duration::from_secs(25);

/// A token for a connection or for one subscription, to be signed.
#[derive(Debug, Clone, Serialize)]
#[must_use]
pub struct Token {
    sub: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    channel: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    channels: Vec<String>,
    iat: NumericDate,
    #[serde(skip_serializing_if = "Option::is_none")]
    exp: Option<NumericDate>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Claims {
    pub(crate) sub: Option<String>,
    pub(crate) iat: Option<NumericDate>,
    nbf: Option<NumericDate>,
    exp: Option<NumericDate>,
    expire_at: Option<NumericDate>,
    info: Option<Json>,
    b64info: Option<String>,
    pub(crate) channel: Option<String>,
    channels: Option<Vec<String>>,
    subs: Option<BTreeMap<String, Terms>>,
    r#override: Option<Overrides>,
}

/// What the backend says of one subscription, in a token or through the API.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Terms {
    info: Option<Json>,
    b64info: Option<String>,
    data: Option<Json>,
    b64data: Option<String>,
    r#override: Option<Overrides>,
    expire_at: Option<NumericDate>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
struct Overrides {
    presence: Option<Override>,
    join_leave: Option<Override>,
    force_push_join_leave: Option<Override>,
    force_recovery: Option<Override>,
    force_positioning: Option<Override>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
struct Override {
    value: bool,
}

/// Checks tokens of both kinds.
pub(crate) struct Verifier {
    pub(crate) keys: Option<Keyring>,
    pub(crate) tenant: String,
}

impl Token {
    /// A connection token that does not expire, issued now. The empty user is anonymous.
    pub fn new(user: impl Into<String>) -> Self {
        Self {
            sub: user.into(),
            channel: None,
            channels: Vec::new(),
            iat: NumericDate::now(),
            exp: None,
        }
    }

    /// Makes it a subscription token, for this channel.
    pub fn for_channel(mut self, channel: impl Into<String>) -> Self {
        self.channel = Some(channel.into());
        self
    }

    /// Has the server subscribe the connection to these channels.
    pub fn with_channels(mut self, channels: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.channels = channels.into_iter().map(Into::into).collect();
        self
    }

    /// Makes it expire. A client has 25 s from then to refresh it.
    pub fn with_lifetime(mut self, lifetime: Duration) -> Self {
        self.exp = Some(self.iat.after(lifetime));
        self
    }

    /// Issues the token.
    pub fn sign(&self, keys: &Keyring) -> Result<String, SignError> {
        keys.sign(Algorithm::Hs256, self)
    }
}

impl Claims {
    /// Those of a token that has been verified.
    pub(crate) fn of(token: &str) -> Self {
        jwt::unverified_claims(token).unwrap_or_default()
    }

    /// What it says of its own connection or subscription.
    pub(crate) fn terms(&self) -> Terms {
        Terms {
            info: self.info.clone(),
            b64info: self.b64info.clone(),
            r#override: self.r#override,
            expire_at: self.expire_at.or(self.exp),
            ..Terms::default()
        }
    }

    pub(crate) fn server_side(&self) -> BTreeMap<String, Terms> {
        let listed = self.channels.iter().flatten();
        let listed = || listed.map(|it| (it.clone(), Terms::default())).collect();
        (self.subs.clone().filter(|it| !it.is_empty())).unwrap_or_else(listed)
    }
}

impl Terms {
    pub(crate) fn end(&self) -> Option<SystemTime> {
        (self.expire_at.map(Into::into)).filter(|end| *end != UNIX_EPOCH)
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.end().is_some_and(|end| end <= SystemTime::now())
    }

    pub(crate) fn info(&self) -> Vec<u8> {
        payload(&self.info, &self.b64info).unwrap_or_default()
    }

    pub(crate) fn data(&self) -> Vec<u8> {
        payload(&self.data, &self.b64data).unwrap_or_default()
    }

    pub(crate) fn are_sound(&self) -> bool {
        (payload(&self.info, &self.b64info).and(payload(&self.data, &self.b64data))).is_some()
    }

    pub(crate) fn overrides(&self, switch: Switch) -> Option<bool> {
        let all = self.r#override?;
        let given = match switch {
            Switch::Presence => all.presence,
            Switch::JoinLeave => all.join_leave,
            Switch::ForcePushJoinLeave => all.force_push_join_leave,
            Switch::ForceRecovery => all.force_recovery,
            Switch::ForcePositioning => all.force_positioning,
            _ => None,
        };
        given.map(|it| it.value)
    }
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
        let terms = claims.terms();
        if !terms.are_sound() || !claims.server_side().values().all(Terms::are_sound) {
            return Err(Denial::new(
                Cause::Claims,
                "a `b64info` or `b64data` is not base64",
            ));
        }
        let mut principal = Principal::new(&self.tenant, claims.sub.unwrap_or_default())
            // With no time of issue, it may be older than any revocation.
            .with_issued_at(claims.iat.map_or(UNIX_EPOCH, Into::into))
            .settled();
        // An `expire_at` that is past has an error of its own.
        if let Some(end) = terms.end().filter(|_| !terms.has_ended()) {
            principal = principal.with_expires_at(end + GRACE);
        }
        Ok(jwt::with_sessions_of(token, principal))
    }
}

/// The bytes of a pair such as `data` and `b64data`. `None` if the second is not base64.
pub(crate) fn payload(json: &Option<Json>, base64: &Option<String>) -> Option<Vec<u8>> {
    match base64.as_deref().filter(|it| !it.is_empty()) {
        Some(text) => STANDARD.decode(text).ok(),
        None => Some(json.as_ref().map_or("", Json::as_str).into()),
    }
}

/// The other way: JSON if the bytes are that, and base64 unless the JSON gives them exactly.
pub(crate) fn json_or_base64(bytes: &[u8]) -> (Option<Json>, Option<String>) {
    let json = str::from_utf8(bytes)
        .ok()
        .and_then(|it| Json::parse(it).ok());
    let is_exact = json.as_ref().map_or("", Json::as_str).len() == bytes.len();
    (json, (!is_exact).then(|| STANDARD.encode(bytes)))
}
