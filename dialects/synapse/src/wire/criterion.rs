//! The tests that a filter is made of.

use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::Value;

/// A test of the form `field op value`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Criterion {
    /// A field's name, `user_data` with a JSON pointer, or either after `file/`, `peer/` or `tracker/`.
    pub field: String,
    /// The comparison.
    pub op: Operator,
    /// What the field is compared with: anything but an object.
    #[serde(deserialize_with = "without_objects")]
    pub value: Value,
}

/// How a [`Criterion`] compares.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Operator {
    /// `==`
    #[serde(rename = "==")]
    Equal,
    /// `!=`
    #[serde(rename = "!=")]
    NotEqual,
    /// `>`
    #[serde(rename = ">")]
    Greater,
    /// `>=`
    #[serde(rename = ">=")]
    AtLeast,
    /// `<`
    #[serde(rename = "<")]
    Less,
    /// `<=`
    #[serde(rename = "<=")]
    AtMost,
    /// `like`: the pattern occurs in the text. `%` is any run and `_` any one character.
    #[serde(rename = "like")]
    Like,
    /// `ilike`: the same, in lower case.
    #[serde(rename = "ilike")]
    LikeIgnoringCase,
    /// `in`: the field is one of the value's elements.
    #[serde(rename = "in")]
    In,
    /// `!in`: it is none of them.
    #[serde(rename = "!in")]
    NotIn,
    /// `has`: one of the field's elements equals the value, or matches it as by `ilike`.
    #[serde(rename = "has")]
    Has,
    /// `!has`: none does.
    #[serde(rename = "!has")]
    HasNot,
}

impl Criterion {
    /// A criterion.
    pub fn new(field: impl Into<String>, op: Operator, value: impl Into<Value>) -> Self {
        let (field, value) = (field.into(), value.into());
        Self { field, op, value }
    }
}

fn without_objects<'de, D: Deserializer<'de>>(input: D) -> Result<Value, D::Error> {
    fn holds_object(value: &Value) -> bool {
        value.is_object() || value.as_array().is_some_and(|v| v.iter().any(holds_object))
    }
    let value = Value::deserialize(input)?;
    if holds_object(&value) {
        return Err(de::Error::custom("a criterion's value cannot be an object"));
    }
    Ok(value)
}
