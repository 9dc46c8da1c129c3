//! A filter's criteria, checked once and then run against resources.

mod budget;
mod condition;
mod datum;
mod like;

pub(crate) use budget::{Budget, TOO_COSTLY};
use condition::Condition;
use datum::Datum;

use crate::CommandError;
use crate::table::schema::{Fields, Shape, USER_DATA};
use crate::table::{Cell, Id, Row, Rows};
use crate::wire::{Criterion, Kind};

const MAX_CRITERIA: usize = 128;

/// Of finding one field of one resource, in a [`Budget`]'s units.
const READING_COST: usize = 50;

/// Stands for `id`, which changes only by a resource coming or going.
const EXISTENCE: Fields = 1 << 30;

#[derive(Debug)]
pub(crate) struct Query {
    kind: Kind,
    tests: Vec<Test>,
    bytes: usize,
}

#[derive(Debug)]
struct Test {
    /// Whose field is read: the resource's own, or that of each subresource of this kind.
    owner: Kind,
    place: Place,
    condition: Condition,
}

#[derive(Debug, PartialEq)]
enum Place {
    Id,
    Field(usize),
    /// With a JSON pointer into it.
    UserData(String),
    Nowhere,
}

impl Query {
    pub(crate) fn new(kind: Kind, criteria: &[Criterion]) -> Result<Self, CommandError> {
        if criteria.len() > MAX_CRITERIA {
            let reason = format!("a filter may have at most {MAX_CRITERIA} criteria");
            return Err(CommandError::invalid(reason));
        }
        let tests = criteria.iter().map(|criterion| Test::new(kind, criterion));
        let tests: Vec<Test> = tests.collect::<Result<_, _>>()?;
        let names = criteria.iter().map(|criterion| criterion.field.len());
        let bytes = names.chain(tests.iter().map(|t| t.condition.bytes())).sum();
        Ok(Self { kind, tests, bytes })
    }

    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    /// Roughly the memory that it takes.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether a change to these fields of a resource of `kind` could change a verdict.
    pub(crate) fn reads(&self, kind: Kind, changed: Fields) -> bool {
        let mut tests = self.tests.iter();
        tests.any(|test| test.owner == kind && test.place.fields() & changed != 0)
    }

    /// `None` if the budget has run out.
    pub(crate) fn matches(&self, row: &Row, rows: &Rows, budget: &mut Budget) -> Option<bool> {
        let mut is_match = row.kind == self.kind;
        for test in &self.tests {
            is_match = is_match && test.holds(row, rows, budget)?;
        }
        Some(is_match)
    }

    /// All that match. The searches that clients make most need no scan.
    pub(crate) fn select(&self, rows: &Rows) -> Result<Vec<Id>, CommandError> {
        let torrent_id = self.kind.schema().position("torrent_id").map(Place::Field);
        let candidates: Vec<&Row> = if let Some(id) = self.required(&Place::Id) {
            rows.get(id).into_iter().collect()
        } else if let Some(id) = torrent_id.and_then(|place| self.required(&place)) {
            rows.children(id).collect()
        } else {
            rows.of_kind(self.kind).collect()
        };
        let (mut matching, mut budget) = (Vec::new(), Budget::default());
        for row in candidates {
            let is_match = self.matches(row, rows, &mut budget);
            if is_match.ok_or_else(|| CommandError::invalid(TOO_COSTLY))? {
                matching.push(row);
            }
        }
        if self.kind == Kind::File {
            // `sycli dl` keeps this order, and stops at the first file that is not complete.
            matching.sort_by_cached_key(|row| row.cell("progress") != Some(&Cell::Float(1.0)));
        }
        Ok(matching.into_iter().map(|row| row.id.clone()).collect())
    }

    /// The text that a resource must have at `place`.
    fn required(&self, place: &Place) -> Option<&str> {
        let tests = self.tests.iter();
        let mut there = tests.filter(|test| test.owner == self.kind && test.place == *place);
        there.find_map(|test| test.condition.only_text())
    }
}

impl Test {
    fn new(kind: Kind, criterion: &Criterion) -> Result<Self, CommandError> {
        let field = criterion.field.as_str();
        let of_subresource = field.split_once('/').and_then(|(first, rest)| {
            let owner = Kind::named(first).filter(|owner| owner.is_subresource())?;
            (kind == Kind::Torrent).then_some((owner, rest))
        });
        let (owner, name) = of_subresource.unwrap_or((kind, field));
        let place = Place::new(owner, name);
        let condition = Condition::new(criterion.op, &criterion.value)?;
        if place
            .shape(owner)
            .is_some_and(|shape| !condition.suits(shape))
        {
            let reason = format!("`{field}` cannot be ordered against {}", criterion.value);
            return Err(CommandError::invalid(reason));
        }
        Ok(Self {
            owner,
            place,
            condition,
        })
    }

    fn holds(&self, row: &Row, rows: &Rows, budget: &mut Budget) -> Option<bool> {
        budget.spend(READING_COST)?;
        let datum = if self.owner == row.kind || self.place == Place::Nowhere {
            self.place.read(row)
        } else {
            budget.spend(READING_COST * rows.count_children(&row.id))?;
            let children = rows.children(&row.id).filter(|c| c.kind == self.owner);
            let elements = children.filter_map(|child| self.place.read(child));
            let flattened = elements.flat_map(|datum| match datum {
                Datum::List(elements) => elements,
                single => vec![single],
            });
            Some(Datum::List(flattened.collect()))
        };
        budget.spend(datum.as_ref().map_or(0, |it| self.condition.cost(it)))?;
        Some(datum.is_some_and(|datum| self.condition.holds(&datum)))
    }
}

impl Place {
    fn new(kind: Kind, name: &str) -> Self {
        match (name, name.strip_prefix("user_data")) {
            (_, Some(pointer)) => Self::UserData(pointer.to_owned()),
            ("id", _) => Self::Id,
            ("download_token" | "piece_field", _) => Self::Nowhere,
            _ => kind
                .schema()
                .position(name)
                .map_or(Self::Nowhere, Self::Field),
        }
    }

    fn shape(&self, kind: Kind) -> Option<Shape> {
        match self {
            Self::Id => Some(Shape::Text),
            Self::Field(at) => Some(kind.schema().fields[*at].shape),
            Self::UserData(_) | Self::Nowhere => None,
        }
    }

    fn fields(&self) -> Fields {
        match self {
            Self::Id => EXISTENCE,
            Self::Field(at) => 1 << at,
            Self::UserData(_) => USER_DATA,
            Self::Nowhere => 0,
        }
    }

    fn read<'a>(&self, row: &'a Row) -> Option<Datum<'a>> {
        match self {
            Self::Id => Some(Datum::Text(&row.id)),
            Self::Field(at) => row.cells.get(*at).map(Datum::of_cell),
            Self::UserData(pointer) => Datum::of_json(row.user_data().pointer(pointer)?),
            Self::Nowhere => None,
        }
    }
}
