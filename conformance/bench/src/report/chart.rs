//! Bar charts of the figures that compare servers, as text and as SVG.

use std::fmt;

use super::{Metric, Results};
use crate::servers::Server;
use crate::workloads::Workload;

const PANELS: [(Workload, Metric, &str); 6] = [
    (Workload::Burst, Metric::DeliveriesPerCpuSecond, "more"),
    (Workload::BurstTls, Metric::DeliveriesPerCpuSecond, "more"),
    (Workload::Rooms, Metric::DeliveriesPerCpuSecond, "more"),
    (Workload::Idle, Metric::IdleBytes, "less"),
    (Workload::Steady, Metric::DeliveriesPerCpuSecond, "more"),
    (Workload::Steady, Metric::P99Latency, "less"),
];

pub(super) struct Chart(Vec<Panel>);

struct Panel {
    title: String,
    bars: Vec<Bar>,
}

struct Bar {
    server: Server,
    /// As a fraction of the panel's longest.
    length: f64,
    label: String,
}

impl Chart {
    pub(super) fn new(results: &Results) -> Self {
        let panel = |(workload, metric, better): (Workload, Metric, &str)| {
            let median = |&server| Some((server, results.median(workload, metric, server)?));
            let values: Vec<_> = workload.servers().iter().filter_map(median).collect();
            let longest = values.iter().map(|&(_, value)| value).reduce(f64::max)?;
            let bar = |(server, value): (Server, f64)| Bar {
                server,
                length: (value / longest).max(0.0),
                label: metric.show(value),
            };
            Some(Panel {
                title: format!("{workload}: {} ({better} is better)", metric.label()),
                bars: values.into_iter().map(bar).collect(),
            })
        };
        Self(PANELS.into_iter().filter_map(panel).collect())
    }

    pub(super) fn svg(&self) -> String {
        const WIDTH: usize = 440;
        const HEIGHT: usize = 160;
        let (width, height) = (2 * WIDTH, self.0.len().div_ceil(2) * HEIGHT + 10);
        let mut lines = vec![
            format!(
                r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" fill="#1f2933">"##
            ),
            "<title>isogloss beside other WebSocket servers</title>".into(),
            format!(r##"<rect width="{width}" height="{height}" rx="8" fill="#fff"/>"##),
        ];
        for (place, panel) in self.0.iter().enumerate() {
            let (left, top) = (place % 2 * WIDTH + 16, place / 2 * HEIGHT + 28);
            lines.push(format!(r#"<g transform="translate({left} {top})">"#));
            lines.push(format!(
                r#"<text font-weight="bold">{}</text>"#,
                panel.title
            ));
            for (
                row,
                Bar {
                    server,
                    length,
                    label,
                },
            ) in panel.bars.iter().enumerate()
            {
                let (y, length) = (12 + row * 22, (length * 260.0).max(1.0));
                let (baseline, end) = (y + 12, length + 74.0);
                let colour = if *server == Server::Gateway {
                    "#2563eb"
                } else {
                    "#a8b1bd"
                };
                lines.extend([
                    format!(r#"<text x="60" y="{baseline}" text-anchor="end">{server}</text>"#),
                    format!(r#"<rect x="68" y="{y}" width="{length:.1}" height="16" rx="2" fill="{colour}"/>"#),
                    format!(r#"<text x="{end:.1}" y="{baseline}">{label}</text>"#),
                ]);
            }
            lines.push("</g>".into());
        }
        lines.join("\n") + "\n</svg>\n"
    }
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for panel in &self.0 {
            writeln!(f, "{}", panel.title)?;
            for Bar {
                server,
                length,
                label,
            } in &panel.bars
            {
                let bar = "█".repeat((length * 50.0).ceil() as usize);
                writeln!(f, "  {server:>9} {bar} {label}")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
