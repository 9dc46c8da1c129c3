//! The isogloss gateway: it serves the dialects on one port, and takes events over HTTP.
//!
//! ```text
//! isogloss serve
//! isogloss watch cozy io.cozy.files
//! isogloss publish --topic io.cozy.files --id report --data '{"size":512}'
//! ```

mod callback;
mod client;
mod cluster;
mod commands;
mod config;
mod control;
mod dialects;
mod server;
mod text;

use std::io::{ErrorKind, IsTerminal};
use std::process::ExitCode;

use clap::Parser;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

#[tokio::main]
async fn main() -> ExitCode {
    let cli = commands::Cli::parse();
    let mut filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::INFO.into())
        .from_env_lossy();
    // We report the broker's faults ourselves, once each.
    if !filter.to_string().contains("async_nats") {
        filter = filter.add_directive("async_nats=off".parse().expect("a valid directive"));
    }
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .log_internal_errors(false)
        .init();
    match cli.run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_output(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// As when the output is piped into `head`. Other I/O errors come with a context.
fn is_closed_output(error: &anyhow::Error) -> bool {
    let outermost = error.chain().next();
    let io = outermost.and_then(|error| error.downcast_ref::<std::io::Error>());
    io.is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}
