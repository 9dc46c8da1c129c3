//! A publish as slices of bounded memory: a body of tiny events takes thirty times its size.

use isogloss_core::{Event, Hub, Json, PublishError};
use tokio::runtime::Handle;

use super::Failure;
use super::events::{self, Format};

const SLICE_BYTES: usize = 32 << 20;

/// What an allocation takes beside its content.
const OVERHEAD: usize = 32;

/// Validates all of a body's events, then publishes them, and tells how many there were. It blocks.
pub(super) fn publish(hub: &Hub, format: Format, body: &[u8]) -> Result<usize, Failure> {
    let check = |first, slice: &[Event]| hub.validate(slice).map_err(|error| refusal(first, error));
    let publish = |first, slice| {
        let published = Handle::current().block_on(hub.publish(slice));
        published.map_err(|error| refusal(first, error))
    };
    let (mut first, mut last) = slices(format, body, |first, slice| check(first, &slice))?;
    if first > 0 {
        check(first, &std::mem::take(&mut last))?;
        (first, last) = slices(format, body, publish)?;
    }
    let count = first + last.len();
    publish(first, last).map(|()| count)
}

/// `first` is the place in the body of the first of the events that were refused.
pub(super) fn refusal(first: usize, error: PublishError) -> Failure {
    match error {
        PublishError::Invalid {
            index,
            field,
            problem,
        } => Failure::in_item(first + index, Some(field), problem),
        other => Failure::unavailable(other),
    }
}

/// Gives `take` each slice but the last, which it returns. Each comes with its first event's place.
fn slices(
    format: Format,
    body: &[u8],
    mut take: impl FnMut(usize, Vec<Event>) -> Result<(), Failure>,
) -> Result<(usize, Vec<Event>), Failure> {
    let (mut first, mut slice, mut bytes) = (0, Vec::new(), 0);
    events::parse(format, body, &mut |event| {
        if bytes > SLICE_BYTES {
            let length = slice.len();
            take(first, std::mem::take(&mut slice))?;
            (first, bytes) = (first + length, 0);
        }
        bytes += memory(&event);
        slice.push(event);
        Ok(())
    })?;
    Ok((first, slice))
}

fn memory(event: &Event) -> usize {
    let json = [event.data(), event.old(), event.meta()]
        .into_iter()
        .flatten()
        .map(Json::as_str);
    let users = event.audience().unwrap_or_default().iter();
    let users = users.map(|user| size_of::<String>() + user.len());
    let allocations = json
        .map(str::len)
        .chain(users)
        .map(|bytes| bytes + OVERHEAD);
    let names = event.tenant().len() + event.topic().len() + event.id().map_or(0, str::len);
    size_of::<Event>() + names + allocations.sum::<usize>()
}
