//! Who may connect: users, their keys and passwords, and their logins.
//!
//! A principal's session names the credential that let it in. Whenever a user's entries change,
//! on whichever node, each of their sockets is asked whether that credential still stands.

mod directory;
mod logins;
mod password;
mod user;

use std::sync::Arc;
use std::time::Duration;

use isogloss_core::storage::{Change, Replica, StorageError, Table, TableSpec};
use isogloss_core::{
    AuthError, Authenticator, Cause, CloseReason, Credential, CredentialKind, Denial, Hub,
    Principal, Secret, async_trait,
};
use parking_lot::RwLock;
use sha2::{Digest, Sha256};

pub(crate) use directory::Account;
use directory::Directory;
use logins::Logins;
pub use password::PasswordHash;
pub use user::User;

use crate::SetupError;
use crate::dialect::NAME;

const BY_LOGIN: &str = "login:";
const BY_KEY: &str = "key:";
const FOREIGN: &str = "foreign";

pub(crate) struct Accounts {
    known: Arc<Known>,
    secrets: Box<dyn Table>,
    logins: Box<dyn Table>,
    foreign: Option<Arc<dyn Authenticator>>,
}

/// Where both locks are held, `logins` is taken first.
struct Known {
    hub: Hub,
    tenant: String,
    directory: RwLock<Directory>,
    logins: RwLock<Logins>,
}

struct SecretsReplica(Arc<Known>);
struct LoginsReplica(Arc<Known>);

impl Accounts {
    pub(crate) async fn open(
        hub: &Hub,
        tenant: &str,
        users: Vec<User>,
        login_lifetime: Duration,
        foreign: Option<Arc<dyn Authenticator>>,
    ) -> Result<Self, SetupError> {
        User::validate(&users)?;
        let known = Arc::new(Known {
            hub: hub.clone(),
            tenant: tenant.to_owned(),
            directory: RwLock::default(),
            logins: RwLock::new(Logins::new(login_lifetime)),
        });
        known.directory.write().set_users(users);
        let (secrets, logins) = (SecretsReplica(known.clone()), LoginsReplica(known.clone()));
        let storage = hub.storage();
        let secrets = storage
            .open(TableSpec::durable("mosaic_secrets", 1), Arc::new(secrets))
            .await?;
        let logins = storage
            .open(TableSpec::volatile("mosaic_logins", 1), Arc::new(logins))
            .await?;
        Ok(Self {
            known,
            secrets,
            logins,
            foreign,
        })
    }

    pub(crate) async fn set_users(&self, users: Vec<User>) -> Result<(), SetupError> {
        User::validate(&users)?;
        let earlier = self.known.directory.write().set_users(users);
        self.known.close_outdated(earlier);
        // Or undoing the edit would bring them back.
        let outdated = self.known.logins.read().end_where(|login| {
            let directory = self.known.directory.read();
            directory
                .get(&login.user)
                .is_none_or(|account| account.stamp != login.stamp)
        });
        if !outdated.is_empty() {
            self.logins.write(outdated).await?;
        }
        Ok(())
    }

    pub(crate) fn get(&self, id: &str) -> Option<Account> {
        self.known.directory.read().get(id).cloned()
    }

    /// The account behind a principal, unless its credential was issued elsewhere.
    pub(crate) fn of(&self, principal: &Principal) -> Option<Account> {
        self.get(principal.user())
            .filter(|_| principal.session() != Some(FOREIGN))
    }

    pub(crate) fn is_current(&self, principal: &Principal) -> bool {
        self.known.is_current(principal)
    }

    pub(crate) fn login_lifetime(&self) -> Duration {
        self.known.logins.read().lifetime()
    }

    pub(crate) async fn check_password(&self, name: &str, password: String) -> Option<Account> {
        let account = self.known.directory.read().by_name(name).cloned();
        let hash = account
            .as_ref()
            .and_then(|account| account.password.clone());
        let is_right = password::verify(hash, password).await;
        account.filter(|_| is_right)
    }

    /// Returns the new login's cookie.
    pub(crate) async fn log_in(&self, account: Account) -> Result<Secret, StorageError> {
        let (cookie, user) = (Secret::random(), account.user.id.to_string());
        let changes = self
            .known
            .logins
            .read()
            .begin(&digest(cookie.expose()), user, account.stamp);
        self.logins.write(changes).await?;
        Ok(cookie)
    }

    pub(crate) async fn log_out(&self, principal: &Principal) -> Result<(), StorageError> {
        match principal
            .session()
            .and_then(|name| name.strip_prefix(BY_LOGIN))
        {
            Some(digest) => self.logins.write(logins::end(digest).into()).await,
            None => Ok(()),
        }
    }

