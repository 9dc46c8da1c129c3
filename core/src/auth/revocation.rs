//! Withdrawing a user's credentials, on every node and across restarts.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use crate::broker::Node;
use crate::storage::{Change, Replica, Storage, StorageError, Table, TableSpec};
use crate::{CloseReason, Principal};

/// A request to [`Hub::revoke`](crate::Hub::revoke).
#[derive(Debug, Clone)]
pub struct Revocation {
    tenant: String,
    user: String,
    token_version: Option<u64>,
}

impl Revocation {
    /// Revokes all that was issued to `user` until now.
    pub fn new(tenant: impl Into<String>, user: impl Into<String>) -> Self {
        Self {
            tenant: tenant.into(),
            user: user.into(),
            token_version: None,
        }
    }

    /// Also makes `version` the only [token version](Principal::with_token_version) accepted.
    pub fn with_token_version(mut self, version: u64) -> Self {
        self.token_version = Some(version);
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
    /// How many revocations this node has learnt of.
    epoch: AtomicU64,
    node: Node,
}

/// A point in the order in which this node learns of revocations.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(u64);

#[derive(Default, Clone, Copy)]
struct Standing {
    revoked_at_micros: u64,
    token_version: Option<u64>,
    learnt: Epoch,
}

/// A stored key is `[fact, tenant, user]` in JSON, and its value a number in JSON. Each fact has
/// a key of its own so that no write depends on a read.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Fact {
    RevokedAt,
    TokenVersion,
}

impl Revocations {
    pub(crate) fn new(node: Node) -> Self {
        let (users, epoch) = Default::default();
        Self {
            known: Arc::new(Known { users, epoch, node }),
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
        let change = |fact: Fact, value: u64| {
            let key = serde_json::json!([fact, revocation.tenant, revocation.user]);
            Change::put(key.to_string(), value.to_string())
        };
        let table = self.table(storage).await?;
        // Storage keeps the last write, so a clock that is behind must not make it an earlier time.
        let earlier = self.known.of(&revocation.tenant, &revocation.user);
        let earliest = earlier.revoked_at_micros.saturating_add(1);
        let revoked_at = micros(SystemTime::now()).max(earliest);
        let mut changes = vec![change(Fact::RevokedAt, revoked_at)];
        changes.extend(
            revocation
                .token_version
                .map(|v| change(Fact::TokenVersion, v)),
        );
        table.write(changes).await
    }

    pub(crate) fn epoch(&self) -> Epoch {
        Epoch(self.known.epoch.load(SeqCst))
    }

    /// A principal with no time of issue counts as issued when its authenticator was `asked`.
    pub(crate) fn cover(&self, principal: &Principal, asked: Epoch) -> bool {
        let standing = self.known.of(principal.tenant(), principal.user());
        if standing.learnt == Epoch::default() {
            return false;
        }
        let is_older = match principal.issued_at() {
            Some(issued_at) => micros(issued_at) <= standing.revoked_at_micros,
            None => asked < standing.learnt,
        };
        let versions = principal.token_version().zip(standing.token_version);
        is_older || versions.is_some_and(|(held, current)| held != current)
    }
}

impl Known {
    fn of(&self, tenant: &str, user: &str) -> Standing {
        let users = self.users.read();
        let standing = users.get(tenant).and_then(|users| users.get(user));
        standing.copied().unwrap_or_default()
    }
}

impl Replica for Known {
    fn apply(&self, changes: &[Change]) {
        let mut users = self.users.write();
        let mut revoked = Vec::new();
        for change in changes {
            let key = serde_json::from_str::<(Fact, String, String)>(change.key());
            let value = change.value().map(|value| serde_json::from_slice(value));
            let (Ok((fact, tenant, user)), Some(Ok(value))) = (key, value) else {
                tracing::warn!("ignoring a stored revocation that cannot be read");
                continue;
            };
            let tenant_users = users.entry(tenant.clone()).or_default();
            let standing = tenant_users.entry(user.clone()).or_default();
            match fact {
                Fact::TokenVersion => standing.token_version = Some(value),
                Fact::RevokedAt if value == standing.revoked_at_micros => continue,
                Fact::RevokedAt => {
                    standing.revoked_at_micros = value.max(standing.revoked_at_micros)
                }
            }
            standing.learnt = Epoch(self.epoch.fetch_add(1, SeqCst) + 1);
            revoked.push((tenant, user));
        }
        // Admission reads `users` while it holds a roster, so this lock must go first.
        drop(users);
        let Some(hub) = self.node.hub() else { return };
        for (tenant, user) in revoked {
            for peer in hub.peers_of(&tenant, &user) {
                peer.close(CloseReason::Revoked);
            }
        }
    }
}

fn micros(time: SystemTime) -> u64 {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since_epoch.as_micros().try_into().unwrap_or(u64::MAX)
}
