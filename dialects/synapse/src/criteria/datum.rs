//! The values that criteria compare, and how they compare.

use std::cmp::Ordering;

use jiff::Timestamp;
use serde_json::Value;

use crate::table::Cell;

/// What a resource holds in the field that a criterion names.
#[derive(Debug)]
pub(super) enum Datum<'a> {
    Null,
    Flag(bool),
    Number(Number),
    Text(&'a str),
    Date(Timestamp),
    List(Vec<Datum<'a>>),
}

/// A criterion's value.
#[derive(Debug)]
pub(super) enum Operand {
    Null,
    Flag(bool),
    Number(Number),
    /// With the instant that it names, if it is a date.
    Text(String, Option<Timestamp>),
    List(Vec<Operand>),
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Number {
    Integer(i128),
    /// Known to 32 bits only, so that it is compared at that precision.
    Single(f32),
    Double(f64),
}

impl<'a> Datum<'a> {
    pub(super) fn of_cell(cell: &'a Cell) -> Self {
        match cell {
            Cell::Null => Self::Null,
            Cell::Flag(flag) => Self::Flag(*flag),
            Cell::Integer(number) => Self::Number(Number::Integer(*number)),
            Cell::Float(number) => Self::Number(Number::Single(*number)),
            Cell::Text(text) => Self::Text(text),
            Cell::Date(date) => Self::Date(*date),
            Cell::Texts(texts) => Self::List(texts.iter().map(|text| Self::Text(text)).collect()),
        }
    }

    /// `None` for an object, of which no test holds.
    pub(super) fn of_json(value: &'a Value) -> Option<Self> {
        Some(match value {
            Value::Null => Self::Null,
            Value::Bool(flag) => Self::Flag(*flag),
            Value::Number(number) => Self::Number(number.into()),
            Value::String(text) => Self::Text(text),
            Value::Array(values) => Self::List(values.iter().filter_map(Self::of_json).collect()),
            Value::Object(_) => return None,
        })
    }

    pub(super) fn equals(&self, operand: &Operand) -> bool {
        match (self, operand) {
            (Self::Null, Operand::Null) => true,
            (Self::Flag(a), Operand::Flag(b)) => a == b,
            (Self::Text(a), Operand::Text(b, _)) => a == b,
            (Self::List(a), Operand::List(b)) => {
                a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.equals(b))
            }
            _ => self.order(operand) == Some(Ordering::Equal),
        }
    }

    /// Only numbers and dates have an order.
    pub(super) fn order(&self, operand: &Operand) -> Option<Ordering> {
        match (self, operand) {
            (Self::Number(a), Operand::Number(b)) => a.order(*b),
            (Self::Date(a), Operand::Text(_, Some(b))) => Some(a.cmp(b)),
            _ => None,
        }
    }
}

impl Operand {
    pub(super) fn new(value: &Value) -> Self {
        match value {
            Value::Null | Value::Object(_) => Self::Null,
            Value::Bool(flag) => Self::Flag(*flag),
            Value::Number(number) => Self::Number(Number::from(number).as_written()),
            Value::String(text) => Self::Text(text.clone(), text.parse().ok()),
            Value::Array(values) => Self::List(values.iter().map(Self::new).collect()),
        }
    }

    /// Roughly the memory that it takes.
    pub(super) fn bytes(&self) -> usize {
        let heap = match self {
            Self::Text(text, _) => text.len(),
            Self::List(operands) => operands.iter().map(Self::bytes).sum(),
            _ => 0,
        };
        size_of::<Self>() + heap
    }
}

impl Number {
    /// sycli rounds every number to a 32-bit float, so that 2^30 arrives as `1073741800.0`.
    fn as_written(self) -> Self {
        match self {
            Self::Double(n) if (n as f32).to_string().parse() == Ok(n) => Self::Single(n as f32),
            other => other,
        }
    }

    fn order(self, other: Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Integer(a), Self::Integer(b)) => Some(a.cmp(&b)),
            (Self::Single(_), _) | (_, Self::Single(_)) => {
                (self.to_f64() as f32).partial_cmp(&(other.to_f64() as f32))
            }
            _ => self.to_f64().partial_cmp(&other.to_f64()),
        }
    }

    fn to_f64(self) -> f64 {
        match self {
            Self::Integer(number) => number as f64,
            Self::Single(number) => number.into(),
            Self::Double(number) => number,
        }
    }
}

impl From<&serde_json::Number> for Number {
    fn from(number: &serde_json::Number) -> Self {
        let double = || Self::Double(number.as_f64().unwrap_or(f64::NAN));
        number.as_i128().map_or_else(double, Self::Integer)
    }
}
