//! The kit's parser of publish bodies. It is private, so its source is included.

#[path = "../../servers/kit/src/control/events.rs"]
mod events;
#[path = "../../servers/kit/src/control/msgpack.rs"]
mod msgpack;

use std::fmt::Display;

use isogloss_core::Event;

/// The events of a body, or the message that refuses it.
pub fn parse(content_type: &str, body: &[u8]) -> Result<Vec<Event>, String> {
    let (format, mut all) = (events::Format::of(Some(content_type)), Vec::new());
    let read = events::parse(format, body, &mut |event| {
        all.push(event);
        Ok(())
    });
    read.map(|()| all).map_err(|failure| failure.0)
}

/// Stands in for the gateway's HTTP error.
struct Failure(String);

impl Failure {
    fn bad_request(problem: impl Display) -> Self {
        Self(problem.to_string())
    }

    fn in_item(index: usize, field: Option<&str>, problem: impl Display) -> Self {
        Self(format!("item {index}, field {field:?}: {problem}"))
    }
}
