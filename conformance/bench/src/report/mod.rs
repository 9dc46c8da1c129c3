//! Collects the rounds' figures, and prints their medians as Markdown tables.

mod chart;
mod metric;
mod targets;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use self::chart::Chart;
pub(crate) use self::metric::Metric;
use crate::servers::Server;
use crate::workloads::{Figures, Workload};

#[derive(Debug, Default)]
pub(crate) struct Results(BTreeMap<(Workload, Metric), BTreeMap<Server, Vec<f64>>>);

impl Results {
    pub(crate) fn add(&mut self, workload: Workload, server: Server, figures: Figures) {
        for (metric, value) in figures {
            self.0
                .entry((workload, metric))
                .or_default()
                .entry(server)
                .or_default()
                .push(value);
        }
    }

    pub(crate) fn svg(&self) -> String {
        Chart::new(self).svg()
    }

    fn median(&self, workload: Workload, metric: Metric, server: Server) -> Option<f64> {
        Some(quantile(
            self.0.get(&(workload, metric))?.get(&server)?,
            0.5,
        ))
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let servers: BTreeSet<Server> = self.0.values().flat_map(BTreeMap::keys).copied().collect();
        let mut headings = vec!["Workload".into(), "Figure".into()];
        headings.extend(servers.iter().map(Server::to_string));
        let rows = self.0.keys().map(|&(workload, metric)| {
            let cell = |&server| {
                self.median(workload, metric, server)
                    .map(|value| metric.show(value))
            };
            let mut row = vec![workload.to_string(), metric.label().into()];
            row.extend(
                servers
                    .iter()
                    .map(|server| cell(server).unwrap_or_default()),
            );
            row
        });
        write_table(f, &headings, &rows.collect::<Vec<_>>())?;
        write_table(
            f,
            &targets::HEADINGS.map(String::from),
            &targets::rows(self),
        )?;
        Chart::new(self).fmt(f)
    }
}

/// The value that `fraction` of `values` lie below, interpolated between its neighbours.
pub(crate) fn quantile(values: &[f64], fraction: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let Some(last) = sorted.len().checked_sub(1) else {
        return f64::NAN;
    };
    let place = last as f64 * fraction;
    let (below, above) = (
        sorted[place.floor() as usize],
        sorted[place.ceil() as usize],
    );
    below + (above - below) * place.fract()
}

fn write_table(
    f: &mut fmt::Formatter<'_>,
    headings: &[String],
    rows: &[Vec<String>],
) -> fmt::Result {
    if rows.is_empty() {
        return Ok(());
    }
    let width = |column: usize| {
        let cells = rows
            .iter()
            .map(|row| &row[column])
            .chain([&headings[column]]);
        cells
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or_default()
    };
    let rule: Vec<_> = (0..headings.len())
        .map(|column| "-".repeat(width(column)))
        .collect();
    for row in [headings, &rule]
        .into_iter()
        .chain(rows.iter().map(Vec::as_slice))
    {
        for (cell, dashes) in row.iter().zip(&rule) {
            write!(f, "| {cell:width$} ", width = dashes.len())?;
        }
        writeln!(f, "|")?;
    }
    writeln!(f)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn judges_targets_by_medians_and_leaves_out_the_unmeasured() {
        let mut results = Results::default();
        let mut add = |workload, server, values: &[f64]| {
            let figures = values
                .iter()
                .map(|&value| (Metric::DeliveriesPerCpuSecond, value));
            results.add(workload, server, figures.collect());
        };
        add(Workload::Burst, Server::Gateway, &[90.0, 5.0, 1.0]);
        add(Workload::Burst, Server::Bun, &[1.0, 3.0]);
        add(Workload::Rooms, Server::Gateway, &[8.0]);
        add(Workload::Rooms, Server::Bun, &[2.0]);
        add(Workload::Steady, Server::Gateway, &[1.0]);

        let rows = targets::rows(&results);
        let verdicts: Vec<_> = rows.iter().map(|row| [&row[0], &row[3], &row[5]]).collect();
        assert_eq!(
            verdicts,
            [["burst", "2.50×", "MISSED"], ["rooms", "4.00×", "met"]]
        );
    }
}
