//! What a start prints: the addresses, and commands to paste. It shows no secret.

use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;

use super::Door;
use crate::client::reachable;
use crate::config::{Config, ConfigArgs};

pub(super) fn print(args: &ConfigArgs, config: &Config, doors: &[Door]) {
    let mut lines: Vec<String> = doors.iter().map(announce).collect();
    if let Some(first) = doors.first() {
        let control = doors.iter().find(|door| door.is_control).unwrap_or(first);
        lines.push(String::new());
        lines.extend(places(config, first, control));
        lines.extend(examples(args, config, first.address));
    }
    // A gateway whose output no one reads still serves.
    drop(writeln!(std::io::stdout(), "{}\n", lines.join("\n")));
}

fn announce(door: &Door) -> String {
    let what = if door.is_control {
        "control API"
    } else {
        "isogloss"
    };
    format!(
        "{what} listening on http{}://{}",
        secure(door),
        door.address
    )
}

fn places(config: &Config, clients: &Door, control: &Door) -> Vec<String> {
    let url =
        |scheme, door: &Door| format!("{scheme}{}://{}", secure(door), reachable(door.address));
    let dialects = config.settings.dialects().into_iter();
    let mut places: Vec<_> = dialects
        .map(|table| (table.name(), url("ws", clients) + table.path()))
        .collect();
    if places.is_empty() {
        tracing::warn!("no dialect is served; add a table such as [cozy] to the config file");
    }
    places.push(("console", url("http", control) + "/_isogloss/"));
    if let Ok(None) = config.given_secret("api_key", &config.settings.api_key) {
        places.push((
            "API key",
            format!("in {}", absolute(&config.generated_secret_path("api_key"))),
        ));
    }
    places
        .iter()
        .map(|(name, place)| format!("  {name:<9}{place}"))
        .collect()
}

fn examples(args: &ConfigArgs, config: &Config, address: SocketAddr) -> Vec<String> {
    let host = reachable(address).to_string();
    let dialects = config.settings.dialects().into_iter();
    let examples: Vec<_> = dialects.filter_map(|table| table.example(&host)).collect();
    if examples.is_empty() {
        return Vec::new();
    }
    let program = std::env::current_exe().map_or("isogloss".into(), |path| absolute(&path));
    let mut start = vec![program];
    if let Some(file) = &args.config {
        start.extend(["--config".into(), absolute(file)]);
    }
    if args.config.is_none() || args.data_dir.is_some() {
        start.extend(["--data-dir".into(), absolute(config.data_dir())]);
    }
    if args.listen.is_some() || config.settings.listen.0 != address {
        start.extend(["--listen".into(), address.to_string()]);
    }
    let command = |words: &[String]| {
        let words: Vec<_> = start.iter().chain(words).map(|word| quote(word)).collect();
        format!("  {}", words.join(" "))
    };
    let mut lines = vec![
        "\nTo see an event arrive, paste a pair of these, each in a terminal of its own:".into(),
    ];
    for example in examples {
        lines.extend([
            String::new(),
            command(&example.watch),
            command(&example.publish),
        ]);
    }
    lines
}

fn secure(door: &Door) -> &'static str {
    if door.tls.is_some() { "s" } else { "" }
}

fn absolute(path: &Path) -> String {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
    absolute.display().to_string()
}

fn quote(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_./:@,".contains(c);
    if !word.is_empty() && word.chars().all(is_plain) {
        return word.into();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}
