//! The command `token --check`.

use std::io::{Write, stdin, stdout};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, bail};
use isogloss_core::http::{StatusCode, header};
use serde_json::Value;
use tokio::time::timeout;

use crate::control::tokens::Question;
use crate::remote::answer_text;
use crate::{Config, RemoteArgs, server};

/// Longer than a gateway takes to fetch keys and to ask its backend, by default.
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Checking")]
#[group(id = "checking")]
pub(super) struct Args {
    /// Say whom this token admits, or why not, in place of making one; `-` reads it from stdin
    ///
    /// The running gateway is asked, since it knows the revocations. If there is none, the token is
    /// checked against the settings. The status is 1 for a token that is refused.
    #[arg(long, value_name = "TOKEN", allow_hyphen_values = true)]
    pub(super) check: Option<String>,

    /// The Host that the client asks for, where that matters to the dialect
    #[arg(long, requires = "check")]
    host: Option<String>,

    #[command(flatten)]
    remote: RemoteArgs,
}

pub(super) async fn run(config: Config, dialect: &str, args: Args) -> Result<()> {
    let token = match args.check.unwrap_or_default() {
        dash if dash == "-" => std::io::read_to_string(stdin())?.trim().into(),
        token => token,
    };
    let question = Question {
        dialect: dialect.to_ascii_lowercase(),
        token,
        host: args.host,
    };
    let verdict = match ask_gateway(&config, &args.remote, &question).await {
        Ok(verdict) => verdict,
        Err(error) if args.remote.is_given() => return Err(error),
        Err(error) => {
            let verdict = server::check_token(config, &question).await?;
            eprintln!(
                "note: checked against the settings alone, without revocations or other stored state: {error:#}"
            );
            verdict
        }
    };
    if verdict["admitted"] != true {
        bail!(
            "the token is refused ({}): {}",
            show(&verdict["cause"]),
            show(&verdict["detail"])
        );
    }
    let mut out = stdout().lock();
    writeln!(out, "The token is admitted.")?;
    for field in [
        "user",
        "tenant",
        "role",
        "permissions",
        "sites",
        "session",
        "token_version",
    ] {
        match show(&verdict[field]) {
            text if text.is_empty() && !matches!(field, "user" | "tenant") => {}
            text if text.is_empty() => writeln!(out, "  {field:<14} (none)")?,
            text => writeln!(out, "  {field:<14} {text}")?,
        }
    }
    if let Some(end) = verdict["expires_at"].as_u64() {
        let left = end.saturating_sub(UNIX_EPOCH.elapsed()?.as_secs());
        writeln!(out, "  {:<14} in {left} s", "sockets close")?;
    }
    Ok(())
}

async fn ask_gateway(config: &Config, remote: &RemoteArgs, question: &Question) -> Result<Value> {
    let remote = remote.for_control(config)?;
    let request = http::Request::post(remote.url("/_isogloss/check-token"))
        .header(
            header::AUTHORIZATION,
            format!("Bearer {}", config.api_key()?.expose()),
        )
        .body(serde_json::to_vec(question)?.into())?;
    let answer = async { answer_text(remote.send(request, StatusCode::OK).await?).await };
    let answer = timeout(PATIENCE, answer).await;
    Ok(serde_json::from_str(
        &answer.context("the gateway did not answer")??,
    )?)
}

/// A token's claims are a stranger's text, which must not steer the terminal.
fn show(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.replace(char::is_control, " "),
        Value::Array(items) => Vec::from_iter(items.iter().map(show)).join(" "),
        other => other.to_string(),
    }
}
