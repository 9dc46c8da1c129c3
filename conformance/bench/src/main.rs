//! Measures the gateway beside other WebSocket fan-out servers, on Linux.
//!
//! ```text
//! cargo run --release -p isogloss-bench -- --workloads burst,rooms --servers gateway,bun
//! ```
//!
//! The book's performance page describes the workloads and the method.

mod load;
mod os;
mod peers;
mod report;
mod servers;
mod workloads;

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};

use crate::os::Cores;
use crate::report::Results;
use crate::servers::{Launcher, Programs, Server};
use crate::workloads::{Trial, Workload};

/// Measures the gateway beside other WebSocket fan-out servers. All traffic stays on loopback.
#[derive(Debug, Parser)]
struct Options {
    /// What to measure [default: all but churn]
    #[arg(short, long, value_delimiter = ',')]
    workloads: Vec<Workload>,
    /// Whom to measure [default: all that a workload applies to]
    #[arg(short, long, value_delimiter = ',')]
    servers: Vec<Server>,
    /// How often each measurement is taken; churn and resume run once
    #[arg(short, long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// How long each measurement publishes
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u64).range(1..=100))]
    seconds: u64,
    /// How long churn runs
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    churn_seconds: u64,
    /// How long resume publishes
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(2..=3600))]
    resume_seconds: u64,
    /// How many clients resume has
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u16).range(1..))]
    resume_clients: u16,
    /// How many events the history of replay-1m has
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(100..=10_000_000))]
    replay_history: u32,
    /// A gateway binary to use instead of building one
    #[arg(long, value_name = "PATH")]
    gateway: Option<PathBuf>,
    /// Where to write the chart [default: target/bench/chart.svg]
    #[arg(long, value_name = "PATH")]
    chart: Option<PathBuf>,
    /// Become one of the peers that are written in Rust
    #[arg(long, hide = true, requires = "listen")]
    serve: Option<peers::Peer>,
    #[arg(long, hide = true)]
    listen: Option<SocketAddr>,
}

fn main() -> Result<()> {
    let options = Options::parse();
    os::raise_descriptor_limit()?;
    if let (Some(peer), Some(address)) = (options.serve, options.listen) {
        return peer.serve(address);
    }
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build, so its figures mean nothing: use --release.");
    }

    let plan = options.plan();
    ensure!(
        !plan.is_empty(),
        "none of these workloads applies to these servers"
    );
    let programs = Programs::prepare(&plan, options.gateway.clone())?;
    let chart = options
        .chart
        .clone()
        .unwrap_or(programs.directory.join("chart.svg"));
    let cores = Cores::choose()?;
    let launcher = Launcher::new(programs, cores)?;
    os::pin(&[cores.load])?;

    let started = Instant::now();
    let (results, failures) = measure(&options, &plan, &launcher);
    println!(
        "\n{}. Medians of {} rounds of {} s, taken in {} s.\n\n{results}",
        os::describe_machine(),
        options.rounds,
        options.seconds,
        started.elapsed().as_secs(),
    );
    fs::write(&chart, results.svg()).with_context(|| format!("writing {}", chart.display()))?;
    eprintln!("The chart is in {}", chart.display());
    ensure!(
        failures.is_empty(),
        "these runs failed:\n{}",
        failures.join("\n")
    );
    Ok(())
}

impl Options {
    fn plan(&self) -> Vec<(Workload, Server)> {
        let is_chosen = |workload: &Workload| match self.workloads.as_slice() {
            [] => *workload != Workload::Churn,
            chosen => chosen.contains(workload),
        };
        let workloads = Workload::value_variants().iter().copied().filter(is_chosen);
        workloads
            .flat_map(|workload| {
                workload
                    .servers()
                    .iter()
                    .map(move |&server| (workload, server))
            })
            .filter(|(_, server)| self.servers.is_empty() || self.servers.contains(server))
            .collect()
    }
}

/// Takes every measurement once a round, so that a slow minute costs all servers alike.
fn measure(
    options: &Options,
    plan: &[(Workload, Server)],
    launcher: &Launcher,
) -> (Results, Vec<String>) {
    let mut results = Results::default();
    let mut failures = Vec::new();
    for round in 1..=options.rounds {
        for &(workload, server) in plan {
            let seconds = match workload {
                _ if round > 1 && (workload == Workload::Churn || workload.is_resume()) => continue,
                _ if workload.is_resume() => options.resume_seconds,
                Workload::Churn => options.churn_seconds,
                _ => options.seconds,
            };
            let trial = Trial {
                launcher,
                server,
                duration: Duration::from_secs(seconds),
                resume_clients: options.resume_clients.into(),
                replay_history: options.replay_history as usize,
            };
            let title = format!("round {round}, {workload}, {server}");
            match workload.run(&trial) {
                Ok(figures) => {
                    let shown = figures
                        .iter()
                        .map(|(metric, value)| metric.describe(*value));
                    eprintln!("{title}: {}", shown.collect::<Vec<_>>().join(", "));
                    results.add(workload, server, figures);
                }
                Err(error) => {
                    eprintln!("{title}: FAILED: {error:#}");
                    failures.push(format!("{title}: {error:#}"));
                }
            }
        }
    }
    (results, failures)
}
