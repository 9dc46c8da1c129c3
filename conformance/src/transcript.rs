//! What a case sent and received, kept for when it fails.

use std::{collections::VecDeque, fmt::Display, sync::Arc, time::Instant};

use parking_lot::Mutex;

/// The first and the last this many lines are kept.
const KEPT_AT_EACH_END: usize = 40;
const SHOWN_BYTES: usize = 1200;
/// More is stored than shown, so that a secret is still whole when it is looked for.
const STORED_BYTES: usize = 16 * 1024;

/// What stands before a credential that a server hands out.
const ISSUED: [&str; 5] = [
    "\"download_token\":\"",
    "\"download_token\": \"",
    "\"api_key\":\"",
    "\"api_key\": \"",
    "mosaic_session=",
];

#[derive(Clone)]
pub(crate) struct Transcript(Arc<Mutex<Lines>>);

struct Lines {
    start: Instant,
    lines: VecDeque<String>,
    left_out: usize,
    secrets: Vec<String>,
    connections: usize,
}

impl Transcript {
    pub(crate) fn new(secrets: Vec<String>) -> Self {
        let (start, lines) = (Instant::now(), VecDeque::new());
        Self(Arc::new(Mutex::new(Lines {
            start,
            lines,
            left_out: 0,
            secrets,
            connections: 0,
        })))
    }

    /// A label for the lines of one more connection.
    pub(crate) fn next_label(&self) -> String {
        let mut inner = self.0.lock();
        inner.connections += 1;
        format!("#{}", inner.connections)
    }

    pub(crate) fn note(&self, line: impl Display) {
        let mut inner = self.0.lock();
        let line = format!("{:7.3} {line}", inner.start.elapsed().as_secs_f64());
        let issued = ISSUED
            .iter()
            .filter_map(|start| line.split_once(start)?.1.split(['"', ';', ' ']).next());
        inner.secrets.extend(issued.map(str::to_owned));
        inner.lines.push_back(shortened(&line, STORED_BYTES));
        if inner.lines.len() > 2 * KEPT_AT_EACH_END {
            inner.lines.remove(KEPT_AT_EACH_END);
            inner.left_out += 1;
        }
    }

    /// Keeps `secret` out of the report, wherever it has appeared or will.
    pub(crate) fn conceal(&self, secret: &str) {
        self.0.lock().secrets.push(secret.to_owned());
    }

    /// `text` without secrets or control characters, and cut to a readable length.
    pub(crate) fn presentable(&self, text: &str) -> String {
        let mut secrets = self.0.lock().secrets.clone();
        secrets.retain(|secret| !secret.is_empty());
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        let text = secrets
            .iter()
            .fold(text.to_owned(), |text, it| text.replace(it, "<secret>"));
        shortened(text.trim_end(), SHOWN_BYTES).replace(char::is_control, "\u{fffd}")
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        let (stored, left_out) = {
            let inner = self.0.lock();
            (inner.lines.clone(), inner.left_out)
        };
        let mut lines: Vec<_> = stored.iter().map(|line| self.presentable(line)).collect();
        if left_out > 0 {
            lines.insert(
                KEPT_AT_EACH_END,
                format!("        ({left_out} lines left out)"),
            );
        }
        lines
    }
}

fn shortened(text: &str, limit: usize) -> String {
    if text.len() <= limit {
        return text.to_owned();
    }
    format!("{}…", &text[..text.floor_char_boundary(limit)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_learnt_late_is_hidden_even_where_the_line_is_cut() {
        let transcript = Transcript::new(Vec::new());
        transcript.note(format!(
            "{}hunter2hunter2hunter2",
            "é".repeat(SHOWN_BYTES / 2 - 8)
        ));
        transcript.conceal("hunter2hunter2hunter2");
        assert!(!transcript.lines()[0].contains("hunter"));
    }

    #[test]
    fn a_long_exchange_keeps_both_ends() {
        let transcript = Transcript::new(Vec::new());
        (0..1000).for_each(|n| transcript.note(format!("line {n}")));
        let lines = transcript.lines();
        assert!(lines[0].ends_with("line 0") && lines[80].ends_with("line 999"));
        assert!(lines[40].contains("920 lines left out"));
    }
}
