//! JSON that is validated once and then carried as text.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

/// One valid JSON value, kept as written: large integers and the order of keys survive.
///
/// Its serde implementations pass the text through, and so work with `serde_json` only.
#[derive(Clone)]
pub struct Json(Box<RawValue>);

/// Why text is not acceptable as [`Json`], or not of the expected shape.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct JsonError(String);

impl Json {
    /// How deeply arrays and objects may nest.
    pub const MAX_DEPTH: usize = 100;

    /// Validates `text`.
    pub fn parse(text: &str) -> Result<Self, JsonError> {
        Self::within_depth(serde_json::from_str(text).map_err(describe)?)
    }

    /// Serialises `value`.
    pub fn encode(value: &(impl Serialize + ?Sized)) -> Result<Self, JsonError> {
        Self::within_depth(serde_json::value::to_raw_value(value).map_err(describe)?)
    }

    /// Deserialises the value.
    pub fn decode<'a, T: Deserialize<'a>>(&'a self) -> Result<T, JsonError> {
        serde_json::from_str(self.as_str()).map_err(describe)
    }

    /// The text, without surrounding white space.
    pub fn as_str(&self) -> &str {
        self.0.get()
    }

    /// Whether the value is an object.
    pub fn is_object(&self) -> bool {
        self.as_str().starts_with('{')
    }

    /// An object's members in order: each unescaped name, and its value's JSON text.
    pub fn members(&self) -> Result<Vec<(Cow<'_, str>, &str)>, JsonError> {
        serde_json::Deserializer::from_str(self.as_str())
            .deserialize_map(Members)
            .map_err(describe)
    }

    fn within_depth(raw: Box<RawValue>) -> Result<Self, JsonError> {
        if nests_too_deeply(raw.get().as_bytes()) {
            let limit = Self::MAX_DEPTH;
            return Err(JsonError(format!("nested more than {limit} levels deep")));
        }
        Ok(Self(raw))
    }
}

impl PartialEq for Json {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Json {}

impl fmt::Debug for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl Serialize for Json {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::within_depth(Deserialize::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

fn describe(error: serde_json::Error) -> JsonError {
    JsonError(error.to_string())
}

fn nests_too_deeply(valid_json: &[u8]) -> bool {
    // Counting is vectorised, and settles nearly every payload.
    let openers = valid_json.iter().filter(|b| matches!(b, b'[' | b'{'));
    if openers.count() <= Json::MAX_DEPTH {
        return false;
    }
    let (mut depth, mut in_string) = (0, false);
    let mut bytes = valid_json.iter();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next()),
            b'"' => in_string = !in_string,
            _ if in_string => {}
            b'[' | b'{' if depth == Json::MAX_DEPTH => return true,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            _ => {}
        }
    }
    false
}

struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<(Cow<'de, str>, &'de str)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        #[derive(serde::Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

        let mut members = Vec::new();
        while let Some((Name(name), value)) = map.next_entry::<_, &RawValue>()? {
            members.push((name, value.get()));
        }
        Ok(members)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_large_integers_and_key_order() {
        let json = Json::parse(r#" {"z":123456789012345678901234567890,"\u0061":[1]} "#).unwrap();
        let expected = [
            ("z".into(), "123456789012345678901234567890"),
            ("a".into(), "[1]"),
        ];
        assert_eq!(json.members().unwrap(), expected);
    }

    #[test]
    fn limits_depth_but_not_brackets_in_strings() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert!(Json::parse(&nested(Json::MAX_DEPTH)).is_ok());
        assert!(Json::parse(&nested(Json::MAX_DEPTH + 1)).is_err());
        assert!(Json::parse(&nested(1_000_000)).is_err());
        assert!(Json::parse(&format!(r#""\"{}""#, "[".repeat(500))).is_ok());
    }
}
