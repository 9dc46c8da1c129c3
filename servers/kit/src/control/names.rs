//! Checking the names and numbers that requests give.

use std::ops::RangeInclusive;

use isogloss_core::http::{Request, RequestExt};
use isogloss_core::{DEFAULT_TENANT, Event};

use super::Failure;

pub(super) fn check_name(field: &str, name: &str) -> Result<(), Failure> {
    let limit = Event::MAX_NAME_BYTES;
    if !(1..=limit).contains(&name.len()) {
        return Err(Failure::bad_request(format_args!(
            "`{field}` must be given, in 1 to {limit} bytes"
        )));
    }
    Ok(())
}

pub(super) fn default_tenant() -> String {
    DEFAULT_TENANT.into()
}

pub(super) fn number(
    request: &Request,
    name: &str,
    range: RangeInclusive<u64>,
) -> Result<Option<u64>, Failure> {
    let Some(text) = request.query(name) else {
        return Ok(None);
    };
    let number = text.parse().ok().filter(|number| range.contains(number));
    let (least, most) = range.into_inner();
    let problem = || format!("`{name}` must be a whole number from {least} to {most}");
    number
        .map(Some)
        .ok_or_else(|| Failure::bad_request(problem()))
}
