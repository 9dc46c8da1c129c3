//! Three gateways and three brokers, with a proxy on every way between two of them.

mod process;
mod proxy;

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use anyhow::Result;
use nix::sys::signal::Signal;
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::process::Command;
use tokio::time::{sleep, timeout};

use crate::client::{API_KEY, Node};
use crate::log::Log;
use crate::plan::{Fault, FaultKind};
use process::{Port, Process};
use proxy::Proxy;

/// The number of gateways, and of brokers.
pub(crate) const SIZE: usize = 3;

/// A broker that is this slow to open its port shows in the checks.
const BROKER_START: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Cluster {
    gateways: Vec<Gateway>,
    brokers: Vec<Broker>,
    routes: Vec<Route>,
    /// Where brokers tell each other to find them. Nothing listens, so all routes pass a proxy.
    dead_end: Port,
    directory: TempDir,
}

#[derive(Debug)]
struct Gateway {
    process: Process,
    node: Node,
    data: PathBuf,
    /// Its way to each broker.
    ways: Vec<Proxy>,
    _port: Port,
}

#[derive(Debug)]
struct Broker {
    process: Process,
    clients: Port,
    peers: Port,
}

/// The way by which one broker dials another.
#[derive(Debug)]
struct Route {
    ends: [usize; 2],
    proxy: Proxy,
}

impl Cluster {
    /// Starts all processes, which write to `output`. `tables` ends each gateway's config file.
    pub(crate) async fn start(binaries: &[PathBuf], tables: &str, output: &Log) -> Result<Self> {
        let mut cluster = Self {
            gateways: Vec::new(),
            brokers: Vec::new(),
            routes: Vec::new(),
            dead_end: Port::reserve()?,
            directory: tempfile::tempdir()?,
        };
        for number in 0..SIZE {
            cluster.add_broker(number, output).await?;
        }
        for number in 0..SIZE {
            cluster.configure_broker(number)?;
            cluster.brokers[number].start().await?;
        }
        for (number, binary) in (0..SIZE).zip(binaries.iter().cycle()) {
            cluster.add_gateway(number, binary, tables, output).await?;
        }
        Ok(cluster)
    }

    pub(crate) async fn restart_brokers(&mut self) -> Result<()> {
        for broker in &mut self.brokers {
            broker.process.kill().await?;
            broker.start().await?;
        }
        Ok(())
    }

    pub(crate) fn nodes(&self) -> Vec<Node> {
        self.gateways.iter().map(|it| it.node.clone()).collect()
    }

    pub(crate) async fn inflict(&mut self, fault: Fault) -> Result<()> {
        let gateway = &mut self.gateways[fault.target];
        let broker = &mut self.brokers[fault.target].process;
        match fault.kind {
            FaultKind::KillGateway => gateway.kill().await,
            FaultKind::ReplaceGateway => gateway.kill().await.and_then(|()| gateway.wipe()),
            FaultKind::FreezeGateway => gateway.process.signal(Signal::SIGSTOP),
            FaultKind::KillBroker => broker.kill().await,
            FaultKind::FreezeBroker => broker.signal(Signal::SIGSTOP),
            FaultKind::LameDuck => broker.signal(Signal::SIGUSR2),
            FaultKind::IsolateGateway | FaultKind::IsolateBroker | FaultKind::CutRoute => {
                let cut = fault.cut.expect("the plan says how");
                self.proxies(fault).iter().for_each(|it| it.cut(cut));
                Ok(())
            }
        }
    }

    pub(crate) async fn heal(&mut self, fault: Fault) -> Result<()> {
        let gateway = &mut self.gateways[fault.target].process;
        let broker = &mut self.brokers[fault.target];
        match fault.kind {
            FaultKind::KillGateway | FaultKind::ReplaceGateway => gateway.start().await,
            FaultKind::FreezeGateway => gateway.signal(Signal::SIGCONT),
            FaultKind::KillBroker | FaultKind::LameDuck => broker.start().await,
            FaultKind::FreezeBroker => broker.process.signal(Signal::SIGCONT),
            FaultKind::IsolateGateway | FaultKind::IsolateBroker | FaultKind::CutRoute => {
                let cut = fault.cut.expect("the plan says how");
                self.proxies(fault).iter().for_each(|it| it.mend(cut));
                Ok(())
            }
        }
    }

