//! The config file, secrets, the data directory and the first start.

use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::streams::as_saved;
use crate::support::{Gateway, Home, until};

async fn accepts(gateway: &Gateway, key: &str) -> bool {
    let authorization = format!("Bearer {key}");
    let headers = [("authorization", &*authorization)];
    gateway
        .request("GET", "/_isogloss/stats", &headers, "")
        .await
        .status
        == 200
}

#[tokio::test]
async fn an_error_names_the_key_and_line_and_shows_no_value() {
    for (text, place) in [
        ("\napi_key = hunter2", "line 2: `api_key`"),
        ("\napi_key = \"hunter2", "line 2: `api_key`"),
        ("\n\nhunter2==", "line 3"),
        (
            "api_key =\u{a0}\"hunter2\"",
            "line 1: `api_key`: missing opening quote, expected `\"` (the line has a no-break",
        ),
        (
            "[cozy]\nrevalidate_every = 0",
            "line 2: `cozy.revalidate_every`: must be more than zero",
        ),
        ("api_key = [\"hunter2\"]", "line 1: `api_key`"),
        ("api_key = { env = \"hunter2\" }", "line 1: `api_key`"),
        ("api_key = { env = \"HUNTER2\" }", "line 1: `api_key`"),
        (
            "api_key = { file = \"hunter2\" }",
            "line 1: `api_key`: cannot read",
        ),
        (
            "broker = 'nats://127.0.0.1:1'\nnats.credentials = 'hunter2'",
            "line 2: `nats.credentials`: cannot read",
        ),
        (
            "[tls]\ncert = 'my.toml'\nkey = 'hunter2'",
            "line 3: `tls.key`: cannot read",
        ),
        ("api_key = \"hunter2 \"", "line 1: `api_key`"),
        ("api_key = \"\"", "line 1: `api_key`"),
        ("apikey = \"hunter2\"", "line 1: `apikey`: no such key"),
        ("listen = \"hunter2\"", "line 1: `listen`"),
        (
            "previous_api_keys = \"hunter2\"",
            "line 1: `previous_api_keys`: expected a list",
        ),
        ("cozy = \"hunter2\"", "line 1: `cozy`: expected a table"),
        ("[cozy]\nauth = \"hunter2\"", "line 2: `cozy.auth`"),
        (
            "[cozy]\nauth = \"callback\"",
            "line 2: `cozy.auth`: needs a [callback]",
        ),
        (
            "[cozy]\n\nsecret = { file = \"absent\" }",
            "line 3: `cozy.secret`",
        ),
        (
            "[mosaic]\nusers = [\n{ id = \"hunter2\" }]",
            "line 3: `mosaic.users[0].id`",
        ),
        (
            "[limits]\nping_interval = 0",
            "line 2: `limits.ping_interval`",
        ),
        ("[limits]\nconnections = -1", "line 2: `limits.connections`"),
        ("[drain]\nspread = 1e30", "line 2: `drain.spread`"),
        (
            "trusted_proxies = [\"::1\",\n\"hunter2\"]",
            "line 2: `trusted_proxies[1]`",
        ),
        (
            "[callback]\nurl = \"http://me:hunter2@127.0.0.1\"",
            "line 2: `callback.url`",
        ),
        ("\n[tls]\ncert = \"c\"", "line 2: `tls`: missing key `key`"),
        (
            "[tls]\ncert = \"-----BEGIN hunter2\"\nkey = \"k\"",
            "line 2: `tls.cert`",
        ),
    ] {
        let home = Home::empty();
        home.write("my.toml", text);
        let error = home.fail(&["check-config", "my.toml"]).await;
        assert!(
            error.contains(&format!("my.toml, {place}"))
                && !error.to_lowercase().contains("hunter2"),
            "{text}\n{error}"
        );
    }
}

#[tokio::test]
async fn a_secret_given_in_place_of_its_file_is_not_shown() {
    let home = Home::empty();
    let mut check = home.command(&["check-config"]);
    let output = check.env("ISOGLOSS_API_KEY_FILE", "hunter2").output().await;
    let error = String::from_utf8(output.unwrap().stderr).unwrap();
    assert!(
        error.contains("ISOGLOSS_API_KEY_FILE: cannot read") && !error.contains("hunter2"),
        "{error}"
    );
    let error = home
        .fail(&["record", "submit", "--key", "hunter2", "text"])
        .await;
    assert!(
        error.contains("--key: cannot read") && !error.contains("hunter2"),
        "{error}"
    );
}

#[tokio::test]
async fn no_command_touches_a_newer_data_directory() {
    let home = Home::empty();
    std::fs::create_dir_all(home.path("isogloss-data/records")).unwrap();
    home.write("isogloss-data/format", "2\n");
    home.write("backup", "");
    for command in [
        "serve --listen 127.0.0.1:0",
        "token cozy",
        "token mosaic",
        "publish --listen 127.0.0.1:0 --topic t",
        "watch --listen 127.0.0.1:0 freesdn",
        "record export backup",
        "record import backup",
    ] {
        let error = home.fail(&Vec::from_iter(command.split(' '))).await;
        assert!(error.contains("format version 2"), "{command}: {error}");
    }
    let entries = |path| home.path(path).read_dir().unwrap().count();
    assert_eq!(
        (entries("isogloss-data"), entries("isogloss-data/records")),
        (2, 0)
    );
}

