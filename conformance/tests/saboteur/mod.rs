//! Plants faults between the suite and a server, to show that a case can fail. The tests of the
//! gateway and of the torrent daemon both include it.
#![allow(dead_code, reason = "each of the two uses a part")]

mod relay;

use std::net::SocketAddr;
use std::time::Duration;

use isogloss_conformance::{Dialect, Report, Status, Suite, Target};

/// Where a rule looks for its trigger.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Place {
    /// The head of an HTTP request, or a piece of its body.
    Request,
    /// The head of a response. The trigger may be in the request's head instead.
    Response,
    /// A client's message.
    Sent,
    /// The middle of a fragmented message. It is dropped, whatever the rule says.
    Fragment,
    /// A server's message.
    Received,
}

pub(crate) enum Act {
    Swap(&'static str, &'static str),
    Edit(fn(&str) -> String),
    Drop,
    /// Answers a client's message in the server's place.
    Answer(&'static str),
    /// Lets later messages overtake this one.
    Postpone,
    HangUp,
    /// Hangs up on this connection, and on every later one.
    Die,
}

/// What is done at a place to whatever has this text in it.
pub(crate) struct Rule(pub(crate) Place, pub(crate) &'static str, pub(crate) Act);

/// A case, a fault, and words that the failure must have, so that no other failure passes for it.
pub(crate) struct Planted(
    pub(crate) &'static str,
    pub(crate) &'static [Rule],
    pub(crate) &'static str,
);

/// A sound server, and what the suite is told about it.
pub(crate) struct Bench {
    pub(crate) dialect: Dialect,
    pub(crate) server: SocketAddr,
    pub(crate) target: Target,
}

impl Bench {
    pub(crate) async fn passes(&self, case: &str, rules: &'static [Rule]) {
        let report = self.run(case, rules, 60).await;
        assert!(report.is_success() && report.skipped() == 0, "{report}");
    }

    pub(crate) async fn fails(&self, Planted(case, rules, words): &Planted) {
        // Some faults show only as silence, which takes the whole time-out.
        let report = self.run(case, rules, 10).await;
        let is_caught = matches!(
            report.outcomes()[0].status(),
            Status::Failed { expected, received, .. } if format!("{expected} {received}").contains(words)
        );
        assert!(is_caught, "no failure with `{words}`:\n{report}");
    }

    /// The case passes through the proxy without the fault, and fails with it.
    pub(crate) async fn catches(&self, planted: &Planted) {
        self.passes(planted.0, &[]).await;
        self.fails(planted).await;
    }

    pub(crate) async fn run(&self, case: &str, rules: &'static [Rule], seconds: u64) -> Report {
        let url = format!("ws://{}", relay::start(self.server, rules).await);
        let suite = Suite::new(self.dialect, &url)
            .unwrap()
            .target(self.target.clone());
        let suite = suite.only(format!("*{case}")).slow(true);
        suite.timeout(Duration::from_secs(seconds)).run().await
    }
}
