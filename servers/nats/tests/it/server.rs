//! A `nats-server` of the test's own, on a free loopback port.

use std::fs;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

pub(crate) struct NatsServer {
    process: Child,
    dir: TempDir,
    pub(crate) port: u16,
}

impl NatsServer {
    pub(crate) async fn start() -> Self {
        Self::configured("").await
    }

    /// Starts with these lines added to its configuration file.
    pub(crate) async fn configured(lines: &str) -> Self {
        Self::with("", lines).await
    }

    /// Starts with these settings in its `jetstream` block.
    pub(crate) async fn limited(limits: &str) -> Self {
        Self::with(limits, "").await
    }

    async fn with(limits: &str, lines: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let store = dir.path().join("store");
        let config = format!("jetstream {{ store_dir: {store:?}\n{limits} }}\n{lines}\n");
        fs::write(dir.path().join("nats.conf"), config).unwrap();
        let process = spawn(&dir, "-1");
        let mut server = Self {
            process,
            dir,
            port: 0,
        };
        server.await_port().await;
        server
    }

    pub(crate) fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    pub(crate) fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    /// Starts again after a kill, on the same port.
    pub(crate) async fn restart(&mut self) {
        self.process = spawn(&self.dir, &self.port.to_string());
        self.await_port().await;
    }

    pub(crate) fn lose_data(&self) {
        fs::remove_dir_all(self.dir.path().join("store")).unwrap();
    }

    pub(crate) fn replace_data(&self, store: &std::path::Path) {
        self.lose_data();
        fs::rename(store, self.dir.path().join("store")).unwrap();
    }

    /// Copies the store of a server that is not running, and tells where to.
    pub(crate) fn back_up(&self) -> std::path::PathBuf {
        let mut copy = Command::new("cp");
        copy.args(["-R", "store", "backup"]).current_dir(&self.dir);
        assert!(copy.status().unwrap().success());
        self.dir.path().join("backup")
    }

    pub(crate) fn freeze(&self) {
        self.signal("-STOP");
        // Its threads run on until one of them has taken the signal.
        let path = format!("/proc/{}/stat", self.process.id());
        while fs::read_to_string(&path).is_ok_and(|stat| !stat.contains(") T ")) {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    pub(crate) fn thaw(&self) {
        self.signal("-CONT");
    }

    pub(crate) fn signal(&self, signal: &str) {
        let script = format!("kill {signal} {}", self.process.id());
        assert!(
            Command::new("sh")
                .args(["-c", &script])
                .status()
                .unwrap()
                .success()
        );
    }

    /// The port of a listener, `nats` or `cluster`, once the server has reported it.
    pub(crate) fn port_of(&self, listener: &str) -> Option<u16> {
        let name = format!("nats-server_{}.ports", self.process.id());
        let text = fs::read(self.dir.path().join(name)).ok()?;
        let ports: serde_json::Value = serde_json::from_slice(&text).ok()?;
        ports[listener][0]
            .as_str()?
            .rsplit_once(':')?
            .1
            .parse()
            .ok()
    }

    async fn await_port(&mut self) {
        let started = Instant::now();
        self.port = loop {
            if let Some(port) = self.port_of("nats") {
                break port;
            }
            if self.process.try_wait().unwrap().is_some() || started.elapsed().as_secs() > 60 {
                let log = fs::read_to_string(self.dir.path().join("log")).unwrap();
                panic!("nats-server did not start:\n{log}");
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        };
    }
}

impl Drop for NatsServer {
    fn drop(&mut self) {
        self.kill();
    }
}

fn spawn(dir: &TempDir, port: &str) -> Child {
    Command::new("nats-server")
        .args([
            "--config",
            "nats.conf",
            "--addr",
            "127.0.0.1",
            "--port",
            port,
        ])
        .args(["--ports_file_dir", "."])
        .current_dir(dir)
        .stdout(Stdio::null())
        .stderr(fs::File::create(dir.path().join("log")).unwrap())
        .spawn()
        .expect("nats-server is on the PATH")
}
