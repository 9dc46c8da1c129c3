//! The command line of the conformance suite.

use std::{
    error::Error,
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use clap::{
    Args, Parser,
    builder::{PossibleValuesParser, TypedValueParser},
};
use isogloss_conformance::{Dialect, Suite, Target, cases, requirements_markdown};

/// Tests a realtime server from outside, by the rules of its protocol.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Run a dialect's cases against a server
    ///
    /// Exits with 1 if a case failed or none passed, and with 2 if the run could not start.
    Run(Run),
    /// List the cases, with their levels and rules
    List(List),
}

#[derive(Args)]
struct Run {
    /// The server's protocol
    #[arg(long, value_name = "NAME", value_parser = dialect(), ignore_case = true)]
    dialect: Dialect,
    /// The server: ws://HOST:PORT, or http, wss or https, with a path if it is not the usual one
    #[arg(long)]
    url: String,
    /// Take the secrets from an isogloss gateway's config file
    #[arg(long, value_name = "FILE", conflicts_with = "target")]
    gateway_config: Option<PathBuf>,
    /// A description of any server: its credentials, and how to cause an event
    #[arg(long, value_name = "FILE")]
    target: Option<PathBuf>,
    /// Cause events on this server (another node of a cluster) instead of the one under test
    #[arg(long, value_name = "URL")]
    control_url: Option<String>,
    /// Print the report as one JSON object
    #[arg(long)]
    json: bool,
    /// Write the report as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Only cases whose names contain this, or fit it where it has a `*`; may be repeated
    #[arg(long, value_name = "PATTERN")]
    only: Vec<String>,
    /// Also run the cases that wait long, up to five minutes
    #[arg(long)]
    slow: bool,
    /// How long to wait for each answer
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..))]
    timeout: u64,
}

#[derive(Args)]
struct List {
    /// Only this dialect's cases
    #[arg(long, value_name = "NAME", value_parser = dialect(), ignore_case = true)]
    dialect: Option<Dialect>,
    /// Only cases whose names contain this, or fit it where it has a `*`
    #[arg(long, value_name = "PATTERN")]
    only: Option<String>,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
    /// Print every protocol's requirements and their cases as Markdown tables
    #[arg(long, conflicts_with_all = ["dialect", "only", "json"])]
    markdown: bool,
}

fn dialect() -> impl TypedValueParser<Value = Dialect> {
    PossibleValuesParser::new(Dialect::ALL.iter().map(|it| it.name()))
        .try_map(|name| name.parse::<Dialect>())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Run(options) => run(options).await,
        Command::List(options) => Ok(list(&options)),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::from(2)
    })
}

async fn run(options: Run) -> Result<ExitCode, Box<dyn Error>> {
    let target = match (&options.gateway_config, &options.target) {
        (Some(path), _) => Target::from_gateway_config(path)?,
        (_, Some(path)) => Target::from_file(path)?,
        _ => Target::default(),
    };
    let mut suite = Suite::new(options.dialect, &options.url)?
        .target(target)
        .slow(options.slow)
        .timeout(Duration::from_secs(options.timeout));
    if let Some(url) = &options.control_url {
        suite = suite.control_url(url)?;
    }
    for pattern in &options.only {
        if !cases(options.dialect).any(|case| case.matches(pattern)) {
            eprintln!("warning: no {} case matches `{pattern}`", options.dialect);
        }
        suite = suite.only(pattern);
    }

    let report = if options.json {
        let report = suite.run().await;
        print(&report.to_json());
        report
    } else {
        let report = suite
            .run_with_progress(|outcome| print(&outcome.to_string()))
            .await;
        print(&format!("\n{}", report.summary()));
        report
    };
    if let Some(path) = &options.junit {
        std::fs::write(path, report.to_junit())
            .map_err(|error| format!("{}: {error}", path.display()))?;
    }
    Ok(if report.is_success() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

fn list(options: &List) -> ExitCode {
    if options.markdown {
        print(requirements_markdown().trim_end());
        return ExitCode::SUCCESS;
    }
    let dialects = Dialect::ALL
        .iter()
        .filter(|it| options.dialect.is_none_or(|only| only == **it));
    let selected = dialects
        .flat_map(|&dialect| cases(dialect).map(move |case| (dialect, case)))
        .filter(|(_, case)| {
            options
                .only
                .as_ref()
                .is_none_or(|pattern| case.matches(pattern))
        });
    if options.json {
        let entries = selected.map(|(dialect, case)| {
            serde_json::json!({
                "dialect": dialect.name(),
                "name": case.name(),
                "level": case.level().to_string(),
                "slow": case.is_slow(),
                "requirement": case.requirement(),
                "rule": case.rule(),
            })
        });
        print(&format!("{:#}", entries.collect::<serde_json::Value>()));
    } else {
        for (dialect, case) in selected {
            let (name, level, rule) = (case.name(), case.level(), case.rule());
            let slow = if case.is_slow() { " (slow)" } else { "" };
            print(&format!("{dialect:11}{name:48} {level:23} {rule}{slow}"));
        }
    }
    ExitCode::SUCCESS
}

/// Unlike `println!`, does not panic when the reader has gone, as `head` does.
fn print(line: &str) {
    let _ = writeln!(io::stdout(), "{line}");
}
