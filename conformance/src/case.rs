//! What a case is, and how the tables of cases are written.

use std::{fmt, pin::Pin, time::Duration};

use crate::{check::Verdict, context::Context};

/// Where a case's rule comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Level {
    /// The protocol's published description, or a standard that it builds on.
    Described,
    /// Nothing published, but real clients break without it.
    Needed,
    /// What isogloss does where the protocol leaves room. It never fails someone else's server.
    Choice,
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Described => "described",
            Self::Needed => "needed by real clients",
            Self::Choice => "our choice",
        })
    }
}

/// One rule, and the check of it.
#[derive(Clone, Debug)]
pub struct Case {
    name: String,
    requirement: &'static Requirement,
    pub(crate) check: &'static Check,
}

impl Case {
    /// The stable name, such as `cozy.auth.expired_token`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The rule that the case checks.
    pub fn rule(&self) -> &str {
        self.check.rule
    }

    /// The requirement of the protocol that the rule is a part of.
    pub fn requirement(&self) -> &str {
        self.requirement.summary
    }

    /// Where the rule comes from.
    pub fn level(&self) -> Level {
        self.check.level
    }

    /// Whether the case has to wait long, and so runs only on request.
    pub fn is_slow(&self) -> bool {
        !self.check.wait.is_zero()
    }

    /// Whether the name fits a pattern, in which `*` stands for any text. A pattern without one
    /// may match any part of the name.
    pub fn matches(&self, pattern: &str) -> bool {
        if pattern.contains('*') {
            glob(pattern, &self.name)
        } else {
            self.name.contains(pattern)
        }
    }
}

/// A requirement of a protocol, and the checks that cover it.
#[derive(Debug)]
pub(crate) struct Requirement {
    pub(crate) name: &'static str,
    pub(crate) summary: &'static str,
    pub(crate) checks: &'static [Check],
}

impl Requirement {
    pub(crate) fn cases(&'static self) -> impl Iterator<Item = Case> {
        self.checks.iter().map(move |check| Case {
            name: format!("{}.{}", self.name, check.name),
            requirement: self,
            check,
        })
    }
}

pub(crate) type Running<'a> = Pin<Box<dyn Future<Output = Verdict> + Send + 'a>>;

#[derive(Debug)]
pub(crate) struct Check {
    pub(crate) name: &'static str,
    pub(crate) level: Level,
    pub(crate) rule: &'static str,
    pub(crate) run: for<'a> fn(&'a Context) -> Running<'a>,
    /// How long the rule itself makes the check wait.
    pub(crate) wait: Duration,
    /// Narrows a check of the shared group.
    pub(crate) needs: &'static [Ability],
    pub(crate) turn: Turn,
}

/// When in a run a check takes place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Turn {
    InOrder,
    /// After the others, since it may leave a server unfit for them.
    Late,
    /// It stops the server on purpose.
    Last,
}

/// What some of the shared checks need of a protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ability {
    /// The server reads text messages.
    TextCommands,
    /// A client asks for its events.
    Subscriptions,
    /// An event may have 70 kB.
    LargeEvents,
    /// Many events may be caused at once, and none replaces another.
    Floods,
}

/// A table of checks: `Level function: "rule";`. The function's name is the last part of the
/// case's name. `[waits 10]` marks a slow case, and `{needs Floods}` narrows a shared one.
/// `(runs Late)` gives it another [`Turn`].
macro_rules! checks {
    ($($level:ident $function:ident $([waits $seconds:literal])? $({needs $ability:ident})? $((runs $turn:ident))?: $rule:literal;)+) => {
        &[$($crate::case::Check {
            name: stringify!($function),
            level: $crate::Level::$level,
            rule: $rule,
            run: |cx| Box::pin($function(cx)),
            wait: std::time::Duration::from_secs(0 $(+ $seconds)?),
            needs: &[$($crate::case::Ability::$ability)?],
            turn: [$($crate::case::Turn::$turn,)? $crate::case::Turn::InOrder][0],
        }),+]
    };
}
pub(crate) use checks;

fn glob(pattern: &str, name: &str) -> bool {
    let mut parts = pattern.split('*');
    let (first, last) = (parts.next().unwrap_or(""), parts.next_back().unwrap_or(""));
    let middle = name
        .strip_prefix(first)
        .and_then(|rest| rest.strip_suffix(last));
    middle
        .and_then(|middle| parts.try_fold(middle, |rest, part| Some(rest.split_once(part)?.1)))
        .is_some()
}

#[cfg(test)]
mod tests {
    use super::glob;

    #[test]
    fn a_star_stands_for_any_text() {
        for pattern in ["*", "cozy.*", "*.token", "c*auth*n", "cozy.auth.token*"] {
            assert!(glob(pattern, "cozy.auth.token"), "{pattern}");
        }
        for pattern in ["auth*", "*auth", "c*token*auth*", "cozy.auth.*.token"] {
            assert!(!glob(pattern, "cozy.auth.token"), "{pattern}");
        }
    }
}
