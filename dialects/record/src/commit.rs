//! What becomes of a valid record. This depends on the store and the entry alone, never on a clock
//! or a setting, so that nodes which apply one log agree.

use crate::schedule::{active_subkeys, acts_for};
use crate::store::{RecordStore, Transaction, View};
use crate::wire::SubmissionCode;
use crate::{Flags, LogEntry, PublicKey, Record, StoreError};

/// The result of one transaction.
pub(crate) struct Committed {
    /// The first position at which a snapshot holds the stored records.
    pub(crate) position: u64,
    /// One for each entry.
    pub(crate) verdicts: Vec<Verdict>,
    /// The bytes of records that came, less those that went.
    pub(crate) growth: i64,
}

pub(crate) struct Verdict {
    pub(crate) code: SubmissionCode,
    /// For an accepted TO_RECIPIENTS record, every key that it may be delivered to.
    pub(crate) audience: Option<Vec<PublicKey>>,
}

/// Decides and stores `entries` in one transaction, at `position` or else at the next one.
pub(crate) fn commit(
    store: &dyn RecordStore,
    entries: &[LogEntry],
    position: Option<u64>,
) -> Result<Committed, StoreError> {
    let mut txn = store.begin()?;
    let last = txn.view().position()?;
    let position = position.unwrap_or(last + 1);
    if position <= last {
        return Err(StoreError::new(format!(
            "log position {position} is not after the store's, which is {last}"
        )));
    }

    let mut verdicts = Vec::with_capacity(entries.len());
    let (mut changed, mut growth) = (false, 0);
    for entry in entries {
        let code = decide(&mut *txn, entry, &mut growth)?;
        let (accepted, flags) = (code == SubmissionCode::OK, entry.record.flags());
        changed |= accepted && !flags.contains(Flags::EPHEMERAL);
        let audience = (accepted && flags.contains(Flags::TO_RECIPIENTS))
            .then(|| audience(txn.view(), &entry.record))
            .transpose()?;
        verdicts.push(Verdict { code, audience });
    }
    if changed {
        txn.commit(position)?;
    }
    Ok(Committed {
        position,
        verdicts,
        growth,
    })
}

/// Decides `entries` in a transaction that is then dropped.
pub(crate) fn rehearse(
    store: &dyn RecordStore,
    entries: &[LogEntry],
) -> Result<Vec<SubmissionCode>, StoreError> {
    let mut txn = store.begin()?;
    let codes = entries.iter().map(|entry| decide(&mut *txn, entry, &mut 0));
    codes.collect()
}

/// Stores entries that were accepted elsewhere, and gives the growth.
pub(crate) fn restore(
    store: &dyn RecordStore,
    entries: &[LogEntry],
    position: u64,
) -> Result<i64, StoreError> {
    let (mut txn, mut growth) = (store.begin()?, 0);
    for entry in entries {
        let stored = txn.view().get(&entry.record.address())?;
        replace(&mut *txn, stored, entry, &mut growth)?;
    }
    txn.commit(position)?;
    Ok(growth)
}

fn decide(
    txn: &mut dyn Transaction,
    entry: &LogEntry,
    growth: &mut i64,
) -> Result<SubmissionCode, StoreError> {
    let record = &entry.record;
    let (author, signer) = (record.author(), record.signing_key());
    if record.flags().contains(Flags::FROM_AUTHOR) {
        let Some(submitter) = entry.submitter else {
            return Ok(SubmissionCode::REJECTED_REQUIRES_AUTHN);
        };
        if submitter != signer && !acts_for(txn.view(), submitter, author)? {
            return Ok(SubmissionCode::REJECTED_REQUIRES_AUTHZ);
        }
    }
    if record.flags().contains(Flags::EPHEMERAL) {
        return Ok(SubmissionCode::OK);
    }
    let stored = txn.view().get(&record.address())?;
    if let Some(stored) = &stored
        && signer != stored.signing_key()
        && !acts_for(txn.view(), signer, author)?
    {
        return Ok(SubmissionCode::REJECTED_REQUIRES_AUTHZ);
    }
    replace(txn, stored, entry, growth)
}

/// Puts the entry in the place of what is `stored` at its address, unless that is as new.
fn replace(
    txn: &mut dyn Transaction,
    stored: Option<Record>,
    entry: &LogEntry,
    growth: &mut i64,
) -> Result<SubmissionCode, StoreError> {
    // The ID's hash covers the address, so a duplicate is found here too.
    if let Some(stored) = stored {
        if entry.record.id() <= stored.id() {
            return Ok(SubmissionCode::DUPLICATE);
        }
        txn.remove(&stored)?;
        *growth -= stored.as_bytes().len() as i64;
    }
    txn.insert(&entry.record, entry.received)?;
    *growth += entry.record.as_bytes().len() as i64;
    Ok(SubmissionCode::OK)
}

fn audience(view: &dyn View, record: &Record) -> Result<Vec<PublicKey>, StoreError> {
    let mut users: Vec<_> = record.recipients().collect();
    users.sort_unstable();
    users.dedup();
    let mut keys = users.clone();
    for user in users {
        keys.extend(active_subkeys(view, user)?);
    }
    Ok(keys)
}
