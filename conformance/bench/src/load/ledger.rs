//! Which requests have not yet reached all of their subscribers.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::Shape;

pub(super) struct Ledger {
    shape: Shape,
    /// How many requests have been delivered in full. `open` starts after them.
    settled: usize,
    open: VecDeque<Request>,
    /// If present, gains an entry whenever a subscriber has all that a request held for it.
    pub(super) latencies: Option<Vec<Duration>>,
}

struct Request {
    due: Instant,
    subscribers_waiting: usize,
}

impl Ledger {
    pub(super) fn new(shape: Shape) -> Self {
        Self {
            shape,
            settled: 0,
            open: VecDeque::new(),
            latencies: None,
        }
    }

    /// Enters the next request, and gives its number.
    pub(super) fn enter(&mut self, due: Instant) -> usize {
        let subscribers_waiting = self.shape.subscribers_per_request();
        self.open.push_back(Request {
            due,
            subscribers_waiting,
        });
        self.settled + self.open.len() - 1
    }

    pub(super) fn undelivered(&self) -> usize {
        self.open.len()
    }

    /// How many subscribers lack some of the oldest undelivered request.
    pub(super) fn subscribers_waiting(&self) -> usize {
        self.open
            .front()
            .map_or(0, |request| request.subscribers_waiting)
    }

    /// Notes that a subscriber has received these of its events.
    pub(super) fn credit(&mut self, subscriber: usize, events: Range<usize>) -> Result<()> {
        if events.is_empty() {
            return Ok(());
        }
        let per_lap = self.shape.events_per_room;
        let newest = self
            .shape
            .request_of(subscriber, (events.end - 1) / per_lap);
        ensure!(
            newest < self.settled + self.open.len(),
            "a subscriber got more than was published"
        );
        for lap in events.start / per_lap..events.end / per_lap {
            let place = self
                .shape
                .request_of(subscriber, lap)
                .checked_sub(self.settled);
            let request = &mut self.open[place.context("a request was delivered twice")?];
            request.subscribers_waiting -= 1;
            if let Some(latencies) = &mut self.latencies {
                latencies.push(request.due.elapsed());
            }
        }
        while self
            .open
            .pop_front_if(|request| request.subscribers_waiting == 0)
            .is_some()
        {
            self.settled += 1;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_stays_open_until_every_subscriber_has_all_of_it() {
        let mut ledger = Ledger::new(Shape::topic("news", 2, 10));
        ledger.enter(Instant::now());
        ledger.enter(Instant::now());
        ledger.credit(0, 0..20).unwrap();
        ledger.credit(1, 0..19).unwrap();
        assert_eq!((ledger.undelivered(), ledger.subscribers_waiting()), (1, 1));
        assert!(ledger.credit(0, 20..21).is_err());
        ledger.credit(1, 19..20).unwrap();
        assert_eq!(ledger.undelivered(), 0);
    }
}
