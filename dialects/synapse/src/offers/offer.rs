//! What any node needs to know to take an upload.

use std::time::SystemTime;

use isogloss_core::{
    AuthError, Authenticator, Credential, CredentialKind, Hub, Principal, async_trait,
};
use serde::{Deserialize, Serialize};

use crate::AddOptions;

#[derive(Serialize, Deserialize)]
pub(crate) struct Offer {
    /// Where the verdict goes.
    pub(super) socket: Socket,
    pub(super) uploader: Option<Uploader>,
    pub(super) made: SystemTime,
    pub(crate) serial: u64,
    pub(crate) size: u64,
    pub(crate) purpose: Purpose,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Purpose {
    Torrent(#[serde(with = "Options")] AddOptions),
    Files { path: String },
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "AddOptions")]
struct Options {
    path: Option<String>,
    start: bool,
    import: bool,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Socket {
    pub(super) node: String,
    pub(super) id: u64,
}

/// A [`Principal`], as it is stored.
#[derive(Serialize, Deserialize)]
pub(super) struct Uploader {
    tenant: String,
    user: String,
    role: Option<String>,
    permissions: Vec<String>,
    sites: Vec<String>,
    session: Option<String>,
    token_version: Option<u64>,
    issued_at: Option<SystemTime>,
    expires_at: Option<SystemTime>,
}

/// Vouches for one principal, which leaves the hub to apply its revocations.
struct Vouched(Principal);

impl Offer {
    pub(crate) fn principal(&self) -> Option<Principal> {
        self.uploader.as_ref().map(Principal::from)
    }

    /// The offer counts as a credential that was issued when it was made.
    pub(super) async fn is_revoked(&self, hub: &Hub) -> bool {
        let Some(uploader) = &self.uploader else {
            return false;
        };
        let holder = Principal::new(&uploader.tenant, &uploader.user).with_issued_at(self.made);
        let vouched = Vouched(
            uploader
                .session
                .iter()
                .fold(holder, Principal::with_session),
        );
        let credential = Credential::new(CredentialKind::Token, "");
        hub.authenticate(&vouched, &credential).await.is_err()
    }
}

#[async_trait]
impl Authenticator for Vouched {
    async fn authenticate(&self, _: &Credential) -> Result<Principal, AuthError> {
        Ok(self.0.clone())
    }
}

impl From<&Principal> for Uploader {
    fn from(principal: &Principal) -> Self {
        Self {
            tenant: principal.tenant().into(),
            user: principal.user().into(),
            role: principal.role().map(String::from),
            permissions: principal.permissions().map(String::from).collect(),
            sites: principal.sites().map(String::from).collect(),
            session: principal.session().map(String::from),
            token_version: principal.token_version(),
            issued_at: principal.issued_at(),
            expires_at: principal.expires_at(),
        }
    }
}

impl From<&Uploader> for Principal {
    fn from(uploader: &Uploader) -> Self {
        fn set<T>(
            it: Principal,
            value: Option<T>,
            with: fn(Principal, T) -> Principal,
        ) -> Principal {
            value.into_iter().fold(it, with)
        }
        let mut it = Self::new(&uploader.tenant, &uploader.user);
        it = it.with_permissions(&uploader.permissions);
        let sites = Some(&uploader.sites).filter(|sites| !sites.is_empty());
        it = set(it, sites, Self::with_sites);
        it = set(it, uploader.role.as_ref(), Self::with_role);
        it = set(it, uploader.session.as_ref(), Self::with_session);
        it = set(it, uploader.token_version, Self::with_token_version);
        it = set(it, uploader.issued_at, Self::with_issued_at);
        set(it, uploader.expires_at, Self::with_expires_at)
    }
}
