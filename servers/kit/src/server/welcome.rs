//! What a start prints: the addresses, and commands to paste. It shows no secret.

use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;

use super::{Door, Gateway};
use crate::Config;
use crate::client::reachable;

pub(super) fn print(config: &Config, gateway: &Gateway) {
    let doors = &gateway.doors;
    let mut lines: Vec<_> = doors.iter().map(|door| announce(config, door)).collect();
    lines.push(String::new());
    lines.extend(places(config, gateway));
    lines.extend(examples(config, doors[0].address));
    // A gateway whose output no one reads still serves.
    drop(writeln!(std::io::stdout(), "{}\n", lines.join("\n")));
}

fn announce(config: &Config, door: &Door) -> String {
    let what = if door.is_control {
        "control API"
    } else {
        config.program().name
    };
    format!(
        "{what} listening on http{}://{}",
        secure(door),
        door.address
    )
}

fn places(config: &Config, gateway: &Gateway) -> Vec<String> {
    let url =
        |scheme, door: &Door| format!("{scheme}{}://{}", secure(door), reachable(door.address));
    let clients = &gateway.doors[0];
    let control = gateway
        .doors
        .iter()
        .find(|door| door.is_control)
        .unwrap_or(clients);
    let sockets = gateway.clients.mounts().iter().filter_map(|mount| {
        // A path of its own, before one that it shares by subprotocol.
        let (path, _) = mount.paths().min_by_key(|(_, shared)| shared.is_some())?;
        let scheme = if mount.is_event_stream() {
            "http"
        } else {
            "ws"
        };
        Some((mount.name(), url(scheme, clients) + path))
    });
    let mut places: Vec<_> = sockets.chain(gateway.hooks.announcements.clone()).collect();
    places.push(("console", url("http", control) + "/_isogloss/"));
    if let Ok(None) = config.given_secret("api_key", &config.settings.api_key) {
        places.push((
            "API key",
            format!("in {}", absolute(&config.generated_secret_path("api_key"))),
        ));
    }
    let width = places.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    places
        .iter()
        .map(|(name, place)| format!("  {name:<width$}  {place}"))
        .collect()
}

fn examples(config: &Config, address: SocketAddr) -> Vec<String> {
    let args = &config.sources.args;
    let host = reachable(address).to_string();
    // `watch` signs its own token.
    let dialects = (config.served.iter())
        .filter(|(_, plugin)| plugin.manifest().keys.is_none_or(|keys| !keys.are_public()));
    let examples: Vec<_> = dialects
        .filter_map(|(_, plugin)| plugin.example(&host))
        .collect();
    if examples.is_empty() {
        return Vec::new();
    }
    let program =
        std::env::current_exe().map_or(config.program().name.into(), |path| absolute(&path));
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
