//! Builds the gateway, and installs Bun under `target/bench`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use super::Server;
use crate::workloads::Workload;

const BUN_VERSION: &str = "1.5.0";

/// These are looked for on the `PATH`.
pub(super) const NATS: &str = "nats-server";
pub(super) const SOCKUDO: &str = "sockudo";

/// Where Debian puts them.
pub(super) const NGINX: &str = "/usr/sbin/nginx";
const NCHAN_MODULE: &str = "/usr/lib/nginx/modules/ngx_nchan_module.so";

/// Where the programs are. Only those that the plan needs are sure to exist.
#[derive(Debug)]
pub(crate) struct Programs {
    pub(crate) directory: PathBuf,
    pub(super) bench: PathBuf,
    pub(super) gateway: PathBuf,
    pub(super) bun: PathBuf,
}

impl Programs {
    pub(crate) fn prepare(plan: &[(Workload, Server)], gateway: Option<PathBuf>) -> Result<Self> {
        let runs = |wanted| plan.iter().any(|&(_, server)| server == wanted);
        let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
        let target = target_directory(&workspace)?;
        let directory = target.join("bench");
        fs::create_dir_all(&directory)?;

        ensure!(
            !runs(Server::Nchan) || Path::new(NCHAN_MODULE).exists(),
            "install Debian's libnginx-mod-nchan, or leave Nchan out with --servers"
        );

        if gateway.is_none() && runs(Server::Gateway) {
            run(cargo(&workspace).args([
                "build",
                "--release",
                "--locked",
                "--package",
                "isogloss",
            ]))?;
        }
        let gateway = std::path::absolute(gateway.unwrap_or(target.join("release/isogloss")))?;

        let architecture = if cfg!(target_arch = "aarch64") {
            "aarch64"
        } else {
            "x64"
        };
        let package = format!("@oven/bun-linux-{architecture}");
        let prefix = directory.join(format!("bun-{BUN_VERSION}"));
        let bun = prefix.join(format!("node_modules/{package}/bin/bun"));
        if runs(Server::Bun) && !bun.exists() {
            run(Command::new("npm")
                .args([
                    "install",
                    "--no-save",
                    "--no-audit",
                    "--no-fund",
                    "--ignore-scripts",
                    "--prefix",
                ])
                .arg(prefix)
                .arg(format!("{package}@{BUN_VERSION}")))?;
        }

        let is_there = |program| Command::new(program).arg("--version").output().is_ok();
        let has_cluster = plan.iter().any(|it| it.0.setup().is_cluster());
        ensure!(
            !(runs(Server::Nats) || has_cluster) || is_there(NATS),
            "put {NATS} on the PATH, or leave it out with --servers and --workloads"
        );
        ensure!(
            !runs(Server::Sockudo) || is_there(SOCKUDO),
            "run `cargo install {SOCKUDO}`, or leave it out with --servers"
        );

        Ok(Self {
            directory,
            bench: env::current_exe()?,
            gateway,
            bun,
        })
    }
}

fn target_directory(workspace: &Path) -> Result<PathBuf> {
    let output = cargo(workspace)
        .args(["metadata", "--format-version=1", "--no-deps"])
        .output();
    let output = output.context("starting cargo")?;
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let metadata: serde_json::Value = serde_json::from_slice(&output.stdout)?;
    Ok(metadata["target_directory"]
        .as_str()
        .context("cargo names no target directory")?
        .into())
}

fn cargo(workspace: &Path) -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    command.current_dir(workspace);
    // Build scripts watch what `cargo run` sets, and would run again for seeing it.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(&name);
        }
    }
    command
}

fn run(command: &mut Command) -> Result<()> {
    let name = command.get_program().display().to_string();
    let status = command
        .stdout(std::io::stderr())
        .status()
        .with_context(|| format!("starting {name}"))?;
    ensure!(status.success(), "{name} failed: {status}");
    Ok(())
}
