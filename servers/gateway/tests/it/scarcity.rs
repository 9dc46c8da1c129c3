//! A full disk, and a cap on address space.

#![cfg(target_os = "linux")]

use serde_json::json;

use crate::streams::COZY;
use crate::support::Home;

const FAILURES: &str = "storage_failures_total";

#[tokio::test]
async fn starts_on_a_full_disk_serves_what_it_has_and_counts_what_it_cannot_store() {
    let others =
        "[freesdn.agents]\n[mosaic]\napi_key = 'key'\n[synapse]\npassword = 'pw'\n[record]";
    let history = "[mercure]\n[history]\ndurable = true";
    let home = Home::new(&format!(
        "{COZY}hosts = {{ '*' = 'default' }}\n{others}\n{history}"
    ));
    home.run(&["record", "keygen", "alice"]).await;
    let submit = ["record", "submit", "--key", "alice", "x"];
    for signal in ["TERM", "KILL"] {
        let mut gateway = home.start().await;
        let token = gateway.run(&["token", "freesdn", "--user", signal]).await;
        assert_eq!(
            gateway.post("revoke", json!({"user": signal})).await.status,
            200
        );
        gateway.run(&submit).await;
        gateway.publish(json!({"topic": "kept"})).await;
        let records = gateway.run(&["record", "query"]).await;
        assert_eq!(gateway.metric(FAILURES).await, 0);
        gateway.signal(signal).await;
        gateway.exited().await;

        let mut gateway = home.start_after("trap '' XFSZ && ulimit -S -f 0").await;
        let refusal = crate::freesdn::subscribe(&gateway, &token, "device.*").await;
        assert_eq!(refusal.err().unwrap(), "session_revoked");
        assert_eq!(gateway.run(&["record", "query"]).await, records);
        let mut synapse = gateway.connect("/?password=pw", &[]).await.unwrap();
        assert_eq!(synapse.json().await["type"], "RPC_VERSION");
        let mosaic = gateway.connect("/api/ws", &[("authorization", "Bearer key")]);
        drop((mosaic.await.unwrap(), synapse));

        let before = gateway.metric(FAILURES).await;
        let revoke = async || gateway.post("revoke", json!({"user": "bob"})).await.status;
        assert_eq!(revoke().await, 503);
        assert_eq!(gateway.metric(FAILURES).await, before + 1);
        let address = gateway.address.to_string();
        home.fail(&[&["--listen", &address], &submit[..]].concat())
            .await;
        assert_eq!(gateway.metric(FAILURES).await, before + 2);
        assert_eq!(
            gateway
                .post("publish", json!({"topic": "kept"}))
                .await
                .status,
            503
        );
        assert_eq!(gateway.metric(FAILURES).await, before + 3);

        let room = Some((rlimit::INFINITY, rlimit::INFINITY));
        rlimit::prlimit(gateway.pid() as i32, rlimit::Resource::FSIZE, room, None).unwrap();
        assert_eq!(revoke().await, 200);
        gateway.run(&submit).await;
        gateway.signal("TERM").await;
        assert!(gateway.exited().await.success());
    }
}

#[tokio::test]
async fn the_record_store_fits_under_a_cap_on_address_space() {
    let home = Home::new("[record]");
    home.run(&["record", "keygen", "alice"]).await;
    let gateway = home.start_after("ulimit -v 4194304").await;
    gateway.printed("address space is limited").await;
    gateway
        .run(&["record", "submit", "--key", "alice", "kept"])
        .await;
    assert!(gateway.run(&["record", "query"]).await.contains("kept"));
}

#[tokio::test]
#[ignore = "needs unshare, and user namespaces"]
async fn an_export_with_the_gateway_s_process_id_is_refused_and_queries_go_on() {
    let home = Home::new("[record]");
    home.run(&["record", "keygen", "alice"]).await;
    let as_process_one = |args: &[&str]| {
        let mut command = tokio::process::Command::new("unshare");
        command.args(["--map-root-user", "--pid", "--kill-child"]);
        command.args([env!("CARGO_BIN_EXE_isogloss"), "--config", "isogloss.toml"]);
        command
            .args(args)
            .current_dir(home.path(""))
            .kill_on_drop(true);
        command
    };
    let gateway = home
        .spawn(&mut as_process_one(&["--listen", "127.0.0.1:0"]))
        .await;
    let export = as_process_one(&["record", "export", "backup"])
        .output()
        .await
        .unwrap();
    let error = String::from_utf8_lossy(&export.stderr);
    assert!(
        !export.status.success() && error.contains("PID namespace"),
        "{error}"
    );
    gateway
        .run(&["record", "submit", "--key", "alice", "kept"])
        .await;
    assert!(gateway.run(&["record", "query"]).await.contains("kept"));
    home.run(&["record", "export", "backup"]).await;
}
