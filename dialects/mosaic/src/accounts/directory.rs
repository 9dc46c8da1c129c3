//! Users with the keys and passwords that count now: the given ones, or their stored successors.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use isogloss_core::Secret;
use isogloss_core::storage::Change;
use serde::{Deserialize, Serialize};

use super::digest;
use crate::{PasswordHash, User};

#[derive(Default)]
pub(super) struct Directory {
    accounts: HashMap<String, Account>,
    id_by_name: HashMap<String, String>,
    /// Looking up a digest tells an observer of time nothing about the key.
    id_by_key_digest: HashMap<String, String>,
    /// The durable table: `key <id>` and `password <id>`.
    successors: HashMap<String, Successor>,
    hasher: RandomState,
}

#[derive(Clone)]
pub(crate) struct Account {
    pub(crate) user: User,
    pub(crate) password: Option<PasswordHash>,
    pub(crate) key_hint: Option<String>,
    key_digest: Option<String>,
    /// Changes with the name, role and password. A login is good for the stamp that it was made under.
    pub(super) stamp: String,
    /// Changes with the stamp and the key. A socket is good for the one that it was opened under.
    pub(super) key_stamp: String,
}

#[derive(Serialize, Deserialize)]
struct Successor {
    /// A digest of the given key or hash that this replaces, and outlives no change of.
    replaces: Option<String>,
    /// A key's digest, or a password's hash.
    value: String,
    #[serde(default)]
    hint: String,
}

impl Directory {
    pub(super) fn get(&self, id: &str) -> Option<&Account> {
        self.accounts
            .get(id)
            .filter(|account| !account.user.is_disabled)
    }

    pub(super) fn by_name(&self, name: &str) -> Option<&Account> {
        self.get(self.id_by_name.get(name)?)
    }

    pub(super) fn by_key(&self, key: &Secret) -> Option<&Account> {
        self.get(self.id_by_key_digest.get(&digest(key.expose()))?)
    }

    /// Returns the ids of the users that there were before.
    pub(super) fn set_users(&mut self, users: Vec<User>) -> Vec<String> {
        let earlier = std::mem::take(&mut self.accounts);
        self.id_by_name.clear();
        self.id_by_key_digest.clear();
        users.into_iter().for_each(|user| self.insert(user));
        earlier.into_keys().collect()
    }

    /// Takes in a change of the durable table, and returns the id of its user.
    pub(super) fn apply(&mut self, change: &Change) -> Option<String> {
        let key = change.key();
        match change.value().map(|json| serde_json::from_slice(json)) {
            Some(Ok(successor)) => drop(self.successors.insert(key.to_owned(), successor)),
            Some(Err(_)) => tracing::warn!(key, "ignoring a stored secret that cannot be read"),
            None => drop(self.successors.remove(key)),
        }
        let (id, account) = self.accounts.remove_entry(key.split_once(' ')?.1)?;
        if let Some(digest) = &account.key_digest {
            self.id_by_key_digest.remove(digest);
        }
        self.insert(account.user);
        Some(id)
    }

    fn insert(&mut self, user: User) {
        let id = user.id.to_string();
        let successor = |kind: &str, given: Option<String>| {
            let stored = self.successors.get(&format!("{kind} {id}"));
            stored.filter(|successor| successor.replaces == given)
        };
        let (key_digest, key_hint) = match successor("key", given_key(&user)) {
            Some(key) => (Some(key.value.clone()), Some(key.hint.clone())),
            None => (given_key(&user), user.api_key.as_ref().map(hint)),
        };
        let password = match successor("password", given_password(&user)) {
            Some(password) => password.value.parse().ok(),
            None => user.password.clone(),
        };
        let hash = password.as_ref().map_or("", PasswordHash::as_str);
        let stamp = digest(&format!("{} {hash} {}", user.role(), user.name));
        let key_stamp = format!("{:x}", self.hasher.hash_one((&stamp, &key_digest)));
        self.id_by_name.insert(user.name.clone(), id.clone());
        self.id_by_key_digest
            .extend(key_digest.clone().zip(Some(id.clone())));
        self.accounts.insert(
            id,
            Account {
                user,
                password,
                key_hint,
                key_digest,
                stamp,
                key_stamp,
            },
        );
    }
}

impl Account {
    pub(super) fn new_key(&self, key: &Secret) -> Change {
        let successor = Successor {
            replaces: given_key(&self.user),
            value: digest(key.expose()),
            hint: hint(key),
        };
        Change::put(
            format!("key {}", self.user.id),
            serde_json::json!(successor).to_string(),
        )
    }

    pub(super) fn new_password(&self, hash: &PasswordHash) -> Change {
        let successor = Successor {
            replaces: given_password(&self.user),
            value: hash.as_str().into(),
            hint: String::new(),
        };
        Change::put(
            format!("password {}", self.user.id),
            serde_json::json!(successor).to_string(),
        )
    }
}

fn given_key(user: &User) -> Option<String> {
    user.api_key.as_ref().map(|key| digest(key.expose()))
}

fn given_password(user: &User) -> Option<String> {
    user.password.as_ref().map(|hash| digest(hash.as_str()))
}

/// The last four characters, of a key that is long enough to spare them.
fn hint(key: &Secret) -> String {
    let spare = key
        .expose()
        .chars()
        .count()
        .checked_sub(4)
        .filter(|rest| *rest >= 20);
    spare.map_or_else(String::new, |rest| {
        key.expose().chars().skip(rest).collect()
    })
}
