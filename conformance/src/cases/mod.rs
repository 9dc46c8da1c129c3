//! The cases. Each file opens with a table of its rules, and the checks follow in that order.
//!
//! No check proves an absence by waiting. It causes what must not arrive, then something that
//! must, and expects the latter first.

mod centrifugo;
mod cozy;
mod freesdn;
mod jwt;
mod mercure;
mod mosaic;
mod pusher;
mod record;
mod shared;
mod synapse;

pub(crate) use shared::{Client, REQUIREMENTS as SHARED};

use crate::{Case, case::Requirement, dialect::dialects};

// New ones go at the end, since a variant's number is public.
dialects! {
    Cozy = cozy: "Cozy's realtime API.",
    FreeSdn = freesdn: "FreeSDN's event stream.",
    Mosaic = mosaic: "The push socket of the Mosaic torrent client.",
    Record = record: "The binary protocol of signed records, revision `mosaic2024`.",
    Synapse = synapse: "Synapse RPC.",
    Pusher = pusher: "Pusher Channels, protocol 7, with its HTTP API.",
    Mercure = mercure: "Mercure 0.x, over Server-Sent Events.",
    Centrifugo = centrifugo: "Centrifugo's client protocol and server API.",
}

/// A site that no server trusts. It is only ever named in headers.
const FOREIGN_ORIGIN: &str = "https://elsewhere.invalid";

/// The cases that run against a server of this dialect: its own, then the shared group, and
/// then those that may crash or stop it.
pub fn cases(dialect: Dialect) -> impl Iterator<Item = Case> {
    let protocol = dialect.protocol();
    let shared = SHARED.iter().flat_map(Requirement::cases);
    let own = protocol.requirements.iter().flat_map(Requirement::cases);
    let mut all = Vec::from_iter(own.chain(shared.filter(|case| protocol.shares(case.check))));
    all.sort_by_key(|case| case.check.turn);
    all.into_iter()
}

/// What every file of cases uses.
mod prelude {
    pub(super) use serde_json::{Value, json};

    pub(super) use super::FOREIGN_ORIGIN;
    pub(super) use crate::{
        case::{Ability, Requirement, checks},
        check::{
            Kind::*, Shape, Verdict, ensure, equal, failure, fits, includes, list, need, same,
            shaped, shaped_exactly, skip, text, with,
        },
        context::{Context, random},
        dialect::Protocol,
        net::{Frame, Message, Request, Response, Socket, opcode},
        target::Reader,
    };
}
