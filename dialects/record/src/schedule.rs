//! Key schedules: which keys act for a user.

use std::ops::ControlFlow;

use crate::store::{IndexKey, Scan, View};
use crate::{Kind, PublicKey, StoreError};

const ENTRY_LEN: usize = 40;
const MARKER_AT: usize = 32;
const ACTIVE_SIGNING_KEY: u8 = 0x00;

/// Bounds the work of delivering one record to all its recipients' keys.
const MAX_ACTIVE_SUBKEYS: usize = 256;

/// Whether `key` is `user`'s own, or an active signing key in their newest stored key schedule.
pub(crate) fn acts_for(
    view: &dyn View,
    key: PublicKey,
    user: PublicKey,
) -> Result<bool, StoreError> {
    Ok(key == user || active_subkeys(view, user)?.contains(&key))
}

pub(crate) fn active_subkeys(
    view: &dyn View,
    user: PublicKey,
) -> Result<Vec<PublicKey>, StoreError> {
    let keys = [IndexKey::master(&user, Kind::KEY_SCHEDULE)];
    let scan = Scan {
        keys: Some(&keys),
        ..Scan::all()
    };
    let mut subkeys = Vec::new();
    view.scan(&scan, &mut |record, _| {
        if record.kind() != Kind::KEY_SCHEDULE || record.author() != user {
            return ControlFlow::Continue(());
        }
        let (entries, _) = record.payload().as_chunks::<ENTRY_LEN>();
        subkeys = entries
            .iter()
            .filter(|entry| entry[MARKER_AT] == ACTIVE_SIGNING_KEY)
            .filter_map(|entry| entry.first_chunk().copied().map(PublicKey::from_bytes))
            .take(MAX_ACTIVE_SUBKEYS)
            .collect();
        ControlFlow::Break(())
    })?;
    Ok(subkeys)
}
