//! The protocol's messages, each with its Protobuf numbers and its JSON names.

mod client;
mod server;

use serde::{Deserialize, Serialize};

pub(crate) use client::*;
pub(crate) use server::*;

#[derive(Clone, PartialEq, prost::Message, Serialize, Deserialize)]
pub(crate) struct Empty {}

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// In JSON, a field of bytes is embedded JSON.
pub(crate) mod embedded {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, ser};
    use serde_json::value::RawValue;

    pub(crate) fn serialize<S: Serializer>(bytes: &[u8], out: S) -> Result<S::Ok, S::Error> {
        let json = serde_json::from_slice::<&RawValue>(bytes);
        json.map_err(ser::Error::custom)?.serialize(out)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<u8>, D::Error> {
        Ok(<&RawValue>::deserialize(input)?.get().into())
    }

    pub(crate) fn is_not_json(bytes: &[u8]) -> bool {
        serde_json::from_slice::<&RawValue>(bytes).is_err()
    }
}
