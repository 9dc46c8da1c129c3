//! The results of a run, and the forms that they are printed in.

mod junit;
mod markdown;

use std::{fmt, time::Duration};

pub use markdown::requirements_markdown;
use serde_json::{Value, json};

use crate::{Case, Dialect, check::with};

/// The results of a run. It displays as the failures and skips, followed by the counts.
#[derive(Clone, Debug)]
#[must_use]
pub struct Report {
    pub(crate) dialect: Dialect,
    pub(crate) outcomes: Vec<Outcome>,
    /// How many cases were left when the server was found dead.
    pub(crate) not_run: usize,
}

impl Report {
    /// Whether no case failed and at least one passed.
    pub fn is_success(&self) -> bool {
        self.failed() == 0 && self.passed() > 0
    }

    /// How many cases passed.
    pub fn passed(&self) -> usize {
        self.count(|status| matches!(status, Status::Passed))
    }

    /// How many cases failed.
    pub fn failed(&self) -> usize {
        self.count(|status| matches!(status, Status::Failed { .. }))
    }

    /// How many cases were skipped.
    pub fn skipped(&self) -> usize {
        self.count(|status| matches!(status, Status::Skipped { .. }))
    }

    /// Each case's outcome, in the order of the run.
    pub fn outcomes(&self) -> &[Outcome] {
        &self.outcomes
    }

    /// The counts, on one line.
    pub fn summary(&self) -> String {
        let (passed, failed, skipped) = (self.passed(), self.failed(), self.skipped());
        let left = match self.not_run {
            0 => String::new(),
            count => format!("; {count} not run, since the server does not answer"),
        };
        format!(
            "{}: {passed} passed, {failed} failed, {skipped} skipped{left}",
            self.dialect
        )
    }

    /// One JSON object, with the counts `passed`, `failed`, `skipped` and `not_run`, and the `cases`.
    pub fn to_json(&self) -> String {
        let report = json!({
            "dialect": self.dialect.name(),
            "passed": self.passed(),
            "failed": self.failed(),
            "skipped": self.skipped(),
            "not_run": self.not_run,
            "cases": self.outcomes.iter().map(Outcome::to_json).collect::<Value>(),
        });
        report.to_string()
    }

    /// JUnit XML, as CI systems read it.
    pub fn to_junit(&self) -> String {
        junit::Junit(self).to_string()
    }

    fn count(&self, counts: impl Fn(&Status) -> bool) -> usize {
        self.outcomes
            .iter()
            .filter(|outcome| counts(&outcome.status))
            .count()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for outcome in self
            .outcomes
            .iter()
            .filter(|it| !matches!(it.status, Status::Passed))
        {
            writeln!(f, "{outcome}")?;
        }
        f.write_str(&self.summary())
    }
}

/// How one case ended. A failure displays with its rule and transcript.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub(crate) case: Case,
    pub(crate) status: Status,
    pub(crate) duration: Duration,
}

impl Outcome {
    /// The case.
    pub fn case(&self) -> &Case {
        &self.case
    }

    /// How it ended.
    pub fn status(&self) -> &Status {
        &self.status
    }

    fn to_json(&self) -> Value {
        let case = json!({
            "name": self.case.name(),
            "level": self.case.level().to_string(),
            "rule": self.case.rule(),
            "milliseconds": self.duration.as_millis() as u64,
        });
        let status = match &self.status {
            Status::Passed => json!({"status": "passed"}),
            Status::Skipped { reason } => json!({"status": "skipped", "reason": reason}),
            Status::Failed {
                expected,
                received,
                transcript,
            } => json!({
                "status": "failed",
                "expected": expected,
                "received": received,
                "transcript": transcript,
            }),
        };
        with(case, status)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.case.name();
        match &self.status {
            Status::Passed => write!(f, "pass  {name}"),
            Status::Skipped { reason } => write!(f, "skip  {name}: {reason}"),
            Status::Failed {
                expected,
                received,
                transcript,
            } => {
                writeln!(f, "FAIL  {name} ({})", self.case.level())?;
                writeln!(f, "      rule:     {}", self.case.rule())?;
                writeln!(f, "      expected: {expected}")?;
                write!(f, "      received: {received}")?;
                transcript
                    .iter()
                    .try_for_each(|line| write!(f, "\n      {line}"))
            }
        }
    }
}

/// Whether a case passed. No text in it holds a credential.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// The server keeps the rule.
    Passed,
    /// The server breaks the rule.
    #[non_exhaustive]
    Failed {
        /// What the rule asks for.
        expected: String,
        /// What came instead.
        received: String,
        /// What was sent (`>`) and received (`<`), with seconds and a number for each connection.
        transcript: Vec<String>,
    },
    /// The case could not run, or the server differs from what is only our choice.
    #[non_exhaustive]
    Skipped {
        /// Why.
        reason: String,
    },
}
