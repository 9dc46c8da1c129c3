//! Workloads that publish single events at a fixed rate, and time each to each subscriber.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Figures, Stopwatch, WINDOW, lasting, warm_up};
use crate::load::{Load, Shape};
use crate::report::{Metric, quantile};
use crate::servers::Running;

const INTERVAL: Duration = Duration::from_millis(20);

pub(super) fn steady(server: &Running, duration: Duration) -> Result<Figures> {
    let mut load = Load::join(
        &server.target,
        Shape::topic(server.target.wire.topic(), 1000, 1),
    )?;
    warm_up(&mut load)?;
    let stopwatch = Stopwatch::start(server)?;
    let mut pacer = Pacer::start(&mut load, duration);
    while let Some(wait) = pacer.publish_what_is_due(&mut load)? {
        load.turn(wait)?;
    }
    let (_, cpu) = stopwatch.read()?;
    let mut figures = vec![(Metric::DeliveriesPerCpuSecond, load.deliveries as f64 / cpu)];
    figures.extend(percentiles(&mut load));
    Ok(figures)
}

/// The two loads take turns, so the quiet one never queues behind the flood in this process.
pub(super) fn quiet(server: &Running, duration: Duration) -> Result<Figures> {
    let mut flood = Load::join(
        &server.target,
        Shape::topic(server.target.wire.topic(), 1000, 100),
    )?;
    let shape = Shape {
        first_number: 1000,
        ..Shape::topic("com.example.notes", 10, 1)
    };
    let mut quiet = Load::join(&server.target, shape)?;
    warm_up(&mut quiet)?;
    warm_up(&mut flood)?;
    let (mut pacer, floods) = (Pacer::start(&mut quiet, duration), lasting(duration));
    while pacer.publish_what_is_due(&mut quiet)?.is_some() {
        if floods() {
            flood.try_publish(WINDOW, Instant::now())?;
        }
        flood.turn(Duration::ZERO)?;
        quiet.turn(Duration::ZERO)?;
    }
    flood.drain()?;
    Ok(percentiles(&mut quiet))
}

/// Keeps a schedule. A request that must wait for the answer to the one before is timed from when
/// it fell due, so a server gains nothing by holding its publisher up.
struct Pacer {
    next: Instant,
    end: Instant,
    due: VecDeque<Instant>,
}

impl Pacer {
    fn start(load: &mut Load, duration: Duration) -> Self {
        load.record_latencies();
        let now = Instant::now();
        Self {
            next: now,
            end: now + duration,
            due: VecDeque::new(),
        }
    }

    /// Gives the time until it is next needed, or nothing once all is published and delivered.
    fn publish_what_is_due(&mut self, load: &mut Load) -> Result<Option<Duration>> {
        let now = Instant::now();
        while self.next <= now && self.next < self.end {
            self.due.push_back(now);
            self.next += INTERVAL;
        }
        if let Some(&due) = self.due.front()
            && load.try_publish(usize::MAX, due)?
        {
            self.due.pop_front();
        }
        Ok(match self.next < self.end {
            true => Some(self.next - now),
            false => (!self.due.is_empty() || !load.is_drained()).then_some(INTERVAL),
        })
    }
}

fn percentiles(load: &mut Load) -> Figures {
    let seconds: Vec<_> = load
        .take_latencies()
        .iter()
        .map(Duration::as_secs_f64)
        .collect();
    vec![
        (Metric::MedianLatency, quantile(&seconds, 0.5)),
        (Metric::P99Latency, quantile(&seconds, 0.99)),
    ]
}
