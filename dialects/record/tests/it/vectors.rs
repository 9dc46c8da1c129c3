//! The test vectors. Their records were signed by the protocol's reference library,
//! mikedilger/mosaic-core (the invalid ones then altered); their keys are throwaway ones.

use std::sync::LazyLock;

use isogloss_record::SecretKey;
use serde_json::Value;

static VECTORS: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../vectors.json")).unwrap());

pub(crate) fn list(section: &str) -> &'static [Value] {
    let list = VECTORS[section].as_array().unwrap();
    assert!(!list.is_empty());
    list
}

pub(crate) fn named(section: &str, name: &Value) -> &'static Value {
    list(section)
        .iter()
        .find(|item| item["name"] == *name)
        .unwrap()
}

pub(crate) fn unhex(text: &Value) -> Vec<u8> {
    hex::decode(text.as_str().unwrap()).unwrap()
}

/// An item's bytes. A long run of zeros at the end is given as a count.
pub(crate) fn bytes(item: &Value) -> Vec<u8> {
    let zeros = item["zero_fill"].as_u64().unwrap_or(0);
    [unhex(&item["hex"]), vec![0; zeros as usize]].concat()
}

pub(crate) fn record(name: &Value) -> Vec<u8> {
    bytes(named("valid", name))
}

pub(crate) fn key(name: &Value) -> SecretKey {
    SecretKey::from_bytes(unhex(&named("keys", name)["secret"]).try_into().unwrap())
}
