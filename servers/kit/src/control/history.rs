//! `GET history`: the events of one topic that are kept.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use isogloss_core::http::{self, Request, RequestExt, StatusCode};
use isogloss_core::{DEFAULT_TENANT, Event, Json, Op};
use serde::Serialize;

use super::names::{check_name, number};
use super::{Answer, Control, Failure};

const DEFAULT_LIMIT: u64 = 100;
const MAX_LIMIT: u64 = 1000;

#[derive(Serialize)]
struct Page<'a> {
    events: Vec<Kept<'a>>,
    /// The `before` of the next page, if there is one.
    next: Option<u64>,
}

#[derive(Serialize)]
struct Kept<'a> {
    number: u64,
    time_ms: u128,
    positions: BTreeMap<&'a str, String>,
    topic: &'a str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    alternates: Vec<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<&'a str>,
    op: Op,
    #[serde(skip_serializing_if = "Option::is_none")]
    data: Option<&'a Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    old: Option<&'a Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    meta: Option<&'a Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<&'a [String]>,
    #[serde(skip_serializing_if = "String::is_empty")]
    hex: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    dialect: Option<&'a str>,
}

pub(super) async fn history(control: Control, request: Request) -> Answer {
    let tenant = request.query("tenant").unwrap_or(DEFAULT_TENANT.into());
    let topic = request.query("topic").unwrap_or_default();
    check_name("tenant", &tenant)?;
    check_name("topic", &topic)?;
    let before = number(&request, "before", 0..=u64::MAX)?;
    let limit = number(&request, "limit", 1..=MAX_LIMIT)?.unwrap_or(DEFAULT_LIMIT) as usize;
    let found = (control.hub()).topic_history(&tenant, &topic, before, limit + 1);
    let found = found.await.map_err(Failure::unavailable)?;
    let page = Page {
        events: found.iter().take(limit).map(Kept::new).collect(),
        next: (found.len() > limit).then(|| found[limit - 1].0),
    };
    Ok(http::json(StatusCode::OK, &page))
}

impl<'a> Kept<'a> {
    fn new((number, event): &'a (u64, Event)) -> Self {
        let time = (event.kept_at()).and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let positions = event.positions().map(|(log, at)| (log, at.to_string()));
        Self {
            number: *number,
            time_ms: time.unwrap_or_default().as_millis(),
            positions: positions.collect(),
            topic: event.topic(),
            alternates: event.topics().skip(1).collect(),
            id: event.id(),
            op: event.op(),
            data: event.data(),
            old: event.old(),
            meta: event.meta(),
            to: event.audience(),
            hex: hex::encode(event.bytes()),
            dialect: event.dialect(),
        }
    }
}
