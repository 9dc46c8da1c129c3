//! A MessagePack payload as JSON text, with its order of keys and its 64-bit integers intact.

use std::fmt;

use isogloss_core::Json;
use serde::de::{Deserialize, DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

pub(super) struct Transcoded(Json);

impl From<Transcoded> for Json {
    fn from(payload: Transcoded) -> Self {
        payload.0
    }
}

impl<'de> Deserialize<'de> for Transcoded {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let mut out = Vec::new();
        Writer {
            out: &mut out,
            depth: 0,
        }
        .deserialize(input)?;
        let text = str::from_utf8(&out).map_err(D::Error::custom)?;
        Json::parse(text).map(Self).map_err(D::Error::custom)
    }
}

struct Writer<'a> {
    out: &'a mut Vec<u8>,
    depth: usize,
}

impl Writer<'_> {
    fn scalar<E: Error>(self, value: impl serde::Serialize) -> Result<(), E> {
        serde_json::to_writer(self.out, &value).map_err(E::custom)
    }

    fn open<E: Error>(&mut self, bracket: u8) -> Result<(), E> {
        if self.depth == Json::MAX_DEPTH {
            return Err(E::custom(format_args!(
                "nested more than {} levels deep",
                Json::MAX_DEPTH
            )));
        }
        self.out.push(bracket);
        Ok(())
    }

    fn inner(&mut self) -> Writer<'_> {
        Writer {
            out: self.out,
            depth: self.depth + 1,
        }
    }

    fn close(self, bracket: u8) {
        self.out.pop_if(|last| *last == b',');
        self.out.push(bracket);
    }
}

impl<'de> DeserializeSeed<'de> for Writer<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Writer<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that JSON can hold, which excludes bin, ext, NaN and infinity")
    }

    fn visit_unit<E: Error>(self) -> Result<(), E> {
        self.scalar(())
    }

    fn visit_bool<E: Error>(self, value: bool) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_i64<E: Error>(self, value: i64) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_f32<E: Error>(self, value: f32) -> Result<(), E> {
        if value.is_finite() {
            self.scalar(value)
        } else {
            self.visit_f64(value.into())
        }
    }

    fn visit_f64<E: Error>(self, value: f64) -> Result<(), E> {
        if !value.is_finite() {
            return Err(E::invalid_value(serde::de::Unexpected::Float(value), &self));
        }
        self.scalar(value)
    }

    fn visit_str<E: Error>(self, value: &str) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        self.open(b'[')?;
        while items.next_element_seed(self.inner())?.is_some() {
            self.out.push(b',');
        }
        self.close(b']');
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<(), A::Error> {
        self.open(b'{')?;
        let mut key_start = self.out.len();
        while members.next_key_seed(self.inner())?.is_some() {
            match self.out[key_start] {
                b'"' => {}
                // As JSON encoders do with numbers for keys.
                b'-' | b'0'..=b'9' => {
                    self.out.insert(key_start, b'"');
                    self.out.push(b'"');
                }
                _ => return Err(A::Error::custom("a map's keys must be strings or numbers")),
            }
            self.out.push(b':');
            members.next_value_seed(self.inner())?;
            self.out.push(b',');
            key_start = self.out.len();
        }
        self.close(b'}');
        Ok(())
    }
}
