//! Settings from the environment and from `init`, and what `check-config` foresees.

use std::os::unix::fs::PermissionsExt;

use crate::support::{Home, soon};

/// Whether `check-config` passes with these variables, and all that it prints.
async fn check(home: &Home, variables: &[(&str, &str)]) -> (bool, String) {
    let mut command = home.command(&["check-config"]);
    let output = soon(command.envs(variables.iter().copied()).output())
        .await
        .unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat());
    (output.status.success(), text.unwrap())
}

#[tokio::test]
async fn a_variable_overrides_a_key_of_any_kind() {
    let home = Home::new("[freesdn]\n[synapse]\nopen = false\nconnections = 9");
    let mut command = home.command(&["--listen", "127.0.0.1:0"]);
    command.envs([
        ("ISOGLOSS_SYNAPSE_OPEN", "true"),
        ("ISOGLOSS_SYNAPSE_CONNECTIONS", "1\n"),
        (
            "ISOGLOSS_FREESDN_ORIGINS",
            "https://a.example, https://b.example",
        ),
        (
            "ISOGLOSS_FREESDN_PERMISSIONS",
            "{ network = 'network:read' }",
        ),
        ("ISOGLOSS_FREESDN_AGENTS_HEARTBEAT_TIMEOUT", "1m"),
        ("ISOGLOSS_TRUSTED_PROXIES", "['127.0.0.1']"),
    ]);
    let gateway = home.spawn(&mut command).await;
    let _only = gateway.connect("/", &[]).await.unwrap();
    assert!(gateway.connect("/", &[]).await.is_err());
    assert_eq!(gateway.get("agents").await.status, 200);
    for (origin, is_allowed) in [("https://b.example", true), ("https://c.example", false)] {
        let socket = gateway.connect("/api/v1/ws", &[("origin", origin)]).await;
        assert_eq!(socket.is_ok(), is_allowed, "{origin}");
    }
}

#[tokio::test]
async fn a_bad_variable_is_an_error_and_an_unknown_one_a_warning() {
    let home = Home::new("[cozy]\n[freesdn]");
    for (name, key) in [
        ("ISOGLOSS_COZY_SUBSCRIPTIONS", "cozy.subscriptions"),
        ("ISOGLOSS_LIMITS_OUTBOX_BUDGET", "limits.outbox_budget"),
        (
            "ISOGLOSS_FREESDN_CLOSE_ON_EXPIRY",
            "freesdn.close_on_expiry",
        ),
    ] {
        let (passes, text) = check(&home, &[(name, "hunter2")]).await;
        assert!(
            !passes && text.contains(&format!("{name}: `{key}`: expected")),
            "{text}"
        );
        assert!(!text.contains("hunter2"));
    }
    let variables = [
        ("ISOGLOSS_COZY_SUBSCRIPTION", "1"),
        ("ISOGLOSS_SYNAPSE_OPEN", "true"),
        ("ISOGLOSS_PORT", "tcp://10.0.0.1:80"),
        ("ISOGLOSS_NATS_SERVICE_HOST", "10.0.0.2"),
        ("ISOGLOSS_COZY_SECRET", "read as a secret"),
        ("ISOGLOSS_URL", "http://localhost"),
    ];
    let (passes, text) = check(&home, &variables).await;
    assert!(passes && text.matches("is ignored").count() == 2, "{text}");
    assert!(text.contains("ISOGLOSS_COZY_SUBSCRIPTION is") && text.contains("has no [synapse]"));
}

#[tokio::test]
async fn a_line_end_is_no_part_of_a_secret() {
    for password in [
        "",
        "password = { env = 'PW' }",
        "password = \"\"\"\npw\n\"\"\"",
    ] {
        let home = Home::new(&format!("[synapse]\n{password}"));
        let mut command = home.command(&["--listen", "127.0.0.1:0"]);
        command.envs([("ISOGLOSS_SYNAPSE_PASSWORD", "pw\n"), ("PW", "pw\r\n")]);
        let gateway = home.spawn(&mut command).await;
        assert!(
            gateway.connect("/?password=pw", &[]).await.is_ok(),
            "{password}"
        );
    }
}

#[tokio::test]
async fn check_config_fails_where_serve_would() {
    for (config, file, expected) in [
        (
            "[control]\nlisten = '127.0.0.1:8080'",
            None,
            "`control.listen`: cannot listen",
        ),
        (
            "[[listeners]]\nlisten = '0.0.0.0:8080'",
            None,
            "`listeners[0].listen`",
        ),
        ("", Some(("isogloss-data/format", "2")), "version 2"),
        (
            "[cozy]",
            Some(("isogloss-data/secrets/format", "2")),
            "version 2",
        ),
        ("data_dir = 'isogloss.toml'", None, "Not a directory"),
    ] {
        let home = Home::new(config);
        if let Some((name, content)) = file {
            std::fs::create_dir_all(home.path(name).parent().unwrap()).unwrap();
            home.write(name, content);
        }
        let (passes, text) = check(&home, &[]).await;
        assert!(!passes && text.contains(expected), "{config}: {text}");
        assert!(!home.path("isogloss-data/lock").exists());
        home.fail(&["serve"]).await;
    }
}

#[tokio::test]
async fn an_empty_file_is_told_what_it_could_hold() {
    let home = Home::new("");
    assert!(
        home.run(&["check-config"])
            .await
            .contains("[cozy], [freesdn]")
    );
    home.start().await.printed("[cozy], [freesdn]").await;
}

#[tokio::test]
async fn a_config_file_that_is_not_named_gets_a_warning() {
    let home = Home::empty();
    let mut command = home.command(&["serve", "--listen", "127.0.0.1:0"]);
    home.configure("[cozy]");
    let gateway = home.spawn(&mut command).await;
    gateway.printed("add --config isogloss.toml").await;
    gateway.printed("/api/v1/ws").await;
}

#[tokio::test]
async fn init_writes_a_working_file_once() {
    let (home, other) = (Home::empty(), Home::empty());
    assert!(
        home.fail(&["init", "cosy"])
            .await
            .contains("there are: cozy,")
    );
    home.run(&["init", "cozy", "Synapse"]).await;
    let file = home.path("isogloss.toml");
    let text = std::fs::read_to_string(&file).unwrap();
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(home.fail(&["init"]).await.contains("exists"));
    assert_eq!(std::fs::read_to_string(&file).unwrap(), text);
    assert!(
        home.run(&["check-config"])
            .await
            .starts_with("ok: serves cozy, synapse on")
    );

    other.run(&["init"]).await;
    let password = home.run(&["token", "synapse"]).await;
    assert_eq!(text.matches(&password).count(), 1);
    assert_ne!(other.run(&["token", "synapse"]).await, password);
    let gateway = other.start().await;
    assert_eq!(
        gateway.run(&["publish", "--topic", "a"]).await,
        r#"{"published":1}"#
    );
    assert!(!other.path("isogloss-data/secrets").exists());
}
