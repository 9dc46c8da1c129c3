//! After the last fault of a round, all nodes are ready in time, and take writes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Breach, Verdict};
use crate::cluster::SIZE;
use crate::log::{Line, Time};
use crate::plan::Fault;

pub(crate) const LOG: &str = "faults";

const LIMIT: Time = 15.0;

#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Entry {
    /// The run was made without this workload.
    LeftOut(String),
    Inflicted(Fault),
    Healed(Fault),
    Ready {
        node: usize,
    },
    Unready {
        node: usize,
        cause: String,
    },
    /// `idle` names the workloads and nodes with no write acknowledged since all were ready.
    RoundEnded {
        idle: Vec<String>,
    },
    /// The last look at a node failed.
    Unreadable {
        node: usize,
        cause: String,
    },
    /// The machine kept this program waiting.
    Stalled {
        seconds: Time,
    },
    Finished,
}

pub(super) fn leaves_out(log: &[Line<Entry>], workload: &str) -> bool {
    (log.iter()).any(|line| matches!(&line.1, Entry::LeftOut(name) if name == workload))
}

/// When the last fault was healed, or the last node became ready if that was later.
pub(crate) fn calm_since(log: &[Line<Entry>]) -> Time {
    let is_recovery =
        |line: &&Line<Entry>| matches!(line.1, Entry::Healed(_) | Entry::Ready { .. });
    log.iter().rfind(is_recovery).map_or(0.0, |line| line.0)
}

pub(crate) fn check(log: &[Line<Entry>]) -> Verdict {
    let mut verdict = Verdict::default();
    let mut faults = BTreeMap::<_, usize>::new();
    let (mut rounds, mut slowest, mut longest_stall) = (0, 0.0_f64, 0.0_f64);
    // When the last fault ended, unless one has begun since.
    let mut healed = None;
    let mut ready_since = [None; SIZE];
    let mut causes = ["it never was"; SIZE];
    for Line(time, entry) in log {
        match entry {
            Entry::Inflicted(fault) => {
                *faults.entry(fault.kind).or_default() += 1;
                healed = None;
            }
            Entry::Healed(_) => healed = Some(*time),
            Entry::Ready { node } => ready_since[*node] = Some(*time),
            Entry::Unready { node, cause } => (ready_since[*node], causes[*node]) = (None, cause),
            Entry::RoundEnded { idle } => {
                rounds += 1;
                let healed = healed.unwrap_or(*time);
                for (node, (since, cause)) in ready_since.iter().zip(causes).enumerate() {
                    let took = since.unwrap_or(*time) - healed;
                    slowest = slowest.max(took);
                    if since.is_none() || took > LIMIT {
                        let when = format!("{took:.1} s after the fault that ended at {healed:.3}");
                        verdict.add(Breach::Unready, format!("node {node}, {when}: {cause}"));
                    }
                }
                if !idle.is_empty() && ready_since.iter().all(Option::is_some) {
                    let idle = idle.join(", ");
                    verdict.add(Breach::Stuck, format!("at {time:.3}: {idle}"));
                }
            }
            Entry::Unreadable { node, cause } => {
                verdict.add(Breach::Stuck, format!("node {node} at {time:.3}: {cause}"));
            }
            Entry::Stalled { seconds } => longest_stall = longest_stall.max(*seconds),
            Entry::LeftOut(_) | Entry::Finished => {}
        }
    }
    if rounds == 0 || !matches!(log.last(), Some(Line(_, Entry::Finished))) {
        verdict.add(Breach::Untested, "the run did not finish".into());
    }
    verdict.summary = format!(
        "{} in {rounds} rounds {faults:?}; the slowest recovery took {slowest:.1} s",
        faults.values().sum::<usize>()
    );
    if longest_stall > 0.0 {
        verdict.summary +=
            &format!("; the machine stalled this run for up to {longest_stall:.1} s");
    }
    verdict
}
