//! What the gateway is meant to reach. Speeds are ratios within one run, as only those carry over
//! to another machine.

use super::{Metric, Results};
use crate::servers::Server;
use crate::workloads::Workload;

#[derive(Clone, Copy)]
enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

/// What the gateway's figure is divided by.
#[derive(Clone, Copy)]
enum Against {
    Nothing,
    Peer(Server),
    Own(Workload, Metric),
}

const TARGETS: &[(Workload, Metric, Against, Bound)] = {
    use Against::{Nothing, Own, Peer};
    use Bound::{AtLeast, AtMost};
    use Metric::*;
    use Workload::*;
    const BUN: Against = Peer(Server::Bun);
    const COZY_BYTES: Against = Own(Burst, BytesPerCpuSecond);
    const COZY_DELIVERIES: Against = Own(Burst, DeliveriesPerCpuSecond);
    &[
        (Burst, DeliveriesPerCpuSecond, BUN, AtLeast(5.0)),
        (BurstDeflate, DeliveriesPerCpuSecond, BUN, AtLeast(5.0)),
        (Rooms, DeliveriesPerCpuSecond, BUN, AtLeast(3.0)),
        (
            Rooms,
            DeliveriesPerCpuSecond,
            Peer(Server::Axum),
            AtLeast(1.0),
        ),
        (Single, DeliveriesPerCpuSecond, BUN, AtLeast(1.25)),
        (Single64, DeliveriesPerCpuSecond, BUN, AtLeast(1.25)),
        (Connects, ConnectsPerCpuSecond, BUN, AtLeast(1.0)),
        (Steady, DeliveriesPerCpuSecond, BUN, AtLeast(1.0)),
        (Steady, P99Latency, BUN, AtMost(1.0)),
        (SteadyDelayed, DeliveriesPerCpuSecond, BUN, AtLeast(3.0)),
        (Idle, IdleBytes, Nothing, AtMost(800.0)),
        (Idle, IdleBytesAfterLarge, Nothing, AtMost(1536.0)),
        (IdleDeflate, IdleBytes, Own(Idle, IdleBytes), AtMost(1.05)),
        (BurstFreesdn, BytesPerCpuSecond, COZY_BYTES, AtLeast(0.8)),
        (BurstMosaic, BytesPerCpuSecond, COZY_BYTES, AtLeast(0.8)),
        (BurstRecord, BytesPerCpuSecond, COZY_BYTES, AtLeast(0.8)),
        (BurstTls, DeliveriesPerCpuSecond, BUN, AtLeast(1.5)),
        (
            BurstNats,
            DeliveriesPerCpuSecond,
            COZY_DELIVERIES,
            AtLeast(0.8),
        ),
        (
            BurstHistoryNats,
            DeliveriesPerCpuSecond,
            Own(BurstHistory, DeliveriesPerCpuSecond),
            AtLeast(0.5),
        ),
        (BurstStreams, BytesPerCpuSecond, COZY_BYTES, AtLeast(0.8)),
        (
            BurstStreams,
            DeliveriesPerCpuSecond,
            Peer(Server::Nchan),
            AtLeast(3.0),
        ),
        (IdleStreams, IdleBytes, Nothing, AtMost(1536.0)),
        (Resume, Misdeliveries, Nothing, AtMost(0.0)),
        (ResumeNats, Misdeliveries, Nothing, AtMost(0.0)),
        (
            BurstRedis,
            DeliveriesPerCpuSecond,
            COZY_DELIVERIES,
            AtLeast(0.8),
        ),
        (
            Replay1m,
            CpuPerEvent,
            Own(Replay1k, CpuPerEvent),
            AtMost(2.0),
        ),
        (BurstPusher, BytesPerCpuSecond, COZY_BYTES, AtLeast(0.8)),
        (
            RoomsPusher,
            BytesPerCpuSecond,
            Own(Rooms, BytesPerCpuSecond),
            AtLeast(0.8),
        ),
        (
            BurstPusher,
            DeliveriesPerCpuSecond,
            Peer(Server::Sockudo),
            AtLeast(3.0),
        ),
        (
            Presence10k,
            CpuPerJoin,
            Own(Presence1k, CpuPerJoin),
            AtMost(1.5),
        ),
        (Presence10k, UntilListsAreRight, Nothing, AtMost(15.0)),
        (IdlePresence, IdleBytes, Nothing, AtMost(2048.0)),
        (BurstCentrifugo, BytesPerCpuSecond, COZY_BYTES, AtLeast(0.7)),
        (BurstProtobuf, BytesPerCpuSecond, COZY_BYTES, AtLeast(0.7)),
        (IdleCentrifugo, IdleBytes, Nothing, AtMost(2048.0)),
        (ResumeCentrifugo, Misdeliveries, Nothing, AtMost(0.0)),
        (ResumeCentrifugoNats, Misdeliveries, Nothing, AtMost(0.0)),
        // A cost per delivery of at most 1.3 times.
        (
            Burst10k,
            DeliveriesPerCpuSecond,
            COZY_DELIVERIES,
            AtLeast(1.0 / 1.3),
        ),
        (
            Publish1m,
            CpuPerEvent,
            Own(Publish1k, CpuPerEvent),
            AtMost(1.3),
        ),
        (Stalled, PeakGrowth, Nothing, AtMost(40e6)),
        (Flood, PeakMemory, Nothing, AtMost(512e6)),
        (Churn, LateMemory, Own(Churn, EarlyMemory), AtMost(1.1)),
    ]
};

pub(super) const HEADINGS: [&str; 6] = [
    "Workload", "Figure", "Against", "Measured", "Target", "Verdict",
];

/// A row for each target whose figures were all measured.
pub(super) fn rows(results: &Results) -> Vec<Vec<String>> {
    let row = |&(workload, metric, against, bound): &(Workload, Metric, Against, Bound)| {
        let (divisor, name) = match against {
            Against::Nothing => (1.0, String::new()),
            Against::Peer(peer) => (results.median(workload, metric, peer)?, peer.to_string()),
            Against::Own(other, figure) => {
                let name = if other == workload {
                    figure.label().into()
                } else {
                    other.to_string()
                };
                (results.median(other, figure, Server::Gateway)?, name)
            }
        };
        let value = results.median(workload, metric, Server::Gateway)? / divisor;
        let show = |value: f64| match against {
            Against::Nothing => metric.show(value),
            _ => format!("{value:.2}×"),
        };
        let (target, is_met) = match bound {
            Bound::AtLeast(least) => (format!("≥ {}", show(least)), value >= least),
            Bound::AtMost(most) => (format!("≤ {}", show(most)), value <= most),
        };
        let verdict = if is_met { "met" } else { "MISSED" };
        Some(vec![
            workload.to_string(),
            metric.label().into(),
            name,
            show(value),
            target,
            verdict.into(),
        ])
    };
    TARGETS.iter().filter_map(row).collect()
}
