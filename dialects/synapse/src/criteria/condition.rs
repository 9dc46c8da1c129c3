//! The twelve operators, each with its value made ready.

use std::cmp::Ordering;
use std::collections::HashSet;

use serde_json::Value;

use super::datum::{Datum, Operand};
use super::like::Pattern;
use crate::CommandError;
use crate::table::schema::Shape;
use crate::wire::Operator;

/// How many elements of an `in` list may be other than plain strings, which are looked up.
const MAX_COMPARED: usize = 4096;

#[derive(Debug)]
pub(super) enum Condition {
    Never,
    Equal {
        operand: Operand,
        wanted: bool,
    },
    Ordered(Operand, fn(Ordering) -> bool),
    Like(Pattern),
    In {
        set: Set,
        wanted: bool,
    },
    Has {
        operand: Operand,
        pattern: Option<Pattern>,
        wanted: bool,
    },
}

#[derive(Debug, Default)]
pub(super) struct Set {
    texts: HashSet<String>,
    compared: Vec<Operand>,
}

impl Condition {
    pub(super) fn new(op: Operator, value: &Value) -> Result<Self, CommandError> {
        let operand = Operand::new(value);
        let pattern = |ignores_case| {
            let text = value.as_str();
            text.map(|text| Pattern::new(text, ignores_case))
                .transpose()
        };
        let wanted = !matches!(op, Operator::NotEqual | Operator::NotIn | Operator::HasNot);
        Ok(match op {
            Operator::Equal | Operator::NotEqual => Self::Equal { operand, wanted },
            Operator::Greater => Self::Ordered(operand, Ordering::is_gt),
            Operator::AtLeast => Self::Ordered(operand, Ordering::is_ge),
            Operator::Less => Self::Ordered(operand, Ordering::is_lt),
            Operator::AtMost => Self::Ordered(operand, Ordering::is_le),
            Operator::Like => pattern(false)?.map_or(Self::Never, Self::Like),
            Operator::LikeIgnoringCase => pattern(true)?.map_or(Self::Never, Self::Like),
            Operator::In | Operator::NotIn => match operand {
                Operand::List(elements) => Self::In {
                    set: Set::new(elements)?,
                    wanted,
                },
                _ => Self::Never,
            },
            Operator::Has | Operator::HasNot => Self::Has {
                operand,
                pattern: pattern(true)?,
                wanted,
            },
        })
    }

    pub(super) fn holds(&self, datum: &Datum<'_>) -> bool {
        match (self, datum) {
            (
                Self::Has {
                    operand,
                    pattern,
                    wanted,
                },
                Datum::List(elements),
            ) => {
                let is_like = |e| pattern.as_ref().is_some_and(|pattern| is_like(e, pattern));
                elements.iter().any(|e| e.equals(operand) || is_like(e)) == *wanted
            }
            (
                Self::Equal {
                    operand: operand @ Operand::List(_),
                    wanted,
                },
                _,
            ) => datum.equals(operand) == *wanted,
            (_, Datum::List(elements)) => elements.iter().any(|element| self.holds(element)),
            (Self::Equal { operand, wanted }, _) => datum.equals(operand) == *wanted,
            (Self::Ordered(operand, accepts), _) => datum.order(operand).is_some_and(accepts),
            (Self::Like(pattern), _) => is_like(datum, pattern),
            (Self::In { set, wanted }, _) => set.contains(datum) == *wanted,
            (Self::Never | Self::Has { .. }, _) => false,
        }
    }

    /// Of [`holds`](Self::holds), in a [budget](super::Budget)'s units.
    pub(super) fn cost(&self, datum: &Datum<'_>) -> usize {
        match (self, datum) {
            (_, Datum::List(elements)) => elements.iter().map(|it| 20 + self.cost(it)).sum(),
            (
                Self::Like(pattern)
                | Self::Has {
                    pattern: Some(pattern),
                    ..
                },
                Datum::Text(text),
            ) => pattern.cost(text),
            (Self::In { set, .. }, Datum::Text(text)) => 5 * set.compared.len() + text.len(),
            (Self::In { set, .. }, _) => 5 * set.compared.len(),
            (_, Datum::Text(text)) => text.len() / 16,
            _ => 0,
        }
    }

    /// Whether it can be asked of a field of this shape. A string is neither more nor less than 5.
    pub(super) fn suits(&self, shape: Shape) -> bool {
        let Self::Ordered(operand, _) = self else {
            return true;
        };
        match shape {
            Shape::Flag => matches!(operand, Operand::Flag(_)),
            Shape::Integer { .. } | Shape::Float => matches!(operand, Operand::Number(_)),
            Shape::Date => matches!(operand, Operand::Text(_, Some(_))),
            _ => matches!(operand, Operand::Text(..)),
        }
    }

    /// The one string that satisfies it, if that is what it asks for.
    pub(super) fn only_text(&self) -> Option<&str> {
        match self {
            Self::Equal {
                operand: Operand::Text(text, _),
                wanted: true,
            } => Some(text),
            _ => None,
        }
    }

    /// Roughly the memory that it takes.
    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Never => 0,
            Self::Equal { operand, .. } | Self::Ordered(operand, _) => operand.bytes(),
            Self::Like(pattern) => pattern.bytes(),
            Self::In { set, .. } => {
                let texts = set
                    .texts
                    .iter()
                    .map(|text| size_of::<String>() + text.len());
                texts.chain(set.compared.iter().map(Operand::bytes)).sum()
            }
            Self::Has {
                operand, pattern, ..
            } => operand.bytes() + pattern.as_ref().map_or(0, Pattern::bytes),
        }
    }
}

impl Set {
    fn new(elements: Vec<Operand>) -> Result<Self, CommandError> {
        let mut set = Self::default();
        for element in elements {
            match element {
                Operand::Text(text, None) => drop(set.texts.insert(text)),
                other => set.compared.push(other),
            }
        }
        if set.compared.len() > MAX_COMPARED {
            let reason = format!("a list may hold at most {MAX_COMPARED} numbers and dates");
            return Err(CommandError::invalid(reason));
        }
        Ok(set)
    }

    fn contains(&self, datum: &Datum<'_>) -> bool {
        matches!(datum, Datum::Text(text) if self.texts.contains(*text))
            || self.compared.iter().any(|operand| datum.equals(operand))
    }
}

fn is_like(datum: &Datum<'_>, pattern: &Pattern) -> bool {
    matches!(datum, Datum::Text(text) if pattern.matches(text))
}
