//! The workload whose clients keep losing their connections.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::Figures;
use crate::load::roaming::{Roaming, Tally};
use crate::report::{Metric, quantile};
use crate::servers::Running;

/// Of two nodes, the one that is not published to is killed halfway.
pub(super) fn resume(server: &mut Running, clients: usize, duration: Duration) -> Result<Figures> {
    let mut load = Roaming::join(&server.target, clients)?;
    load.publish_for(duration / 2)?;
    server.kill_all_but_the_last_node();
    load.publish_for(duration / 2)?;
    let lost = load.settle()?;
    let Tally {
        delivered,
        doubled,
        out_of_order,
        connects,
        latencies,
    } = load.tally;
    let faults = lost + doubled + out_of_order;
    ensure!(
        faults == 0,
        "{delivered} delivered, {lost} lost, {doubled} doubled, {out_of_order} out of order"
    );
    Ok(vec![
        (Metric::Deliveries, delivered as f64),
        (Metric::Reconnects, (connects - clients) as f64),
        (Metric::Misdeliveries, faults as f64),
        (Metric::MedianLatency, quantile(&latencies, 0.5)),
        (Metric::P99Latency, quantile(&latencies, 0.99)),
    ])
}
