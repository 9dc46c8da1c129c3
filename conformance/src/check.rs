//! How a case compares what it got with what it expected.

use std::fmt::{Debug, Display};

use serde_json::Value;

pub(crate) type Verdict<T = ()> = Result<T, Stop>;

/// Why a case ended early.
#[derive(Debug)]
pub(crate) enum Stop {
    Failed { expected: String, received: String },
    Skipped(String),
}

pub(crate) fn failure(expected: impl Display, received: impl Display) -> Stop {
    Stop::Failed {
        expected: expected.to_string(),
        received: received.to_string(),
    }
}

pub(crate) fn skip(reason: impl Display) -> Stop {
    Stop::Skipped(reason.to_string())
}

/// Skips the case unless the target has `setting`.
pub(crate) fn need<T>(value: Option<T>, setting: &str) -> Verdict<T> {
    value.ok_or_else(|| skip(format!("the target has no {setting}")))
}

pub(crate) fn ensure(holds: bool, expected: impl Display, received: impl Display) -> Verdict {
    if holds {
        Ok(())
    } else {
        Err(failure(expected, received))
    }
}

pub(crate) fn equal<T: PartialEq + Debug>(what: &str, expected: T, received: T) -> Verdict {
    if expected == received {
        return Ok(());
    }
    Err(failure(
        format!("{what}: {expected:?}"),
        format!("{received:?}"),
    ))
}

/// Exactly this JSON.
pub(crate) fn same(expected: Value, received: &Value) -> Verdict {
    ensure(expected == *received, &expected, received)
}

/// This JSON, with any further keys in its objects.
pub(crate) fn includes(pattern: Value, received: &Value) -> Verdict {
    ensure(
        fits(&pattern, received),
        format_args!("at least {pattern}"),
        received,
    )
}

/// A `null` in the pattern also stands for an absent key.
pub(crate) fn fits(pattern: &Value, value: &Value) -> bool {
    match (pattern, value) {
        (Value::Object(wanted), Value::Object(_)) => wanted
            .iter()
            .all(|(key, pattern)| fits(pattern, &value[key])),
        (Value::Array(wanted), Value::Array(items)) => {
            wanted.len() == items.len() && wanted.iter().zip(items).all(|(a, b)| fits(a, b))
        }
        _ => pattern == value,
    }
}

/// A copy of `base` with the keys of `changes` replaced.
pub(crate) fn with(mut base: Value, changes: Value) -> Value {
    if let (Some(base), Value::Object(changes)) = (base.as_object_mut(), changes) {
        base.extend(changes);
    }
    base
}

pub(crate) fn text<'a>(object: &'a Value, key: &str) -> Verdict<&'a str> {
    object[key]
        .as_str()
        .ok_or_else(|| failure(format!("a string in `{key}`"), object))
}

pub(crate) fn list<'a>(object: &'a Value, key: &str) -> Verdict<&'a [Value]> {
    let items = object[key].as_array().map(Vec::as_slice);
    items.ok_or_else(|| failure(format!("an array in `{key}`"), object))
}

/// The type of a JSON field.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Text,
    Unsigned,
    Integer,
    Number,
    Boolean,
    Date,
    List,
    Object,
    Any,
}

/// Field names by type, separated by spaces. A name that ends in `?` may be null.
pub(crate) type Shape = &'static [(Kind, &'static str)];

/// Every field of the shape is there, with its type.
pub(crate) fn shaped(shape: &[(Kind, &str)], object: &Value) -> Verdict {
    for (kind, names) in shape {
        for field in names.split_whitespace() {
            let name = field.trim_end_matches('?');
            let valid = |value: &Value| kind.admits(value) || (value.is_null() && name != field);
            let expected = format_args!("a field `{name}` of type {kind:?}");
            ensure(object.get(name).is_some_and(valid), expected, object)?;
        }
    }
    Ok(())
}

/// Every field of the shape is there, and no other.
pub(crate) fn shaped_exactly(shape: &[(Kind, &str)], object: &Value) -> Verdict {
    shaped(shape, object)?;
    let names = || shape.iter().flat_map(|(_, names)| names.split_whitespace());
    let mut keys = object
        .as_object()
        .into_iter()
        .flat_map(|fields| fields.keys());
    match keys.find(|key| !names().any(|name| name.trim_end_matches('?') == *key)) {
        Some(key) => Err(failure(format!("no field `{key}`"), object)),
        None => Ok(()),
    }
}

impl Kind {
    fn admits(self, value: &Value) -> bool {
        match self {
            Self::Text => value.is_string(),
            Self::Unsigned => value.is_u64(),
            Self::Integer => value.is_i64() || value.is_u64(),
            Self::Number => value.is_number(),
            Self::Boolean => value.is_boolean(),
            Self::Date => value
                .as_str()
                .is_some_and(|date| date.parse::<jiff::Timestamp>().is_ok()),
            Self::List => value.is_array(),
            Self::Object => value.is_object(),
            Self::Any => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_pattern_allows_more_keys_but_not_more_items() {
        assert!(fits(
            &json!({"a": [{"b": 1}], "z": null}),
            &json!({"a": [{"b": 1, "c": 2}]})
        ));
        assert!(!fits(&json!({"a": [1]}), &json!({"a": [1, 1]})));
        assert!(!fits(&json!({"a": null}), &json!({"a": 0})));
        assert!(!fits(&json!({}), &json!([])));
    }

    #[test]
    fn a_shape_tells_null_from_absent_and_integers_from_floats() {
        const SHAPE: Shape = &[(Kind::Unsigned, "size? peers")];
        assert!(shaped_exactly(SHAPE, &json!({"size": null, "peers": 1})).is_ok());
        assert!(shaped(SHAPE, &json!({"peers": 1})).is_err());
        assert!(shaped(SHAPE, &json!({"size": 1, "peers": null})).is_err());
        assert!(shaped(SHAPE, &json!({"size": 1.0, "peers": 1})).is_err());
        assert!(shaped_exactly(SHAPE, &json!({"size": 1, "peers": 1, "more": 1})).is_err());
    }
}
