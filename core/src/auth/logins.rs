//! The logins that were ended one by one.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::Principal;
use crate::storage::Change;

/// The end of an entry that is never forgotten.
pub(super) const NEVER: u64 = u64::MAX;

/// A write removes at most this many entries that have run out.
const SWEPT_AT_ONCE: usize = 64;

const FACT: &str = "session";

/// By stored key, the time in microseconds when the login's last credential runs out.
#[derive(Default)]
pub(super) struct EndedLogins {
    ends: HashMap<Arc<str>, u64>,
    /// Those that will be forgotten, the soonest first.
    expiring: BTreeSet<(u64, Arc<str>)>,
}

impl EndedLogins {
    /// An empty `user` stands for any.
    pub(super) fn key(tenant: &str, user: &str, session: &str) -> String {
        serde_json::json!([FACT, tenant, user, session]).to_string()
    }

    /// The tenant and user of a stored key, if it is one of these.
    pub(super) fn owner(key: &str) -> Option<(String, String)> {
        let [fact, tenant, user, _] = serde_json::from_str::<[String; 4]>(key).ok()?;
        (fact == FACT).then_some((tenant, user))
    }

    pub(super) fn cover(&self, principal: &Principal) -> bool {
        let is_ended = |session| {
            let keys =
                [principal.user(), ""].map(|user| Self::key(principal.tenant(), user, session));
            keys.iter().any(|key| self.ends.contains_key(key.as_str()))
        };
        !self.ends.is_empty() && principal.sessions().any(is_ended)
    }

    /// The changes that add an entry, or prolong it, and clear out others that have run out.
    pub(super) fn changes(&self, key: String, end: u64, now: u64) -> Vec<Change> {
        let run_out = self.expiring.iter().take_while(|(end, _)| *end < now);
        let others = run_out.filter(|(_, other)| **other != *key);
        let removals = others.map(|(_, other)| Change::delete(&**other));
        let mut changes: Vec<_> = removals.take(SWEPT_AT_ONCE).collect();
        let end = self
            .ends
            .get(key.as_str())
            .map_or(end, |&known| known.max(end));
        changes.push(Change::put(key, end.to_string()));
        changes
    }

    pub(super) fn set(&mut self, key: &str, end: Option<u64>) {
        if let Some((key, end)) = self.ends.remove_entry(key) {
            self.expiring.remove(&(end, key));
        }
        let Some(end) = end else { return };
        let key = Arc::<str>::from(key);
        if end != NEVER {
            self.expiring.insert((end, Arc::clone(&key)));
        }
        self.ends.insert(key, end);
    }
}
