//! Members who join on two nodes, of which one then dies.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::Result;

use super::{Figures, Stopwatch};
use crate::load::{Load, Shape, Target};
use crate::report::Metric;
use crate::servers::Running;

/// Half of each channel's are on each node.
const MEMBERS_PER_CHANNEL: usize = 100;

pub(super) fn presence(server: &mut Running, channels: usize) -> Result<Figures> {
    let half = channels * MEMBERS_PER_CHANNEL / 2;
    let join = |target: &Target, first_number| {
        let shape = Shape {
            first_number,
            ..Shape::rooms("", half, channels)
        };
        Load::join_with(target, shape, |index| vec![(index % channels).to_string()])
    };
    let list = |first: usize, index: usize| {
        BTreeSet::from_iter((first + index % channels..2 * half).step_by(channels))
    };
    let other_node = Target {
        subscribe_at: server.target.publish_at,
        ..server.target.clone()
    };

    let stopwatch = Stopwatch::start(server)?;
    let (mut doomed, mut survivors) = (join(&server.target, 0)?, join(&other_node, half)?);
    doomed.await_lists(|index| list(0, index))?;
    survivors.await_lists(|index| list(0, index))?;
    let (_, cpu) = stopwatch.read()?;

    server.kill_all_but_the_last_node();
    let killed = Instant::now();
    survivors.await_lists(|index| list(half, index))?;
    Ok(vec![
        (Metric::CpuPerJoin, cpu / (2 * half) as f64),
        (Metric::UntilListsAreRight, killed.elapsed().as_secs_f64()),
    ])
}
