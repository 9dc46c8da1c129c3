//! Breaks a cluster of three gateways and three NATS servers under load, and checks what its
//! clients saw. It runs on Linux.
//!
//! ```text
//! cargo build -p isogloss -p isogloss-faults
//! target/debug/isogloss-faults --seed 7
//! ```
//!
//! A seed gives a [`plan`] of faults, which [`run`] inflicts on a [`cluster`] while the
//! [`workloads`] write their [`log`]s. The verdict comes from those files alone, through [`check`].

mod check;
mod client;
mod cluster;
mod log;
mod plan;
mod run;
mod workloads;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::builder::PossibleValuesParser;
use clap::{Parser, ValueEnum};
use tokio::signal::unix::{SignalKind, signal};

use crate::plan::{FaultKind, Plan};

/// Breaks a cluster of three gateways and three NATS servers under load, and checks what its
/// clients saw. All traffic stays on loopback, and `nats-server` must be on the PATH.
///
/// The exit status is 0 if every promise held, 1 if one did not, and 2 if the run could not be made.
#[derive(Debug, Parser)]
struct Options {
    /// Chooses the faults, their targets and their lengths
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// For how long new rounds of faults begin
    #[arg(long, default_value_t = 120, value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// The gateway's binary. Several are dealt to the nodes in turn [default: `isogloss` beside this program]
    #[arg(long, value_name = "PATH", value_delimiter = ',')]
    gateway: Vec<PathBuf>,
    /// The kinds of fault to choose from [default: all]
    #[arg(long, value_delimiter = ',')]
    faults: Vec<FaultKind>,
    /// The workloads to leave out, such as those whose dialects an older gateway lacks
    #[arg(long, value_name = "WORKLOADS", value_delimiter = ',', value_parser = workload_names())]
    without: Vec<String>,
    /// Where to write the logs [default: target/faults/SEED]
    #[arg(long, value_name = "DIR")]
    logs: Option<PathBuf>,
    /// Run nothing, and check the logs of an earlier run
    #[arg(long, value_name = "DIR", exclusive = true)]
    check: Option<PathBuf>,
}

fn workload_names() -> PossibleValuesParser {
    PossibleValuesParser::new(workloads::all().iter().map(|it| it.name()))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match Options::parse().execute().await {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}

impl Options {
    /// Tells whether every promise held.
    async fn execute(self) -> Result<bool> {
        let logs = match self.check {
            Some(logs) => logs,
            None => self.run().await?,
        };
        let report = check::Report::read(&logs)?;
        print!("{report}");
        Ok(report.has_passed())
    }

    async fn run(mut self) -> Result<PathBuf> {
        if self.gateway.is_empty() {
            self.gateway = vec![std::env::current_exe()?.with_file_name("isogloss")];
        }
        if self.faults.is_empty() {
            self.faults = FaultKind::value_variants().into();
        }
        let logs = (self.logs).unwrap_or_else(|| format!("target/faults/{}", self.seed).into());
        println!("seed {}, with logs in {}", self.seed, logs.display());
        let plan = Plan::new(self.seed, self.faults);
        let length = Duration::from_secs(self.seconds);
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        // Dropping the run kills its processes, of which a frozen one would heed no other signal.
        tokio::select! {
            done = run::run(plan, length, &self.gateway, &self.without, &logs) => done?,
            _ = interrupt.recv() => bail!("interrupted"),
            _ = terminate.recv() => bail!("terminated"),
        }
        Ok(logs)
    }
}
