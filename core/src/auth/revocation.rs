//! Withdrawing a user's credentials, on every node and across restarts.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use super::logins::{EndedLogins, NEVER};
use super::times::SKEW;
use crate::broker::Node;
use crate::storage::{Change, Replica, Storage, StorageError, Table, TableSpec};
use crate::{Cause, CloseReason, Denial, Principal};

/// A request to [`Hub::revoke`](crate::Hub::revoke).
#[derive(Debug, Clone)]
pub struct Revocation {
    tenant: String,
    user: String,
    token_version: Option<u64>,
    session: Option<String>,
    expires_at: Option<SystemTime>,
}

impl Revocation {
    /// Revokes all that was issued to `user` until now.
    pub fn new(tenant: impl Into<String>, user: impl Into<String>) -> Self {
        Self {
            tenant: tenant.into(),
            user: user.into(),
            token_version: None,
            session: None,
            expires_at: None,
        }
    }

    /// Also refuses every [token version](Principal::with_token_version) below `version`.
    pub fn with_token_version(mut self, version: u64) -> Self {
        self.token_version = Some(version);
        self
    }

    /// Revokes only the login with this [name](Principal::with_session), whenever its credentials
    /// were issued. With an empty user, that is the login of this name of anyone in the tenant.
    pub fn with_session(mut self, session: impl Into<String>) -> Self {
        self.session = Some(session.into());
        self
    }

    /// Says when the [session](Self::with_session)'s last credential runs out, after which it may
    /// be forgotten. By default it never is.
    pub fn with_expires_at(mut self, time: SystemTime) -> Self {
        self.expires_at = Some(time);
        self
    }
}

pub(crate) struct Revocations {
    known: Arc<Known>,
    table: OnceCell<Box<dyn Table>>,
}

struct Known {
    /// By tenant and then by user.
    users: RwLock<HashMap<String, HashMap<String, Standing>>>,
    logins: RwLock<EndedLogins>,
    /// How many revocations this node has learnt of.
    epoch: AtomicU64,
    node: Node,
}

/// A point in the order in which this node learns of revocations.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(u64);

#[derive(Default, Clone, Copy)]
struct Standing {
    /// Never moves back, since the clock that says so may be the wrong one.
    revoked_at_micros: u64,
    /// A `revoked_at_micros` that was in the future when it was written, and the time it was then.
    correction: Option<(u64, u64)>,
    token_version: Option<u64>,
    learnt: Epoch,
}

/// A stored key is `[fact, tenant, user]` in JSON, and its value is JSON too. Each fact has
/// a key of its own so that no write depends on a read.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Fact {
    RevokedAt,
    TokenVersion,
    Correction,
}

impl Revocations {
    pub(crate) fn new(node: Node) -> Self {
        let (users, logins, epoch) = Default::default();
        Self {
            known: Arc::new(Known {
                users,
                logins,
                epoch,
                node,
            }),
            table: OnceCell::new(),
        }
    }

    pub(crate) async fn table(&self, storage: &dyn Storage) -> Result<&dyn Table, StorageError> {
        let open = || storage.open(TableSpec::durable("revocations", 1), self.known.clone());
        Ok(self.table.get_or_try_init(open).await?.as_ref())
    }

    pub(crate) async fn add(
        &self,
        storage: &dyn Storage,
        revocation: Revocation,
    ) -> Result<(), StorageError> {
        let Revocation { tenant, user, .. } = &revocation;
        let change = |fact: Fact, value: String| {
            Change::put(serde_json::json!([fact, tenant, user]).to_string(), value)
        };
        let table = self.table(storage).await?;
        let now = micros(SystemTime::now());
        let mut changes = Vec::new();
        if let Some(session) = &revocation.session {
            let key = EndedLogins::key(tenant, user, session);
            let end = revocation.expires_at.map_or(NEVER, micros);
            changes = self.known.logins.read().changes(key, end, now);
        } else {
            // Storage keeps the last write, so a clock that is behind must not make it an earlier time.
            let earliest = self.known.of(tenant, user).revoked_at_micros;
            let revoked_at = now.max(earliest.saturating_add(1));
            changes.push(change(Fact::RevokedAt, revoked_at.to_string()));
            if is_ahead(revoked_at, now) {
                changes.push(change(Fact::Correction, format!("[{revoked_at},{now}]")));
            }
        }
        let version = revocation.token_version;
        changes.extend(version.map(|version| change(Fact::TokenVersion, version.to_string())));
        table.write(changes).await
    }

    pub(crate) fn epoch(&self) -> Epoch {
        Epoch(self.known.epoch.load(SeqCst))
    }