#[tokio::test]
async fn files_are_read_as_people_save_them() {
    let configs = as_saved("# é\n[mosaic]\napi_key = { file = \"key\" }\n");
    for (config, key) in configs.into_iter().zip(as_saved("the-key\n")) {
        let home = Home::empty();
        home.write("isogloss.toml", config);
        home.write("key", key);
        assert_eq!(
            home.run(&["check-config"]).await,
            "ok: serves mosaic on 127.0.0.1:8080"
        );
        assert!(!home.path("isogloss-data").exists());
        assert_eq!(home.run(&["token", "mosaic"]).await, "the-key");
    }
}

#[tokio::test]
async fn a_secret_comes_from_the_environment_or_a_file() {
    for (config, variable, value) in [
        ("api_key = { env = \"MY_KEY\" }", "MY_KEY", "the-key"),
        (
            "api_key = { file = \"key\" }",
            "ISOGLOSS_API_KEY",
            "outranked",
        ),
        ("", "ISOGLOSS_API_KEY", "the-key"),
        ("", "ISOGLOSS_API_KEY_FILE", "key"),
    ] {
        let home = Home::empty();
        home.write("isogloss.toml", config);
        home.write("key", "the-key\n");
        let gateway = home
            .spawn(
                home.command(&["--listen", "127.0.0.1:0"])
                    .env(variable, value),
            )
            .await;
        assert!(accepts(&gateway, "the-key").await, "{config} {variable}");
        assert!(!accepts(&gateway, "outranked").await);
    }
}

#[tokio::test]
async fn generated_secrets_are_private_and_kept() {
    let mut gateway = Home::empty().start().await;
    let path = gateway.home.path("isogloss-data/secrets/api_key");
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let key = std::fs::read_to_string(path).unwrap();
    gateway.crash_and_restart().await;
    assert!(accepts(&gateway, key.trim()).await);
    assert!(!accepts(&Home::empty().start().await, key.trim()).await);
    assert!(!gateway.output().contains(key.trim()));
}

#[tokio::test]
async fn a_start_that_cannot_work_says_why() {
    let gateway = Gateway::start("").await;
    let error = gateway
        .home
        .fail(&["serve", "--listen", "127.0.0.1:0"])
        .await;
    assert!(
        error.contains("another process is using the data directory"),
        "{error}"
    );
    let error = Home::new("")
        .fail(&["serve", "--listen", &gateway.address.to_string()])
        .await;
    assert!(
        error.contains(&format!("cannot listen on {}", gateway.address)),
        "{error}"
    );

    let home = Home::empty();
    std::fs::create_dir_all(home.path("isogloss-data/secrets")).unwrap();
    home.write("isogloss-data/secrets/format", "2\n");
    assert!(
        home.fail(&["token", "mosaic"])
            .await
            .contains("format version 2")
    );
    assert_eq!(
        home.path("isogloss-data/secrets")
            .read_dir()
            .unwrap()
            .count(),
        1
    );
}

#[tokio::test]
async fn the_first_start_prints_commands_that_show_an_event() {
    let home = Home::empty();
    let args = ["--listen", "127.0.0.1:0", "--data-dir", "it's mine"];
    let gateway = home.spawn(&mut home.command(&args)).await;
    until(async || gateway.output().matches(" publish ").count() >= 4).await;
    let output = gateway.output();
    let lines: Vec<_> = output.lines().collect();
    let pairs: Vec<_> = lines
        .windows(2)
        .filter(|pair| pair[0].contains(" watch "))
        .collect();
    assert!(pairs.len() >= 4, "{output}");
    let elsewhere = Home::empty();
    let paste = |line: &str| {
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &format!("exec {line}")])
            .current_dir(elsewhere.path(""));
        shell
            .kill_on_drop(true)
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    };
    for pair in pairs {
        let data = pair[1]
            .split("--data '")
            .nth(1)
            .unwrap()
            .split('\'')
            .next()
            .unwrap();
        let data: serde_json::Map<_, _> = serde_json::from_str(data).unwrap();
        let mut watch = paste(pair[0]);
        let mut shown = BufReader::new(watch.stdout.take().unwrap()).lines();
        let arrival = async {
            loop {
                let line = shown.next_line().await.unwrap().expect(pair[0]);
                if data.keys().all(|key| line.contains(key)) {
                    break;
                }
            }
        };
        // Nothing tells when the watcher has subscribed.
        let publishing = until(async || !paste(pair[1]).wait().await.unwrap().success());
        tokio::select! {
            () = arrival => {}
            () = publishing => panic!("failed: {}", pair[1]),
        }
    }
}

#[tokio::test]
async fn a_client_command_in_the_wrong_directory_invents_no_secret() {
    let (gateway, elsewhere) = (Home::empty().start().await, Home::empty());
    let address = gateway.address.to_string();
    for (command, variable) in [
        (["publish", "{}"], "ISOGLOSS_API_KEY"),
        (["watch", "freesdn"], "ISOGLOSS_FREESDN_SECRET"),
    ] {
        let error = elsewhere
            .fail(&[command, ["--listen", &address]].concat())
            .await;
        assert!(
            error.contains("--data-dir") && error.contains(variable),
            "{error}"
        );
    }
    assert!(!elsewhere.path("isogloss-data").exists());
}

#[tokio::test]
async fn completions_name_the_commands() {
    let script = Home::empty().run(&["completions", "bash"]).await;
    assert!(script.contains("check-config") && script.contains("--data-dir"));
}
