//! Workloads that ask as much of a server as it will give.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;

use super::{Figures, Stopwatch, WINDOW, lasting, warm_up};
use crate::load::{Load, Shape};
use crate::os;
use crate::report::Metric;
use crate::servers::Running;

pub(super) fn burst(server: &Running, subscribers: usize, duration: Duration) -> Result<Figures> {
    let shape = Shape::topic(server.target.wire.topic(), subscribers, 100);
    flood(server, &mut warmed(server, shape)?, duration)
}

pub(super) fn rooms(server: &Running, duration: Duration) -> Result<Figures> {
    let shape = Shape::rooms(server.target.wire.topic(), 10_000, 1000);
    flood(server, &mut warmed(server, shape)?, duration)
}

pub(super) fn documents(server: &Running, duration: Duration) -> Result<Figures> {
    let shape = Shape {
        padding: 1850,
        is_varied: true,
        ..Shape::topic(server.target.wire.topic(), 1000, 100)
    };
    flood(server, &mut warmed(server, shape)?, duration)
}

pub(super) fn single(server: &Running, publishers: usize, duration: Duration) -> Result<Figures> {
    let shape = Shape {
        rooms_per_request: 1,
        publishers,
        ..Shape::rooms(server.target.wire.topic(), 10_000, 10_000)
    };
    flood(server, &mut warmed(server, shape)?, duration)
}

/// A task that serialised fan-out would leave one thread with nearly all of the CPU time.
pub(super) fn cores(server: &Running, duration: Duration) -> Result<Figures> {
    let mut load = warmed(server, Shape::topic(server.target.wire.topic(), 1000, 100))?;
    let before: HashMap<_, _> = os::thread_times(server.pid())?.into_iter().collect();
    let mut figures = flood(server, &mut load, duration)?;
    let after = os::thread_times(server.pid())?;
    let used = after
        .iter()
        .map(|(thread, time)| time - before.get(thread).unwrap_or(&0.0));
    let busiest = used.clone().fold(0.0, f64::max);
    figures.push((Metric::BusiestThread, busiest / used.sum::<f64>()));
    Ok(figures)
}

/// The unrelated subscriptions are to other ids of the same topic and tenant, and every event has
/// a new id, so each is looked up among them.
pub(super) fn publish(server: &Running, ids_each: usize, duration: Duration) -> Result<Figures> {
    let topic = server.target.wire.topic();
    let ids_of = |subscriber| {
        (0..ids_each)
            .map(|id| format!("idle-{subscriber:04}-{id:04}"))
            .collect()
    };
    let bystanders = Shape {
        first_number: 1,
        ..Shape::topic(topic, 1000, 1)
    };
    let mut bystanders = Load::join_with(&server.target, bystanders, ids_of)?;
    let mut load = warmed(server, Shape::topic(topic, 1, 1000))?;
    let stopwatch = Stopwatch::start(server)?;
    load.flood(WINDOW, lasting(duration))?;
    let (_, cpu) = stopwatch.read()?;
    // Shows that they are still connected, and were sent nothing.
    bystanders.round_trip(0)?;
    Ok(vec![(Metric::CpuPerEvent, cpu / load.deliveries as f64)])
}

pub(super) fn connects(server: &Running, duration: Duration) -> Result<Figures> {
    let shape = Shape::rooms(server.target.wire.topic(), 1000, 100);
    Load::join(&server.target, shape)?;
    let (stopwatch, goes_on) = (Stopwatch::start(server)?, lasting(duration));
    let mut connects = 0;
    while goes_on() {
        connects += shape.subscribers;
        Load::join(
            &server.target,
            Shape {
                first_number: connects,
                ..shape
            },
        )?;
    }
    let (wall, cpu) = stopwatch.read()?;
    Ok(vec![
        (Metric::ConnectsPerCpuSecond, connects as f64 / cpu),
        (Metric::ConnectsPerSecond, connects as f64 / wall),
    ])
}

fn warmed(server: &Running, shape: Shape) -> Result<Load> {
    let mut load = Load::join(&server.target, shape)?;
    warm_up(&mut load)?;
    Ok(load)
}

fn flood(server: &Running, load: &mut Load, duration: Duration) -> Result<Figures> {
    let stopwatch = Stopwatch::start(server)?;
    load.flood(WINDOW * load.publishers(), lasting(duration))?;
    let (wall, cpu) = stopwatch.read()?;
    Ok(vec![
        (Metric::DeliveriesPerCpuSecond, load.deliveries as f64 / cpu),
        (Metric::BytesPerCpuSecond, load.bytes as f64 / cpu),
        (Metric::DeliveriesPerSecond, load.deliveries as f64 / wall),
        (Metric::CoresBusy, cpu / wall),
    ])
}
