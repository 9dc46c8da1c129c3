//! The faults that a seed stands for.

use std::time::Duration;

use clap::ValueEnum;
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::cluster::SIZE;

#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum FaultKind {
    /// SIGKILL, and a start on the same data
    KillGateway,
    /// SIGKILL, and a start on an empty data directory
    ReplaceGateway,
    /// SIGSTOP, and SIGCONT
    FreezeGateway,
    /// Cut a gateway off from all brokers
    IsolateGateway,
    /// SIGKILL, and a start on the same data
    KillBroker,
    /// SIGSTOP, and SIGCONT
    FreezeBroker,
    /// SIGUSR2, and a start on the same data
    LameDuck,
    /// Cut a broker off from the other two
    IsolateBroker,
    /// Cut a broker off from the next one, while both still reach the third
    CutRoute,
}

/// How a cut looks from its ends.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Cut {
    /// Nothing passes, and all arrives late, as when packets are dropped.
    Stall,
    /// Nothing passes, and in the end the connections break with what they held.
    Swallow,
    /// The connections break at once, and so does each new one.
    Reset,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub(crate) struct Fault {
    pub(crate) kind: FaultKind,
    /// The number of the gateway or the broker.
    pub(crate) target: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) cut: Option<Cut>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step {
    Inflict(Fault),
    Heal(Fault),
}

/// An endless series of rounds.
#[derive(Debug)]
pub(crate) struct Plan {
    random: Rng,
    kinds: Vec<FaultKind>,
}

impl Plan {
    pub(crate) fn new(seed: u64, kinds: Vec<FaultKind>) -> Self {
        let random = Rng::with_seed(seed);
        Self { random, kinds }
    }

    /// Up to three faults that may overlap, as steps in the order of their times within the round.
    pub(crate) fn round(&mut self) -> Vec<(Duration, Step)> {
        let mut faults = Vec::<Fault>::new();
        for _ in 0..self.random.u32(1..=3) {
            let fault = self.fault();
            if faults.iter().all(|it| it.victim() != fault.victim()) {
                faults.push(fault);
            }
        }
        let mut steps = Vec::new();
        for fault in faults {
            let start = self.random.u64(0..3_000);
            // Some pass before any time-out notices them, and some outlast all of those.
            let longest = [1_000, 5_000, 12_000][self.random.usize(..3)];
            let end = start + self.random.u64(longest / 3..longest);
            steps.push((Duration::from_millis(start), Step::Inflict(fault)));
            steps.push((Duration::from_millis(end), Step::Heal(fault)));
        }
        steps.sort_by_key(|(time, _)| *time);
        steps
    }

    fn fault(&mut self) -> Fault {
        use FaultKind::*;
        let kind = self.kinds[self.random.usize(..self.kinds.len())];
        let cut = [Cut::Stall, Cut::Swallow, Cut::Reset][self.random.usize(..3)];
        Fault {
            kind,
            target: self.random.usize(..SIZE),
            cut: matches!(kind, IsolateGateway | IsolateBroker | CutRoute).then_some(cut),
        }
    }
}

impl Fault {
    /// Whether it befalls a gateway or a broker, and which.
    fn victim(self) -> (bool, usize) {
        use FaultKind::*;
        let is_gateway = matches!(
            self.kind,
            KillGateway | ReplaceGateway | FreezeGateway | IsolateGateway
        );
        (is_gateway, self.target)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rounds(seed: u64) -> Vec<Vec<(Duration, Step)>> {
        let mut plan = Plan::new(seed, FaultKind::value_variants().into());
        (0..200).map(|_| plan.round()).collect()
    }

    #[test]
    fn a_seed_decides_the_plan() {
        assert_eq!(rounds(1), rounds(1));
        assert_ne!(rounds(1), rounds(2));
    }

    #[test]
    fn a_round_heals_all_that_it_inflicts_and_hurts_no_process_twice() {
        for round in rounds(1) {
            let mut hurt = Vec::new();
            for (_, step) in round {
                match step {
                    Step::Inflict(fault) => {
                        assert!(!hurt.contains(&fault.victim()));
                        hurt.push(fault.victim());
                    }
                    Step::Heal(fault) => hurt.retain(|it| *it != fault.victim()),
                }
            }
            assert_eq!(hurt, []);
        }
    }
}
