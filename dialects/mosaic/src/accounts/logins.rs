//! Logins, by the digest of their cookie.

use std::collections::HashMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use isogloss_core::storage::Change;
use serde::{Deserialize, Serialize};

/// A further login ends the user's least recently used one.
const MAX_PER_USER: usize = 100;

/// The volatile table: `login <digest>` and `used <digest>`. Use has a key of its own, so that
/// a request which races a logout cannot bring the login back.
pub(super) struct Logins {
    lifetime: Duration,
    logins: HashMap<String, Login>,
    used_at_micros: HashMap<String, u64>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Login {
    pub(super) user: String,
    pub(super) stamp: String,
    issued_at_micros: u64,
}

impl Login {
    pub(super) fn issued_at(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_micros(self.issued_at_micros)
    }
}

impl Logins {
    pub(super) fn new(lifetime: Duration) -> Self {
        Self {
            lifetime,
            logins: HashMap::new(),
            used_at_micros: HashMap::new(),
        }
    }

    pub(super) fn lifetime(&self) -> Duration {
        self.lifetime
    }

    pub(super) fn get(&self, digest: &str) -> Option<&Login> {
        self.logins
            .get(digest)
            .filter(|_| self.idle(digest) < self.lifetime)
    }

    /// The changes that add a login, and clear out those that it displaces or that have run out.
    pub(super) fn begin(&self, digest: &str, user: String, stamp: String) -> Vec<Change> {
        let theirs = self.logins.iter().filter(|(_, login)| login.user == user);
        let mut theirs: Vec<_> = theirs.map(|(digest, _)| digest).collect();
        theirs.sort_by_cached_key(|digest| std::cmp::Reverse(self.last_use(digest)));
        let displaced = theirs.into_iter().skip(MAX_PER_USER - 1);
        let known = self.logins.keys().chain(self.used_at_micros.keys());
        let stale = known.filter(|digest| self.get(digest).is_none());
        let mut changes: Vec<_> = stale
            .chain(displaced)
            .flat_map(|digest| end(digest))
            .collect();
        let login = Login {
            user,
            stamp,
            issued_at_micros: now_micros(),
        };
        changes.push(Change::put(
            format!("login {digest}"),
            serde_json::json!(login).to_string(),
        ));
        changes
    }

    /// The change that prolongs a login, unless it was only just prolonged.
    pub(super) fn renew(&self, digest: &str) -> Option<Change> {
        let is_due = self.idle(digest) > self.lifetime / 1000;
        is_due.then(|| Change::put(format!("used {digest}"), now_micros().to_string()))
    }

    pub(super) fn end_where(&self, is_over: impl Fn(&Login) -> bool) -> Vec<Change> {
        let over = self.logins.iter().filter(|(_, login)| is_over(login));
        over.flat_map(|(digest, _)| end(digest)).collect()
    }

    /// Takes in a change of the table, and returns the id of the user whose login it ended.
    pub(super) fn apply(&mut self, change: &Change) -> Option<String> {
        let (kind, digest) = change.key().split_once(' ')?;
        match (kind, change.value()) {
            ("login", None) => return Some(self.logins.remove(digest)?.user),
            ("login", Some(json)) => {
                self.logins
                    .insert(digest.into(), serde_json::from_slice(json).ok()?);
            }
            ("used", Some(json)) => {
                self.used_at_micros
                    .insert(digest.into(), serde_json::from_slice(json).ok()?);
            }
            _ => drop(self.used_at_micros.remove(digest)),
        }
        None
    }

    fn last_use(&self, digest: &str) -> Option<u64> {
        let issued_at = self.logins.get(digest).map(|login| login.issued_at_micros);
        self.used_at_micros.get(digest).copied().max(issued_at)
    }

    fn idle(&self, digest: &str) -> Duration {
        Duration::from_micros(now_micros().saturating_sub(self.last_use(digest).unwrap_or(0)))
    }
}

pub(super) fn end(digest: &str) -> [Change; 2] {
    ["login", "used"].map(|kind| Change::delete(format!("{kind} {digest}")))
}

fn now_micros() -> u64 {
    let since_epoch = UNIX_EPOCH.elapsed().unwrap_or_default();
    since_epoch.as_micros().try_into().unwrap_or(u64::MAX)
}