    /// Those that a cut passes through.
    fn proxies(&self, Fault { kind, target, .. }: Fault) -> Vec<&Proxy> {
        if kind == FaultKind::IsolateGateway {
            return self.gateways[target].ways.iter().collect();
        }
        let next = (target + 1) % SIZE;
        (self.routes.iter())
            .filter(|route| route.ends.contains(&target))
            .filter(|route| kind == FaultKind::IsolateBroker || route.ends.contains(&next))
            .map(|route| &route.proxy)
            .collect()
    }

    async fn add_broker(&mut self, number: usize, output: &Log) -> Result<()> {
        let name = format!("broker-{number}");
        let (clients, peers) = (Port::reserve()?, Port::reserve()?);
        for other in (0..SIZE).filter(|other| *other != number) {
            let (ends, proxy) = ([other, number], Proxy::to(peers.address).await?);
            self.routes.push(Route { ends, proxy });
        }
        let mut command = Command::new("nats-server");
        command.args(["--config", &format!("{name}.conf")]);
        command.current_dir(&self.directory);
        self.brokers.push(Broker {
            process: Process::new(name, command, output.clone()),
            clients,
            peers,
        });
        Ok(())
    }

    fn configure_broker(&self, number: usize) -> io::Result<()> {
        let name = format!("broker-{number}");
        let broker = &self.brokers[number];
        let [clients, peers, dead_end] =
            [&broker.clients, &broker.peers, &self.dead_end].map(|port| port.address);
        let routes = self.routes.iter().filter(|route| route.ends[0] == number);
        let routes = urls(routes.map(|route| &route.proxy));
        let config = format!(
            r#"server_name: {name}
            listen: "{clients}"
            logtime: false
            lame_duck_grace_period: "3s"
            lame_duck_duration: "30s"
            jetstream {{ store_dir: {name} }}
            cluster {{
                name: faults, listen: "{peers}", advertise: "{dead_end}", no_advertise: true
                routes: {routes:?}
            }}
            "#
        );
        fs::write(self.directory.path().join(format!("{name}.conf")), config)
    }

    async fn add_gateway(
        &mut self,
        number: usize,
        binary: &Path,
        tables: &str,
        output: &Log,
    ) -> Result<()> {
        let name = format!("gateway-{number}");
        let port = Port::reserve()?;
        let mut ways = Vec::new();
        for broker in &self.brokers {
            ways.push(Proxy::to(broker.clients.address).await?);
        }
        // Left to itself, a node that starts before the third broker has joined takes two replicas.
        let (address, brokers) = (port.address, urls(&ways));
        let config = format!(
            "listen = '{address}'\ndata_dir = '{name}'\napi_key = '{API_KEY}'\n\
             broker = {brokers:?}\nnats.replicas = {SIZE}\n{tables}\n"
        );
        let file = self.directory.path().join(format!("{name}.toml"));
        fs::write(&file, config)?;

        // The user's own `ISOGLOSS_` variables would point it at their data and their broker.
        let mut command = Command::new(std::path::absolute(binary)?);
        command.arg("serve").arg("--config").arg(file).env_clear();
        command.envs(std::env::var_os("RUST_LOG").map(|filter| ("RUST_LOG", filter)));
        let data = self.directory.path().join(&name);
        let mut process = Process::new(name, command, output.clone());
        process.start().await?;
        self.gateways.push(Gateway {
            process,
            node: Node::new(number, address),
            data,
            ways,
            _port: port,
        });
        Ok(())
    }
}

impl Gateway {
    async fn kill(&mut self) -> Result<()> {
        self.node.note_kill();
        self.process.kill().await
    }

    fn wipe(&self) -> Result<()> {
        Ok(fs::remove_dir_all(&self.data)?)
    }
}

impl Broker {
    async fn start(&mut self) -> Result<()> {
        self.process.start().await?;
        let listening = async {
            while TcpStream::connect(self.clients.address).await.is_err() {
                sleep(Duration::from_millis(50)).await;
            }
        };
        let _ = timeout(BROKER_START, listening).await;
        Ok(())
    }
}

fn urls<'a>(proxies: impl IntoIterator<Item = &'a Proxy>) -> Vec<String> {
    let url = |proxy: &Proxy| format!("nats://{}", proxy.address);
    proxies.into_iter().map(url).collect()
}
