//! The fields of each resource, as described and as typed clients demand them.

use crate::cases::prelude::*;

pub(super) const SERVER: Shape = &[
    (Text, "id type download_token"),
    (
        Unsigned,
        "rate_up rate_down transferred_up transferred_down",
    ),
    (
        Unsigned,
        "ses_transferred_up ses_transferred_down free_space",
    ),
    (Integer, "throttle_up? throttle_down?"),
    (Date, "started"),
    (Any, "user_data"),
];

pub(super) const TORRENT: Shape = &[
    (
        Text,
        "id type name? path status error? strategy piece_field",
    ),
    (Date, "created modified"),
    (
        Unsigned,
        "size? priority rate_up rate_down transferred_up transferred_down",
    ),
    (Unsigned, "peers trackers pieces? piece_size? files?"),
    (Integer, "throttle_up? throttle_down?"),
    (Number, "progress availability"),
    (List, "tracker_urls"),
    (Any, "user_data"),
];

/// What the original server adds to a torrent.
pub(super) const TORRENT_EXTRAS: Shape = &[(Text, "creator? comment?"), (Boolean, "private")];

pub(super) const FILE: Shape = &[
    (Text, "id type torrent_id path"),
    (Number, "progress availability"),
    (Unsigned, "priority size"),
    (Any, "user_data"),
];

pub(super) const PEER: Shape = &[
    (Text, "id type torrent_id client_id ip"),
    (Unsigned, "rate_up rate_down"),
    (Number, "availability"),
    (Any, "user_data"),
];

pub(super) const TRACKER: Shape = &[
    (Text, "id type torrent_id url error?"),
    (Date, "last_report"),
    (Any, "user_data"),
];

/// The sets of a torrent's fields that a partial update may have.
const TORRENT_GROUPS: [&str; 9] = [
    "user_data",
    "throttle_down throttle_up",
    "error status",
    "progress rate_down rate_up transferred_down transferred_up",
    "availability peers",
    "strategy",
    "priority",
    "path",
    "piece_field",
];

pub(super) fn whole_torrent(resource: &Value) -> Verdict {
    shaped_exactly(&[TORRENT, TORRENT_EXTRAS].concat(), resource)
}

/// A typed client reads an entry only if it is a whole torrent, or exactly one group of fields.
pub(super) fn readable_torrent_update(entry: &Value) -> Verdict {
    shaped(&[(Text, "id type")], entry)?;
    let keys = entry
        .as_object()
        .into_iter()
        .flat_map(|fields| fields.keys().map(String::as_str));
    let mut keys: Vec<_> = keys.filter(|key| !matches!(*key, "id" | "type")).collect();
    keys.sort_unstable();
    let readable = TORRENT_GROUPS.contains(&&*keys.join(" ")) || whole_torrent(entry).is_ok();
    ensure(
        readable,
        "a whole torrent, or exactly one group of its fields",
        entry,
    )
}
