//! Workloads that watch a server's resident memory.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Figures, WINDOW, times};
use crate::load::wire::Wire;
use crate::load::{Load, Shape};
use crate::os;
use crate::report::{Metric, quantile};
use crate::servers::Running;

const LARGE_EVENT: usize = 64 * 1024;
/// Nearly all that the gateway takes from a Cozy client by default.
const LARGE_COMMAND: usize = 60 * 1024;

pub(super) fn idle(server: &Running) -> Result<Figures> {
    let shape = Shape {
        padding: LARGE_EVENT,
        rooms_per_request: 5,
        ..Shape::rooms(server.target.wire.topic(), 10_000, 1000)
    };
    let before = settled_memory(server)?;
    let each = || anyhow::Ok((settled_memory(server)? - before) / shape.subscribers as f64);
    let mut load = Load::join(&server.target, shape)?;
    let idle = each()?;
    if !matches!(server.target.wire, Wire::Cozy | Wire::Nats) {
        // Large events would be measured in history.
        return Ok(vec![(Metric::IdleBytes, idle)]);
    }
    load.round_trip(LARGE_COMMAND)?;
    load.flood(1, times(shape.requests_per_lap()))?;
    Ok(vec![
        (Metric::IdleBytes, idle),
        (Metric::IdleBytesAfterLarge, each()?),
    ])
}

pub(super) fn stalled(server: &Running) -> Result<Figures> {
    let topic = server.target.wire.topic();
    // Never turned again, so never read from.
    let _stalled = Load::join(
        &server.target,
        Shape {
            first_number: 1,
            ..Shape::topic(topic, 100, 1)
        },
    )?;
    let mut healthy = Load::join(
        &server.target,
        Shape {
            padding: 850,
            ..Shape::topic(topic, 1, 100)
        },
    )?;
    let before = settled_memory(server)?;
    // Each frame is a little over 1,000 bytes.
    healthy.flood(WINDOW, times(500))?;
    Ok(vec![(
        Metric::PeakGrowth,
        os::peak_resident_bytes(server.pid())? - before,
    )])
}

/// No user and no id comes twice, so whatever is kept for one that has left shows as growth.
pub(super) fn churn(server: &Running, duration: Duration) -> Result<Figures> {
    let shape = Shape::rooms(server.target.wire.topic(), 500, 100);
    let started = Instant::now();
    let (mut samples, mut connects) = (Vec::new(), 0);
    let mut _previous = None;
    while started.elapsed() < duration || samples.len() < 10 {
        let mut load = Load::join(
            &server.target,
            Shape {
                first_number: connects,
                ..shape
            },
        )?;
        // The previous crowd leaves while this one is published to.
        _previous = None;
        load.flood(WINDOW, times(5))?;
        _previous = Some(load);
        connects += shape.subscribers;
        samples.push(os::resident_bytes(server.pid())?);
    }
    let tenth = samples.len() / 10;
    let early = quantile(&samples[tenth..2 * tenth], 0.5);
    let late = quantile(&samples[samples.len() - tenth..], 0.5);
    Ok(vec![
        (
            Metric::ConnectsPerSecond,
            connects as f64 / started.elapsed().as_secs_f64(),
        ),
        (Metric::EarlyMemory, early),
        (Metric::LateMemory, late),
    ])
}

fn settled_memory(server: &Running) -> Result<f64> {
    sleep(Duration::from_millis(500));
    os::resident_bytes(server.pid())
}
