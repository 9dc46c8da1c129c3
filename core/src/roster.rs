//! One dialect's open connections, found by user.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;

use parking_lot::RwLock;

use crate::{Cause, Denial, Limits, Peer, Principal};

/// Keyed by a hash of tenant and user, and then by connection: one small entry for each.
type Entries = BTreeMap<(u64, u64), Peer>;

const UNAUTHENTICATED: u64 = 0;

const MAX_ALIASES: usize = 100;

/// The further users that connections count as.
#[derive(Default)]
struct Aliases {
    peers: BTreeMap<(u64, u64), (Peer, Principal)>,
    /// By connection, and then by the hash.
    of_peer: BTreeMap<(u64, u64), Principal>,
}

#[derive(Default)]
pub(crate) struct Roster {
    entries: RwLock<Entries>,
    aliases: RwLock<Aliases>,
    hasher: RandomState,
}

impl Roster {
    pub(crate) fn len(&self) -> usize {
        self.entries.read().len()
    }

    pub(crate) fn all(&self) -> Vec<Peer> {
        self.entries.read().values().cloned().collect()
    }

    pub(crate) fn of_user(&self, tenant: &str, user: &str) -> Vec<Peer> {
        let mut peers: Vec<_> = self
            .find(&self.entries.read(), tenant, user)
            .cloned()
            .collect();
        let aliases = &self.aliases.read().peers;
        if !aliases.is_empty() {
            let found = aliases
                .range(all_of(self.hash(tenant, user)))
                .map(|it| it.1);
            let is_new = |peer: &Peer| !peer.principal().is_some_and(|it| it.is(tenant, user));
            let found = found.filter(|(peer, alias)| alias.is(tenant, user) && is_new(peer));
            peers.extend(found.map(|it| it.0.clone()));
        }
        peers
    }

    pub(crate) fn aliases(&self, peer: &Peer) -> Vec<Principal> {
        let aliases = &self.aliases.read().of_peer;
        let theirs = aliases.range(all_of(peer.id()));
        theirs.map(|it| it.1.clone()).collect()
    }

    /// As in [`admit`](Self::admit), a revocation is either seen by `check` or finds the peer filed.
    pub(crate) fn admit_alias(
        &self,
        peer: &Peer,
        alias: &Principal,
        check: impl FnOnce() -> Result<(), Denial>,
    ) -> Result<(), Denial> {
        let (id, hash) = (peer.id(), self.hash(alias.tenant(), alias.user()));
        let Aliases { peers, of_peer } = &mut *self.aliases.write();
        check()?;
        if !of_peer.contains_key(&(id, hash)) && of_peer.range(all_of(id)).count() >= MAX_ALIASES {
            let detail = format!("the connection counts as {MAX_ALIASES} users already");
            return Err(Denial::new(Cause::TooManyConnections, detail));
        }
        if peer.close_reason().is_none() && !alias.user().is_empty() {
            peers.insert((hash, id), (peer.clone(), alias.clone()));
            of_peer.insert((id, hash), alias.clone());
        }
        Ok(())
    }

    pub(crate) fn insert(&self, peer: &Peer) {
        self.entries
            .write()
            .insert((UNAUTHENTICATED, peer.id()), peer.clone());
    }

    pub(crate) fn remove(&self, peer: &Peer) {
        let mut entries = self.entries.write();
        entries.remove(&self.key(peer));
        let Aliases { peers, of_peer } = &mut *self.aliases.write();
        for ((id, hash), _) in of_peer.extract_if(all_of(peer.id()), |_, _| true) {
            peers.remove(&(hash, id));
        }
    }

    /// Checks the caps, and files `peer` under the principal that `commit` gives it.
    ///
    /// All of it happens under one lock. So caps are exact, and a revocation is either seen by
    /// `commit` or finds the peer filed.
    pub(crate) fn admit(
        &self,
        peer: &Peer,
        principal: &Principal,
        limits: &Limits,
        commit: impl FnOnce() -> Result<(), Denial>,
    ) -> Result<(), Denial> {
        let mut entries = self.entries.write();
        let old_key = self.key(peer);
        let is_full = old_key.0 == UNAUTHENTICATED && entries.len() > limits.connections;
        let cap = limits.connections_per_user;
        let user_is_full = cap < entries.len() && {
            let theirs = self.find(&entries, principal.tenant(), principal.user());
            theirs
                .filter(|other| other.id() != peer.id())
                .take(cap)
                .count()
                == cap
        };
        if is_full || user_is_full {
            let detail = match is_full {
                true => format!("the dialect is at its cap of {}", limits.connections),
                false => format!("`{}` is at the cap of {cap} for a user", principal.user()),
            };
            return Err(Denial::new(Cause::TooManyConnections, detail));
        }
        commit()?;
        if let Some(entry) = entries.remove(&old_key) {
            entries.insert(self.key(peer), entry);
        }
        Ok(())
    }

    fn find<'a>(
        &self,
        entries: &'a Entries,
        tenant: &str,
        user: &str,
    ) -> impl Iterator<Item = &'a Peer> {
        let hash = self.hash(tenant, user);
        let candidates = (!user.is_empty()).then(|| entries.range(all_of(hash)));
        let peers = candidates.into_iter().flatten().map(|(_, peer)| peer);
        peers.filter(move |peer| peer.principal().is_some_and(|p| p.is(tenant, user)))
    }

    fn key(&self, peer: &Peer) -> (u64, u64) {
        let hash = peer.principal().map(|p| self.hash(p.tenant(), p.user()));
        (hash.unwrap_or(UNAUTHENTICATED), peer.id())
    }

    fn hash(&self, tenant: &str, user: &str) -> u64 {
        self.hasher.hash_one((tenant, user)) | 1
    }
}

fn all_of(first: u64) -> RangeInclusive<(u64, u64)> {
    (first, 0)..=(first, u64::MAX)
}
