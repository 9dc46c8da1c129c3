//! What publishing would do, with nothing published.

use crate::transport::Mount;
use crate::{Event, Hub, Message, PublishError, Skip, fanout};

impl Hub {
    /// Refuses what [`publish`](Self::publish) would refuse before it does anything.
    pub fn validate(&self, events: &[Event]) -> Result<(), PublishError> {
        for (index, event) in events.iter().enumerate() {
            event.validate(index)?;
        }
        self.broker().check(events)
    }

    /// What each mounted dialect, by name, would send a subscriber for `event`.
    pub fn preview(&self, event: &Event) -> Vec<(String, Result<Message, Skip>)> {
        self.ask_each(event, |mount| mount.dialect().preview(event))
    }

    /// How many of each mounted dialect's connections on this node would get `event` now.
    pub fn reach(&self, event: &Event) -> Vec<(String, Result<usize, Skip>)> {
        self.ask_each(event, |mount| fanout::reach(mount, event))
    }

    fn ask_each<T>(&self, event: &Event, ask: impl Fn(&Mount) -> T) -> Vec<(String, T)> {
        let mounts = self.mounts().into_iter();
        let mounts = mounts.filter(|mount| event.is_for(mount.name()));
        mounts
            .map(|mount| (mount.name().to_owned(), ask(&mount)))
            .collect()
    }
}
