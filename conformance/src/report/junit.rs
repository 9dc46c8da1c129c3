use std::fmt;

use crate::{Report, Status};

pub(super) struct Junit<'a>(pub(super) &'a Report);

impl fmt::Display for Junit<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(report) = self;
        let dialect = report.dialect;
        let (tests, failures, skipped) = (report.outcomes.len(), report.failed(), report.skipped());
        writeln!(f, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
        writeln!(f, "<testsuites>")?;
        writeln!(
            f,
            r#"<testsuite name="{dialect}" tests="{tests}" failures="{failures}" errors="0" skipped="{skipped}">"#
        )?;
        for outcome in &report.outcomes {
            let (name, time) = (outcome.case.name(), outcome.duration.as_secs_f64());
            write!(
                f,
                r#"<testcase classname="{dialect}" name="{name}" time="{time:.3}">"#
            )?;
            match &outcome.status {
                Status::Passed => {}
                Status::Skipped { reason } => {
                    write!(f, r#"<skipped message="{}"/>"#, escape(reason))?
                }
                Status::Failed { .. } => {
                    let (rule, details) =
                        (escape(outcome.case.rule()), escape(&outcome.to_string()));
                    write!(f, r#"<failure message="{rule}">{details}</failure>"#)?;
                }
            }
            writeln!(f, "</testcase>")?;
        }
        writeln!(f, "</testsuite>\n</testsuites>")
    }
}

fn escape(text: &str) -> String {
    let unwritable = |c: char| (c < ' ' && c != '\n') || matches!(c, '\u{fffe}' | '\u{ffff}');
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace(unwritable, "\u{fffd}")
}
