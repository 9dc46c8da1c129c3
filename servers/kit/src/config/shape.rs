//! What a table's type says of its keys, learnt by letting it ask for a value that never comes.

use std::fmt;

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, MapAccess, Visitor};

use super::secrets::SECRET_TYPE;

/// What a key takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    /// A table of these keys.
    Table(&'static [&'static str]),
    List,
    /// A number, a boolean, or a table of any keys.
    Literal,
    Text,
    Secret,
}

/// Leads a type down to the key at the end of this path.
struct Probe<'a>(&'a [&'static str]);

impl Shape {
    pub(crate) fn at<T: DeserializeOwned>(path: &[&'static str]) -> Self {
        T::deserialize(Probe(path)).err().unwrap_or(Self::Text)
    }
}

macro_rules! answer {
    ($shape:ident: $($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Shape> {
            Err(Shape::$shape)
        }
    )*};
}

impl<'de> Deserializer<'de> for Probe<'_> {
    type Error = Shape;

    answer!(Text: deserialize_any);
    answer!(List: deserialize_seq);
    answer!(Literal: deserialize_bool deserialize_map deserialize_f32 deserialize_f64);
    answer!(Literal: deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64);
    answer!(Literal: deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);

    serde::forward_to_deserialize_any! {
        char str string bytes byte_buf unit unit_struct tuple tuple_struct enum identifier ignored_any
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Shape> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Shape> {
        match name {
            SECRET_TYPE => Err(Shape::Secret),
            _ => visitor.visit_newtype_struct(self),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Shape> {
        match self.0 {
            [] => Err(Shape::Table(keys)),
            _ => visitor.visit_map(self),
        }
    }
}

impl<'de> MapAccess<'de> for Probe<'_> {
    type Error = Shape;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Shape> {
        seed.deserialize(StrDeserializer::new(self.0[0])).map(Some)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Shape> {
        seed.deserialize(Probe(&self.0[1..]))
    }
}

impl de::Error for Shape {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self::Text
    }
}

impl std::error::Error for Shape {}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
