//! One field's value, checked so that every client can parse it.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Serialize, Serializer};
use serde_json::{Number, Value};

use super::schema::{Field, Shape};
use crate::InvalidResource;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Cell {
    Null,
    Flag(bool),
    Integer(i128),
    Float(f32),
    Text(Arc<str>),
    Date(Timestamp),
    Texts(Arc<[String]>),
}

/// The start of year 1. An earlier date is written with a sign, which RFC 3339 lacks.
const FIRST_SECOND: i64 = -62_135_596_800;

impl Cell {
    pub(crate) fn parse(field: &Field, value: &Value) -> Result<Self, InvalidResource> {
        if value.is_null() && field.is_nullable {
            return Ok(Self::Null);
        }
        let problem = || format!("must be {}", describe(field.shape));
        Self::of_shape(field.shape, value)
            .ok_or_else(|| InvalidResource::new(field.name, problem()))
    }

    pub(crate) fn as_text(&self) -> Option<&Arc<str>> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    fn of_shape(shape: Shape, value: &Value) -> Option<Self> {
        let text = || value.as_str();
        Some(match shape {
            Shape::Flag => Self::Flag(value.as_bool()?),
            Shape::Integer { min, max } => {
                let range = i128::from(min)..=i128::from(max);
                Self::Integer(whole(value.as_number()?).filter(|n| range.contains(n))?)
            }
            Shape::Float => Self::Float(Some(value.as_f64()? as f32).filter(|n| n.is_finite())?),
            Shape::Text => Self::Text(text()?.into()),
            Shape::OneOf(words) => Self::Text(text().filter(|t| words.contains(t))?.into()),
            Shape::Url => Self::Text(url::Url::parse(text()?).ok()?.as_str().into()),
            Shape::Date => {
                let date = text()?.parse::<Timestamp>().ok();
                Self::Date(date.filter(|date| date.as_second() >= FIRST_SECOND)?)
            }
            Shape::Texts => {
                let texts = value
                    .as_array()?
                    .iter()
                    .map(|v| Some(v.as_str()?.to_owned()));
                Self::Texts(texts.collect::<Option<_>>()?)
            }
        })
    }
}

impl Serialize for Cell {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => out.serialize_none(),
            Self::Flag(flag) => flag.serialize(out),
            Self::Integer(number) => number.serialize(out),
            Self::Float(number) => number.serialize(out),
            Self::Text(text) => text.serialize(out),
            Self::Date(date) => out.collect_str(date),
            Self::Texts(texts) => texts.serialize(out),
        }
    }
}

/// Takes `1.0` too, which some languages write for 1.
fn whole(number: &Number) -> Option<i128> {
    let from_float = || Some(number.as_f64().filter(|n| n.fract() == 0.0)? as i128);
    number.as_i128().or_else(from_float)
}

fn describe(shape: Shape) -> String {
    match shape {
        Shape::Flag => "true or false".into(),
        Shape::Integer { min, max } => format!("an integer from {min} to {max}"),
        Shape::Float => "a number that fits a 32-bit float".into(),
        Shape::Text => "a string".into(),
        Shape::OneOf(words) => format!("one of {}", words.join(", ")),
        Shape::Url => "an absolute URL".into(),
        Shape::Date => "an RFC 3339 date".into(),
        Shape::Texts => "an array of strings".into(),
    }
}
