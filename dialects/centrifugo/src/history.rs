//! Reading a channel's history, and recovering from it.

use isogloss_core::history::{Page, Position};
use isogloss_core::{Event, Hub, Moment, Unavailable};

use crate::codes::Code;
use crate::dialect::Shared;
use crate::publication::{log_of, publication};
use crate::wire::{Error, HistoryRequest, HistoryResult, StreamPosition};

/// The most publications of one channel that a client gets in one reply.
const MAX_FOR_CLIENTS: usize = 300;

/// Recovery passes over the events that are hidden from the client, up to this many in all.
const MAX_MISSED: usize = 10 * MAX_FOR_CLIENTS;

/// What one reply may still take, over all of its channels.
pub(crate) struct Allowance {
    of_a_channel: usize,
    bytes: usize,
}

impl Allowance {
    pub(crate) const OF_CLIENT: Self = Self {
        of_a_channel: MAX_FOR_CLIENTS,
        bytes: 8 << 20,
    };
    pub(crate) const OF_BACKEND: Self = Self {
        of_a_channel: usize::MAX,
        bytes: usize::MAX,
    };

    /// Takes all of a channel's events, or none.
    pub(crate) fn takes(&mut self, events: &[&Event]) -> bool {
        let size = |it: &&Event| {
            let json = [it.data(), it.meta()].into_iter().flatten();
            it.bytes().len() + json.map(|it| it.as_str().len()).sum::<usize>()
        };
        let left = self.bytes.checked_sub(events.iter().map(size).sum());
        let left = left.filter(|_| events.len() <= self.of_a_channel);
        left.map(|left| self.bytes = left).is_some()
    }
}

impl Shared {
    pub(crate) async fn history(
        &self,
        hub: &Hub,
        request: &HistoryRequest,
        mut allowance: Allowance,
        is_visible: impl Fn(&Event) -> bool,
    ) -> Result<HistoryResult, Error> {
        let name = log_of(&request.channel);
        let log = hub.log(&self.tenant, &name);
        let limit = usize::try_from(request.limit).unwrap_or(usize::MAX);
        let limit = limit.min(allowance.of_a_channel);
        let mut from = request.since.as_ref().map(|it| it.offset);
        let (mut step, mut publications) = (limit, Vec::new());
        loop {
            let page = match request.reverse {
                true => log.before(from.unwrap_or(u64::MAX), step).await?,
                false => log.after(from.unwrap_or(0), step).await?,
            };
            if (request.since.as_ref()).is_some_and(|since| !is_of_epoch(since, &page)) {
                return Err(Code::UnrecoverablePosition.into());
            }
            let visible = page.events().iter().filter(|it| is_visible(it));
            let mut is_full = false;
            for event in visible.take(limit - publications.len()) {
                is_full = !allowance.takes(&[event]);
                // A client that pages must get past an event of any size.
                if !is_full || publications.is_empty() {
                    publications.push(publication(event));
                }
                if is_full {
                    break;
                }
            }
            let last = page.events().last().and_then(|it| it.position_in(&name));
            (from, is_full) = (
                last.map(Position::offset),
                is_full || publications.len() == limit,
            );
            if is_full || from.is_none() || page.events().len() < step {
                return Ok(HistoryResult {
                    publications,
                    epoch: page.head().epoch().to_string(),
                    offset: page.head().offset(),
                });
            }
            step = MAX_MISSED;
        }
    }
}

/// What a client has missed since `from`, and whether that is all.
pub(crate) fn recover_stream(
    now: Moment<'_>,
    channel: &str,
    from: &StreamPosition,
) -> Result<(Page, bool), Unavailable> {
    let log = log_of(channel);
    let top = now.latest(&log, 0)?;
    let missed = top.head().offset().checked_sub(from.offset);
    let Some(missed) = missed.filter(|it| *it <= MAX_MISSED as u64 && is_of_epoch(from, &top))
    else {
        return Ok((top, false));
    };
    let page = now.after(&log, from.offset, MAX_MISSED)?;
    let is_whole = page.events().len() as u64 == missed;
    Ok(if is_whole { (page, true) } else { (top, false) })
}

/// The latest publication unless the client has it, and whether the client is then up to date.
pub(crate) fn recover_cache(
    now: Moment<'_>,
    channel: &str,
    from: &StreamPosition,
) -> Result<(Page, bool), Unavailable> {
    let log = log_of(channel);
    let top = now.latest(&log, 0)?;
    let head = top.head();
    if from.offset == head.offset() && from.epoch == head.epoch().to_string() {
        return Ok((top, head.offset() > 0));
    }
    let page = now.latest(&log, 1)?;
    let is_held = !page.events().is_empty();
    Ok((page, is_held))
}

fn is_of_epoch(position: &StreamPosition, page: &Page) -> bool {
    position.epoch.is_empty() || position.epoch.parse() == Ok(page.head().epoch())
}
