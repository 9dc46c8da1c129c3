use std::path::Path;

use serde_json::Value;
use tokio::process::Command;

use crate::server::{Server, description};

/// The exit code, the output and the errors.
async fn program(directory: &Path, arguments: &str) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_isogloss-conformance"));
    let output = command
        .current_dir(directory)
        .args(arguments.split(' '))
        .output()
        .await
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

async fn run(server: &Server, target: &[u8], options: &str) -> (i32, String, String) {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("target.toml"), target).unwrap();
    program(directory.path(), &arguments(server, "target.toml", options)).await
}

fn arguments(server: &Server, target: &str, options: &str) -> String {
    format!(
        "run --dialect mosaic --url {} --timeout 60 --target {target} {options}",
        server.url
    )
}

#[tokio::test]
async fn json_has_the_counts_and_the_exit_code_follows_them() {
    let server = Server::start().await;
    let runs = [
        ("--only auth.bearer --only auth.cookie", 0, [1, 0, 1]),
        ("--only mosaic.origin.*", 1, [2, 3, 0]),
        ("--only auth.cookie", 1, [0, 0, 1]),
        ("--only no-such-case", 1, [0, 0, 0]),
    ];
    for (options, expected_code, counts) in runs {
        let (code, output, _) = run(
            &server,
            description().as_bytes(),
            &format!("--json {options}"),
        )
        .await;
        let report: Value = serde_json::from_str(&output).unwrap();
        assert_eq!(
            ["passed", "failed", "skipped"].map(|key| report[key].as_u64().unwrap()),
            counts
        );
        assert_eq!(
            report["cases"].as_array().unwrap().len() as u64,
            counts.iter().sum::<u64>()
        );
        assert_eq!(code, expected_code, "{options}");
    }
}

#[tokio::test]
async fn junit_goes_to_its_file_with_markup_escaped() {
    let (server, directory) = (Server::start().await, tempfile::tempdir().unwrap());
    std::fs::write(directory.path().join("target.toml"), description()).unwrap();
    let arguments = arguments(
        &server,
        "target.toml",
        "--only mosaic.origin --junit report.xml",
    );
    let (_, output, _) = program(directory.path(), &arguments).await;
    assert!(
        output.ends_with("mosaic: 2 passed, 3 failed, 0 skipped\n"),
        "{output}"
    );
    let xml = std::fs::read_to_string(directory.path().join("report.xml")).unwrap();
    assert!(
        xml.contains(r#"tests="5" failures="3""#) && xml.contains("Bearer &lt;secret&gt;"),
        "{xml}"
    );
}

#[tokio::test]
async fn a_description_may_have_a_bom_and_crlf_but_not_be_utf16() {
    let server = Server::start().await;
    let windows = format!("\u{feff}{}", description().replace('\n', "\r\n"));
    assert_eq!(
        run(&server, windows.as_bytes(), "--only auth.bearer")
            .await
            .0,
        0
    );
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let (code, _, errors) = run(&server, &utf16, "--only auth.bearer").await;
    assert!(
        code == 2 && errors.contains("target.toml: the file is in UTF-16"),
        "{errors}"
    );
}

#[cfg(unix)]
#[tokio::test]
async fn a_command_gets_the_events_and_runs_beside_the_description() {
    let (server, directory) = (Server::start().await, tempfile::tempdir().unwrap());
    let inner = directory.path().join("inner");
    std::fs::create_dir(&inner).unwrap();
    let hook = r#"events.command = ["sh", "-c", "cat > part && mv part events"]"#;
    std::fs::write(inner.join("target.toml"), description() + hook).unwrap();
    let publisher = server.clone();
    tokio::spawn(async move {
        loop {
            match std::fs::read_to_string(inner.join("events")) {
                Ok(events) => return publisher.publish(&events).unwrap(),
                Err(_) => tokio::time::sleep(std::time::Duration::from_millis(10)).await,
            }
        }
    });
    let arguments = arguments(&server, "inner/target.toml", "--only update.announced");
    let (code, output, _) = program(directory.path(), &arguments).await;
    assert_eq!(code, 0, "{output}");

    let failing =
        description() + r#"events.command = ["sh", "-c", "echo no database >&2; exit 3"]"#;
    let (code, output, _) = run(&server, failing.as_bytes(), "--only update.announced").await;
    assert!(
        code == 1 && output.contains("exit status: 3: no database"),
        "{output}"
    );
}

#[tokio::test]
async fn list_shows_names_levels_and_rules() {
    let (_, output, _) = program(Path::new("."), "list --dialect cozy --only pipelined").await;
    assert!(output.contains("cozy.auth.pipelined") && output.contains("needed by real clients"));
    assert_eq!(output.lines().count(), 1);
    let (_, output, _) = program(Path::new("."), "list --json --only freesdn.auth.deadline").await;
    assert_eq!(
        serde_json::from_str::<Value>(&output).unwrap()[0]["slow"],
        true
    );
}