    pub(crate) async fn rotate_key(&self, account: &Account) -> Result<Secret, StorageError> {
        let key = Secret::random();
        self.secrets.write(vec![account.new_key(&key)]).await?;
        Ok(key)
    }

    pub(crate) async fn set_password(
        &self,
        account: &Account,
        password: String,
    ) -> Result<(), StorageError> {
        let hash = password::hash(password).await;
        let hash = hash.ok_or_else(|| StorageError::failed("the password could not be hashed"))?;
        self.secrets.write(vec![account.new_password(&hash)]).await
    }

    async fn renew(&self, cookie: &Secret) {
        let renewal = self.known.logins.read().renew(&digest(cookie.expose()));
        if let Some(renewal) = renewal
            && let Err(error) = self.logins.write(vec![renewal]).await
        {
            tracing::warn!(%error, "a Mosaic login could not be prolonged");
        }
    }

    fn foreign(&self) -> Result<&dyn Authenticator, AuthError> {
        self.foreign.as_deref().ok_or(AuthError::Invalid)
    }
}

#[async_trait]
impl Authenticator for Accounts {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        Ok(self.examine(credential).await?)
    }

    async fn examine(&self, credential: &Credential) -> Result<Principal, Denial> {
        let Some(principal) = self.known.identify(credential) else {
            let unknown = |_| match credential.kind() {
                CredentialKind::Cookie => {
                    Denial::new(Cause::Invalid, "the login is unknown, or has ended")
                }
                _ => Denial::new(Cause::Invalid, "no user has this API key"),
            };
            let principal = self.foreign().map_err(unknown)?.examine(credential).await?;
            return Ok(principal.with_session(FOREIGN));
        };
        if credential.kind() == CredentialKind::Cookie {
            self.renew(credential.secret()).await;
        }
        Ok(principal)
    }

    async fn revalidate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        match self.known.identify(credential) {
            Some(principal) => Ok(principal),
            None => Ok(self
                .foreign()?
                .revalidate(credential)
                .await?
                .with_session(FOREIGN)),
        }
    }

    fn grace(&self) -> Duration {
        self.foreign().map_or(Duration::ZERO, Authenticator::grace)
    }
}

impl Known {
    fn identify(&self, credential: &Credential) -> Option<Principal> {
        if credential.kind() == CredentialKind::Cookie {
            return self.by_login(&digest(credential.secret().expose()));
        }
        let directory = self.directory.read();
        let account = directory.by_key(credential.secret())?;
        let principal = self.principal(account).settled();
        Some(principal.with_session(format!("{BY_KEY}{}", account.key_stamp)))
    }

    fn by_login(&self, digest: &str) -> Option<Principal> {
        let (logins, directory) = (self.logins.read(), self.directory.read());
        let login = logins.get(digest)?;
        let account = directory
            .get(&login.user)
            .filter(|account| account.stamp == login.stamp)?;
        let principal = self.principal(account).with_issued_at(login.issued_at());
        Some(principal.with_session(format!("{BY_LOGIN}{digest}")))
    }

    fn principal(&self, account: &Account) -> Principal {
        Principal::new(&self.tenant, account.user.id.to_string()).with_role(account.user.role())
    }

    fn is_current(&self, principal: &Principal) -> bool {
        let session = principal.session().unwrap_or_default();
        if let Some(digest) = session.strip_prefix(BY_LOGIN) {
            return self.by_login(digest).is_some();
        }
        session.strip_prefix(BY_KEY).is_none_or(|key_stamp| {
            let directory = self.directory.read();
            directory
                .get(principal.user())
                .is_some_and(|account| account.key_stamp == key_stamp)
        })
    }

    fn close_outdated(&self, users: Vec<String>) {
        for peer in users
            .iter()
            .flat_map(|user| self.hub.peers_of(&self.tenant, user))
        {
            if peer.dialect() == NAME
                && peer.principal().is_some_and(|held| !self.is_current(&held))
            {
                peer.close(CloseReason::Revoked);
            }
        }
    }
}

impl Replica for SecretsReplica {
    fn apply(&self, changes: &[Change]) {
        let users = changes
            .iter()
            .filter_map(|change| self.0.directory.write().apply(change));
        self.0.close_outdated(users.collect());
    }
}

impl Replica for LoginsReplica {
    fn apply(&self, changes: &[Change]) {
        let users = changes
            .iter()
            .filter_map(|change| self.0.logins.write().apply(change));
        self.0.close_outdated(users.collect());
    }
}

/// What is kept of a key or a cookie, so that a copy of a table lets no one in.
fn digest(secret: &str) -> String {
    hex::encode(Sha256::digest(secret))
}
