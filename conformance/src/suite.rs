//! Runs cases against a server.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    Case, Dialect, Error, Level, Outcome, Report, Status, Target,
    case::Turn,
    cases,
    check::{Stop, Verdict, failure, skip},
    context::{Context, Run},
    net::{Endpoint, Network},
    pulse::Pulse,
    transcript::Transcript,
};

/// A whole case may take this many time-outs, so that an endless stream cannot hold the run.
const TIMEOUTS_PER_CASE: u32 = 12;
const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

/// A run of one dialect's cases against one server.
#[derive(Debug)]
#[must_use]
pub struct Suite {
    dialect: Dialect,
    server: Endpoint,
    control: Option<Endpoint>,
    target: Target,
    patterns: Vec<String>,
    slow: bool,
    timeout: Duration,
}

impl Suite {
    /// A suite for the server at `url`, which is `ws://HOST:PORT`, or `http`, `wss` or `https`. A
    /// path in the URL replaces the dialect's usual one.
    pub fn new(dialect: Dialect, url: &str) -> Result<Self, Error> {
        Ok(Self {
            dialect,
            server: url.parse()?,
            control: None,
            target: Target::default(),
            patterns: Vec::new(),
            slow: false,
            timeout: Duration::from_secs(10),
        })
    }

    /// Says what is known about the server. Without it, only cases that need no credentials run.
    pub fn target(mut self, target: Target) -> Self {
        self.target = target;
        self
    }

    /// Causes events on the server at `url`, while clients still connect to the one under test.
    ///
    /// This is where a gateway's control API is called, where the record dialect's delivery cases
    /// submit, and what a hook's URL is relative to if it is only a path.
    pub fn control_url(mut self, url: &str) -> Result<Self, Error> {
        self.control = Some(url.parse()?);
        Ok(self)
    }

    /// Runs only the cases that [match](Case::matches) this pattern, or one given before.
    pub fn only(mut self, pattern: impl Into<String>) -> Self {
        self.patterns.push(pattern.into());
        self
    }

    /// Whether to run the cases that must wait long. By default they are skipped.
    pub fn slow(mut self, slow: bool) -> Self {
        self.slow = slow;
        self
    }

    /// How long to wait for each answer: 10 s by default, and a day at most.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout.min(LONGEST_TIMEOUT);
        self
    }

    /// Runs the cases, one after another. If the server dies, the case that it died in fails, and
    /// the run ends there.
    pub async fn run(&self) -> Report {
        self.run_with_progress(|_| {}).await
    }

    /// Runs the cases, and shows each outcome to `progress` as soon as it is known.
    pub async fn run_with_progress(&self, mut progress: impl FnMut(&Outcome)) -> Report {
        let control = self.control.as_ref().unwrap_or(&self.server);
        let separate = self
            .target
            .settings
            .control
            .as_ref()
            .filter(|_| self.control.is_none());
        let separate = separate.and_then(|address| address.endpoint(&self.server));
        let hooks = separate.as_ref().unwrap_or(control);
        let run = Arc::new(Run {
            dialect: self.dialect,
            server: self.server.clone(),
            control: control.clone(),
            settings: self.target.settings.clone(),
            events: self
                .target
                .events
                .as_ref()
                .map(|hook| hook.relative_to(hooks)),
            revoke: self
                .target
                .revoke
                .as_ref()
                .map(|hook| hook.relative_to(hooks)),
            logins: Default::default(),
            spent_users: Default::default(),
        });
        let mut due = cases(self.dialect).filter(|case| self.selects(case));
        let (mut outcomes, mut pulse) = (Vec::new(), None);
        for case in due.by_ref() {
            let (outcome, is_alive) = self.run_case(case, &run, &mut pulse).await;
            progress(&outcome);
            outcomes.push(outcome);
            if !is_alive {
                break;
            }
        }
        Report {
            dialect: self.dialect,
            outcomes,
            not_run: due.count(),
        }
    }

    fn selects(&self, case: &Case) -> bool {
        self.patterns.is_empty() || self.patterns.iter().any(|pattern| case.matches(pattern))
    }

    /// Also tells whether the server is there afterwards.
    async fn run_case(
        &self,
        case: Case,
        run: &Arc<Run>,
        pulse: &mut Option<Pulse>,
    ) -> (Outcome, bool) {
        let start = Instant::now();
        let transcript = Transcript::new(run.settings.secrets());
        let net = Network {
            trust: self.target.trust.clone(),
            timeout: self.timeout,
            transcript: transcript.clone(),
        };
        let cx = Context::new(run.clone(), net);
        let verdict = self.verdict_if_alive(&case, &cx, pulse).await;
        let is_alive = verdict.is_ok();
        let status = match verdict.flatten() {
            Ok(()) => Status::Passed,
            Err(Stop::Skipped(reason)) => Status::Skipped { reason },
            Err(Stop::Failed { expected, received }) => {
                let expected = transcript.presentable(&expected);
                let received = transcript.presentable(&received);
                if is_alive && case.level() == Level::Choice && !run.settings.enforce_choices {
                    let reason =
                        format!("chosen otherwise: expected {expected}, received {received}");
                    Status::Skipped { reason }
                } else {
                    Status::Failed {
                        expected,
                        received,
                        transcript: transcript.lines(),
                    }
                }
            }
        };
        let outcome = Outcome {
            case,
            status,
            duration: start.elapsed(),
        };
        (outcome, is_alive)
    }

    /// The outer failure is the server's absence.
    async fn verdict_if_alive(
        &self,
        case: &Case,
        cx: &Context,
        known: &mut Option<Pulse>,
    ) -> Verdict<Verdict> {
        let absent = |expected: &'static str| {
            move |stop| match stop {
                Stop::Failed {
                    expected: sign,
                    received,
                } => failure(format!("{expected}: {sign}"), received),
                other => other,
            }
        };
        let pulse = match *known {
            Some(pulse) => pulse,
            None => *known.insert(Pulse::find(cx).await.map_err(absent("a server to test"))?),
        };
        let verdict = self.verdict(case, cx).await;
        if case.check.turn == Turn::Last {
            return Ok(verdict);
        }
        let survived = pulse.check(cx).await;
        survived.map_err(absent("a server that outlives this case"))?;
        Ok(verdict)
    }

    async fn verdict(&self, case: &Case, cx: &Context) -> Verdict {
        if case.is_slow() && !self.slow {
            let seconds = case.check.wait.as_secs();
            return Err(skip(format!(
                "slow: it may wait {seconds} s (run it with --slow)"
            )));
        }
        let limit = self.timeout * TIMEOUTS_PER_CASE + case.check.wait;
        let verdict = tokio::time::timeout(limit, (case.check.run)(cx)).await;
        let verdict =
            verdict.unwrap_or_else(|_| Err(failure(format!("an end within {limit:?}"), "none")));
        verdict.and(cx.clean_up().await)
    }
}
