//! `Debug` for what holds a tracker's URL, which may have a passkey in it.

use std::fmt;

use serde::Serialize;
use serde_json::Value;

use super::{Command, Tracker};

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        without("uri", "Command", self, f)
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
