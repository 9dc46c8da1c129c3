//! The cases. Each file opens with a table of its rules, and the checks follow in that order.
//!
//! No check proves an absence by waiting. It causes what must not arrive, then something that
//! must, and expects the latter first.

mod cozy;
mod freesdn;
mod jwt;
mod mosaic;
mod record;
mod shared;
mod synapse;

pub(crate) use shared::REQUIREMENTS as SHARED;

use crate::{Case, Dialect, case::Requirement};

/// A site that no server trusts. It is only ever named in headers.
const FOREIGN_ORIGIN: &str = "https://elsewhere.invalid";

/// The cases that run against a server of this dialect: its own, then the shared group.
pub fn cases(dialect: Dialect) -> impl Iterator<Item = Case> {
    let all = requirements(dialect)
        .iter()
        .chain(SHARED)
        .flat_map(Requirement::cases);
    all.filter(move |case| case.check.dialects.contains(&dialect))
}

pub(crate) fn requirements(dialect: Dialect) -> &'static [Requirement] {
    match dialect {
        Dialect::Cozy => cozy::REQUIREMENTS,
        Dialect::FreeSdn => freesdn::REQUIREMENTS,
        Dialect::Mosaic => mosaic::REQUIREMENTS,
        Dialect::Record => record::REQUIREMENTS,
        Dialect::Synapse => synapse::REQUIREMENTS,
    }
}

/// What every file of cases uses.
mod prelude {
    pub(super) use serde_json::{Value, json};

    pub(super) use super::FOREIGN_ORIGIN;
    pub(super) use crate::{
        case::{Requirement, checks},
        check::{
            Kind::*, Shape, Verdict, ensure, equal, failure, fits, includes, list, need, same,
            shaped, shaped_exactly, skip, text, with,
        },
        context::{Context, random},
        net::{Frame, Message, Request, Response, Socket, opcode},
    };
}