    /// A principal with no time of issue counts as issued when its authenticator was `asked`.
    pub(crate) fn check(
        &self,
        principal: &Principal,
        asked: Epoch,
        now: SystemTime,
    ) -> Result<(), Denial> {
        let refuse = |detail: String| Err(Denial::new(Cause::Revoked, detail));
        let user = principal.user();
        if self.known.logins.read().cover(principal) {
            return refuse(format!("this session of `{user}` was revoked"));
        }
        let standing = self.known.of(principal.tenant(), user);
        if standing.learnt == Epoch::default() {
            return Ok(());
        }
        let now = micros(now);
        let cutoff = standing.cutoff(now);
        let is_older = match principal.issued_at() {
            Some(issued_at) => micros(issued_at) <= cutoff,
            None => asked < standing.learnt,
        };
        match principal.token_version().zip(standing.token_version) {
            _ if is_older && is_ahead(cutoff, now) => refuse(format!(
                "`{user}` was revoked at a time that is still to come; if the clock was wrong then, revoke them again"
            )),
            _ if is_older => refuse(format!("`{user}` was revoked after it was issued")),
            Some((held, current)) if held < current => refuse(format!(
                "its version is {held}, and `{user}` was revoked below {current}"
            )),
            _ => Ok(()),
        }
    }
}

impl Standing {
    /// The time up to which credentials are refused.
    ///
    /// When two revocations disagree about the time, one of their clocks was wrong. The later time
    /// is set aside only while this node's clock, too, has it in the future.
    fn cutoff(&self, now: u64) -> u64 {
        match self.correction {
            Some((ahead, actual)) if ahead == self.revoked_at_micros && is_ahead(ahead, now) => {
                actual
            }
            _ => self.revoked_at_micros,
        }
    }
}

impl Known {
    fn of(&self, tenant: &str, user: &str) -> Standing {
        let users = self.users.read();
        let standing = users.get(tenant).and_then(|users| users.get(user));
        standing.copied().unwrap_or_default()
    }

    /// Takes in a change, and adds to `affected`. `None` if it cannot be read.
    fn learn(&self, change: &Change, affected: &mut Affected) -> Option<()> {
        if let Some(owner) = EndedLogins::owner(change.key()) {
            let end = change.value().map(|value| serde_json::from_slice(value));
            let end = end.transpose().ok()?;
            self.logins.write().set(change.key(), end);
            affected.logins_of.extend(end.map(|_| owner));
            return Some(());
        }
        let (fact, tenant, user): (Fact, String, String) =
            serde_json::from_str(change.key()).ok()?;
        let value = change.value()?;
        let mut users = self.users.write();
        let tenant_users = users.entry(tenant.clone()).or_default();
        let standing = tenant_users.entry(user.clone()).or_default();
        match fact {
            Fact::TokenVersion => {
                standing.token_version = Some(serde_json::from_slice(value).ok()?)
            }
            Fact::Correction => standing.correction = Some(serde_json::from_slice(value).ok()?),
            Fact::RevokedAt => match serde_json::from_slice(value).ok()? {
                known if known == standing.revoked_at_micros => return Some(()),
                time => standing.revoked_at_micros = standing.revoked_at_micros.max(time),
            },
        }
        standing.learnt = Epoch(self.epoch.fetch_add(1, SeqCst) + 1);
        affected.users.push((tenant, user));
        Some(())
    }
}

/// Whose connections a batch of changes may close, each as a tenant and a user.
#[derive(Default)]
struct Affected {
    users: Vec<(String, String)>,
    logins_of: Vec<(String, String)>,
}

impl Replica for Known {
    fn apply(&self, changes: &[Change]) {
        let mut affected = Affected::default();
        for change in changes {
            if self.learn(change, &mut affected).is_none() {
                tracing::warn!("ignoring a stored revocation that cannot be read");
            }
        }
        // Admission takes our locks while it holds a roster, so none is held from here on.
        let Some(hub) = self.node.hub() else { return };
        let peers_of = |(tenant, user): &(String, String)| hub.peers_of(tenant, user);
        let suspects = match affected.logins_of.iter().any(|(_, user)| user.is_empty()) {
            true => hub.peers(),
            false => affected.logins_of.iter().flat_map(peers_of).collect(),
        };
        let logged_out = suspects.into_iter().filter(|peer| {
            (peer.principal()).is_some_and(|principal| self.logins.read().cover(&principal))
        });
        for peer in affected.users.iter().flat_map(peers_of).chain(logged_out) {
            peer.close(CloseReason::Revoked);
        }
    }
}

fn is_ahead(micros: u64, now: u64) -> bool {
    u128::from(micros.saturating_sub(now)) > SKEW.as_micros()
}

fn micros(time: SystemTime) -> u64 {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since_epoch.as_micros().try_into().unwrap_or(u64::MAX)
}
