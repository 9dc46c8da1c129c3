//! Reading a channel's history, and recovering from it.

use isogloss_core::history::Page;
use isogloss_core::{Event, Hub, Moment, Unavailable};

use crate::codes::Code;
use crate::dialect::Shared;
use crate::publication::log_of;
use crate::wire::{Error, HistoryRequest, HistoryResult, Publication, StreamPosition};

/// The most publications that a client gets in one reply.
pub(crate) const MAX_FOR_CLIENTS: usize = 300;

impl Shared {
    /// `show` gives the publications of those events that the reader may see.
    pub(crate) async fn history(
        &self,
        hub: &Hub,
        request: &HistoryRequest,
        most: usize,
        show: impl FnOnce(&[Event]) -> Vec<Publication>,
    ) -> Result<HistoryResult, Error> {
        let log = hub.log(&self.tenant, &log_of(&request.channel));
        let limit = usize::try_from(request.limit).map_or(most, |limit| limit.min(most));
        let since = request.since.as_ref().map(|it| it.offset);
        let page = match request.reverse {
            true => log.before(since.unwrap_or(u64::MAX), limit).await?,
            false => log.after(since.unwrap_or(0), limit).await?,
        };
        if (request.since.as_ref()).is_some_and(|since| !is_of_epoch(since, &page)) {
            return Err(Code::UnrecoverablePosition.into());
        }
        Ok(HistoryResult {
            publications: show(page.events()),
            epoch: page.head().epoch().to_string(),
            offset: page.head().offset(),
        })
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
    let Some(missed) = missed.filter(|it| *it <= MAX_FOR_CLIENTS as u64 && is_of_epoch(from, &top))
    else {
        return Ok((top, false));
    };
    let page = now.after(&log, from.offset, MAX_FOR_CLIENTS)?;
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
