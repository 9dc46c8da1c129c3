//! `Debug` for what holds a tracker's URL, which may have a passkey in it.

use std::fmt;

use serde::Serialize;
use serde_json::Value;

use super::{Detail, Torrent, Tracker};

impl fmt::Debug for Detail {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        without("magnet", "Detail", self, f)
    }
}

impl fmt::Debug for Torrent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        without("magnet", "Torrent", self, f)
    }
}

impl fmt::Debug for Tracker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        without("url", "Tracker", self, f)
    }
}

fn without(
    secret: &str,
    name: &str,
    whole: &impl Serialize,
    f: &mut fmt::Formatter<'_>,
) -> fmt::Result {
    let mut shown = f.debug_struct(name);
    if let Ok(Value::Object(fields)) = serde_json::to_value(whole) {
        for (name, value) in fields.iter().filter(|it| it.0 != secret) {
            shown.field(name, &format_args!("{value}"));
        }
    }
    shown.finish_non_exhaustive()
}
