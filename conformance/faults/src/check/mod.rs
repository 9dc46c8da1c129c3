//! Judges a run by its logs.

pub(crate) mod ledger;
pub(crate) mod presence;
pub(crate) mod recovery;
pub(crate) mod resume;
pub(crate) mod revocations;

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use anyhow::Result;

use crate::client::BROKEN;
use crate::log::{self, Time};
use crate::workloads;

/// How many breaches of one kind the report spells out, for each log.
const EXAMPLES: usize = 5;

/// How long an open connection may be left unaware of an acknowledged write. No round is as long.
const LONGEST_SILENCE: Time = 30.0;

/// A way to break a promise.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Breach {
    /// A node lacks an acknowledged write.
    Lost,
    /// Two nodes hold different values once all is quiet, or two clients were told different things.
    Diverged,
    /// A client was given what no one wrote.
    Invented,
    /// A stream went on past an event that it missed.
    Hole,
    /// A stream stayed open, and did not bring what it owed.
    Silence,
    Duplicate,
    Order,
    /// A stream ended with something else than "try again", though its node lived.
    WrongClose,
    /// A reader was told of a gap, though the history was large enough.
    Gap,
    /// A member who had gone stayed listed.
    Ghost,
    /// A member who was connected stayed unlisted.
    Missing,
    /// A revoked token was admitted.
    Admitted,
    /// A node was not ready in time.
    Unready,
    /// A node was ready, and did not do its work.
    Stuck,
    /// A log holds too little to show anything.
    Untested,
}

/// What one log shows.
#[derive(Debug, Default)]
pub(crate) struct Verdict {
    summary: String,
    breaches: BTreeMap<Breach, Vec<String>>,
}

/// What all logs show.
#[derive(Debug)]
pub(crate) struct Report(Vec<(&'static str, Verdict)>);

impl Verdict {
    /// Whether a connection that is still open owes something.
    pub(crate) fn awaits_delivery(&self) -> bool {
        self.breaches.contains_key(&Breach::Silence)
    }

    fn add(&mut self, breach: Breach, details: String) {
        self.breaches.entry(breach).or_default().push(details);
    }
}

impl Report {
    pub(crate) fn read(logs: &Path) -> Result<Self> {
        let faults = log::read(logs, recovery::LOG)?;
        let mut verdicts = vec![(recovery::LOG, recovery::check(&faults))];
        for workload in workloads::all() {
            let verdict = match recovery::leaves_out(&faults, workload.name()) {
                true => Verdict {
                    summary: "left out".into(),
                    ..Verdict::default()
                },
                false => workload.check(logs)?,
            };
            verdicts.push((workload.name(), verdict));
        }
        Ok(Self(verdicts))
    }

    pub(crate) fn has_passed(&self) -> bool {
        self.0.iter().all(|(_, it)| it.breaches.is_empty())
    }
}

/// Whether a socket was told to try again, or broke because its node was killed.
fn is_fair_close(code: Option<u16>, killed: bool, try_again: u16) -> bool {
    code == Some(try_again) || (killed && code == Some(BROKEN))
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, verdict) in &self.0 {
            writeln!(f, "{name}: {}", verdict.summary)?;
            for (breach, cases) in &verdict.breaches {
                for case in cases.iter().take(EXAMPLES) {
                    writeln!(f, "  {breach:?}: {case}")?;
                }
                if cases.len() > EXAMPLES {
                    writeln!(f, "  {breach:?}: and {} more", cases.len() - EXAMPLES)?;
                }
            }
        }
        f.write_str(if self.has_passed() {
            "passed\n"
        } else {
            "FAILED\n"
        })
    }
}
