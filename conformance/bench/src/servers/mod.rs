//! Starts the server for one measurement, afresh and pinned.

mod process;
mod programs;

use std::fmt::{self, Write as _};
use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use isogloss_record::SecretKey;
use rustls::crypto::{CryptoProvider, ring};
use rustls::{ClientConfig, RootCertStore};
use tempfile::TempDir;

use self::process::{Process, free_addresses};
pub(crate) use self::programs::Programs;
use crate::load::Target;
use crate::load::centrifugo::NAMESPACE;
use crate::load::pusher::{APP, KEY};
use crate::load::wire::{HOST, MOSAIC_TOPIC, Wire, mosaic_key};
use crate::os::{self, Cores};

/// Mosaic's users are listed in the configuration.
const MOSAIC_USERS: usize = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub(crate) enum Server {
    Gateway,
    Bun,
    Nats,
    Axum,
    Bare,
    Nchan,
    Sockudo,
}

/// How a server is run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Setup {
    Plain,
    /// The gateway, with the load in another dialect than Cozy.
    Dialect(Wire),
    Tls,
    BothCores,
    /// With permessage-deflate.
    Compression,
    /// The gateway holds events back for 100 ms.
    WriteDelay,
    /// Two gateways and NATS: one takes the events, the other has the subscribers.
    Cluster,
    /// The gateway, with a Mercure hub that has every event kept.
    History,
    /// Both of those, with the load in this dialect.
    ClusterWithHistory(Wire),
    /// The gateway reads the events from Redis.
    Redis,
    /// The gateway, with a Mercure hub that is open to anyone and drops no event.
    UnboundedHistory,
}

impl Setup {
    pub(crate) fn is_cluster(self) -> bool {
        matches!(self, Self::Cluster | Self::ClusterWithHistory(_))
    }
}

#[derive(Debug)]
pub(crate) struct Launcher {
    programs: Programs,
    cores: Cores,
    secret: String,
}

/// A server that is ready for load. Dropping it ends its processes.
#[derive(Debug)]
pub(crate) struct Running {
    pub(crate) target: Target,
    /// What is measured. The first has the subscribers.
    nodes: Vec<Process>,
    _broker: Option<Process>,
    _directory: TempDir,
}

impl Launcher {
    pub(crate) fn new(programs: Programs, cores: Cores) -> Result<Self> {
        let secret = SecretKey::generate()?
            .as_bytes()
            .map(|byte| format!("{byte:02x}"))
            .concat();
        Ok(Self {
            programs,
            cores,
            secret,
        })
    }

    pub(crate) fn start(&self, server: Server, setup: Setup) -> Result<Running> {
        let directory = tempfile::tempdir_in(&self.programs.directory)?;
        let path = directory.path();
        let [address, second, broker_address] = free_addresses()?;
        let mut target = Target {
            wire: if let Setup::Dialect(wire) | Setup::ClusterWithHistory(wire) = setup {
                wire
            } else {
                Wire::Cozy
            },
            subscribe_at: address,
            publish_at: address,
            is_fed_by_redis: setup == Setup::Redis,
            tls: (setup == Setup::Tls)
                .then(|| issue_certificate(path))
                .transpose()?,
            is_compressed: setup == Setup::Compression,
            secret: self.secret.clone(),
        };
        let (mut nodes, mut broker) = (Vec::new(), None);
        match server {
            Server::Gateway if setup.is_cluster() => {
                broker =
                    Some(self.nats(path, broker_address, "jetstream { store_dir: broker }")?);
                for (name, address) in [("gateway", address), ("publishing-gateway", second)] {
                    nodes.push(self.gateway(path, name, address, setup, Some(broker_address))?);
                }
                target.publish_at = second;
            }
            Server::Gateway if setup == Setup::Redis => {
                broker = Some(self.redis(path, broker_address)?);
                nodes.push(self.gateway(path, "gateway", address, setup, Some(broker_address))?);
                target.publish_at = broker_address;
            }
            Server::Gateway => nodes.push(self.gateway(path, "gateway", address, setup, None)?),
            Server::Nats => {
                let websocket = format!(r#"websocket {{ listen: "{address}", no_tls: true }}"#);
                nodes.push(self.nats(path, second, &websocket)?);
                (target.wire, target.publish_at) = (Wire::Nats, second);
            }
            Server::Nchan => {
                let config = include_str!("../peers/nchan.conf");
                fs::write(
                    path.join("nginx.conf"),
                    config.replace("ADDRESS", &address.to_string()),
                )?;
                let mut command = Command::new(programs::NGINX);
                command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]);
                nodes.push(self.spawn(command.arg(path), "nchan", setup)?);
                target.wire = Wire::Nchan;
            }
            Server::Sockudo => {
                let mut command = Command::new(programs::SOCKUDO);
                let settings = include_str!("../peers/sockudo.env").lines();
                let settings = settings.filter_map(|line| line.split_once('='));
                command.envs(settings).current_dir(path);
                command.env("PORT", address.port().to_string());
                command.env("SOCKUDO_DEFAULT_APP_SECRET", &self.secret);
                nodes.push(self.spawn(&mut command, "sockudo", setup)?);
            }
            Server::Bun => {
                fs::write(path.join("bun.ts"), crate::peers::BUN_SOURCE)?;
                let mut command = Command::new(&self.programs.bun);
                command
                    .arg("bun.ts")
                    .arg(address.port().to_string())
                    .env("DO_NOT_TRACK", "1");
                if setup == Setup::Tls {
                    command.args(["cert.pem", "key.pem"]);
                } else if setup == Setup::Compression {
                    command.env("COMPRESSION", "1");
                }
                nodes.push(self.spawn(command.current_dir(path), "bun", setup)?);
            }
            Server::Axum | Server::Bare => {
                let name = if server == Server::Axum {
                    "axum"
                } else {
                    "bare"
                };
                let mut command = Command::new(&self.programs.bench);
                command.args(["--serve", name, "--listen", &address.to_string()]);
                nodes.push(self.spawn(&mut command, name, setup)?);
            }
        }
        nodes[0].await_port(address)?;
        Ok(Running {
            target,
            nodes,
            _broker: broker,
            _directory: directory,
        })
    }

    fn gateway(
        &self,
        directory: &Path,
        name: &str,
        address: SocketAddr,
        setup: Setup,
        broker: Option<SocketAddr>,
    ) -> Result<Process> {
        let secret = &self.secret;
        let mut config =
            format!("listen = '{address}'\ndata_dir = '{name}'\napi_key = '{secret}'\n");
        match broker {
            Some(broker) if setup == Setup::Redis => {
                writeln!(config, "cozy.redis = 'redis://{broker}'")?
            }
            Some(broker) => writeln!(config, "broker = 'nats://{broker}'")?,
            None => {}
        }
        writeln!(config, "cozy.secret = '{secret}'")?;
        match setup {
            Setup::Compression => config += "compression = true\n",
            Setup::WriteDelay => config += "limits.write_delay = '100ms'\n",
            Setup::Tls => config += "[tls]\ncert = 'cert.pem'\nkey = 'key.pem'\n",
            Setup::Dialect(Wire::FreeSdn) => writeln!(config, "[freesdn]\nsecret = '{secret}'")?,
            Setup::Dialect(Wire::Pusher | Wire::PusherPresence)
            | Setup::ClusterWithHistory(Wire::PusherPresence) => {
                writeln!(
                    config,
                    "[[pusher.apps]]\nid = {APP}\nkey = '{KEY}'\nsecret = '{secret}'"
                )?;
            }
            Setup::Dialect(Wire::Centrifugo | Wire::CentrifugoProtobuf)
            | Setup::ClusterWithHistory(Wire::Centrifugo) => {
                writeln!(
                    config,
                    "[centrifugo]\nsecret = '{secret}'\ntenant = '{HOST}'"
                )?;
                writeln!(config, "[[centrifugo.namespaces]]\nname = '{NAMESPACE}'")?;
                config += "history_size = 1000\nhistory_ttl = '5m'\nforce_recovery = true\n";
                config += "allow_subscribe_for_client = true\n";
            }
            Setup::Dialect(Wire::Mercure) | Setup::History | Setup::ClusterWithHistory(_) => {
                writeln!(config, "[mercure]\nsecret = '{secret}'\ntenant = '{HOST}'")?;
            }
            Setup::UnboundedHistory => {
                writeln!(config, "[mercure]\nanonymous = true\ntenant = '{HOST}'")?;
                config += "history_size = 100_000_000\n[history]\nbudget = '64GiB'\n";
            }
            Setup::Dialect(Wire::Record) => config += "[record]\n",
            Setup::Dialect(Wire::Mosaic) => {
                writeln!(config, "[mosaic]\ntopics = ['{MOSAIC_TOPIC}']")?;
                for user in 0..MOSAIC_USERS {
                    let (id, key) = (user + 1, mosaic_key(secret, user));
                    writeln!(
                        config,
                        "[[mosaic.users]]\nid = {id}\nname = 'user{id}'\nrole = 'user'\napi_key = '{key}'"
                    )?;
                }
            }
            _ => {}
        }
        let file = format!("{name}.toml");
        fs::write(directory.join(&file), config)?;
        let mut command = Command::new(&self.programs.gateway);
        command
            .args(["serve", "--config", &file])
            .current_dir(directory);
        let mut process = self.spawn(&mut command, name, setup)?;
        process.await_condition(|| setup == Setup::Tls || is_ready(address).unwrap_or(false))?;
        Ok(process)
    }

    fn nats(&self, directory: &Path, address: SocketAddr, settings: &str) -> Result<Process> {
        fs::write(
            directory.join("nats.conf"),
            format!("listen: \"{address}\"\n{settings}\n"),
        )?;
        let mut command = Command::new(programs::NATS);
        command
            .args(["--config", "nats.conf"])
            .current_dir(directory);
        let mut process = self.spawn(&mut command, "nats", Setup::Plain)?;
        process.await_port(address)?;
        Ok(process)
    }

    fn redis(&self, directory: &Path, address: SocketAddr) -> Result<Process> {
        let (ip, port) = (address.ip().to_string(), address.port().to_string());
        let mut command = Command::new("redis-server");
        command
            .args(["--bind", &ip, "--port", &port, "--save", ""])
            .current_dir(directory);
        let mut process = self.spawn(&mut command, "redis", Setup::Plain)?;
        process.await_port(address)?;
        Ok(process)
    }

    fn spawn(&self, command: &mut Command, name: &str, setup: Setup) -> Result<Process> {
        let Cores { server, load } = self.cores;
        let cores = if setup == Setup::BothCores {
            &[server, load][..]
        } else {
            &[server]
        };
        Process::spawn(
            command,
            self.programs.directory.join(format!("{name}.log")),
            cores,
            load,
        )
    }
}

impl Running {
    /// The process that has the subscribers.
    pub(crate) fn pid(&self) -> u32 {
        self.nodes[0].id()
    }

    /// With SIGKILL. The last node is the one that is published to.
    pub(crate) fn kill_all_but_the_last_node(&mut self) {
        self.nodes.drain(..self.nodes.len() - 1);
    }

    /// Of all nodes together, without a broker.
    pub(crate) fn cpu_time(&self) -> Result<Duration> {
        self.nodes.iter().map(|node| os::cpu_time(node.id())).sum()
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Gateway => "isogloss",
            Self::Bun => "Bun",
            Self::Nats => "NATS",
            Self::Axum => "axum",
            Self::Bare => "bare loop",
            Self::Nchan => "Nchan",
            Self::Sockudo => "Sockudo",
        })
    }
}

fn is_ready(address: SocketAddr) -> std::io::Result<bool> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(Duration::from_secs(5)))?;
    stream
        .write_all(format!("GET /_isogloss/ready HTTP/1.1\r\nHost: {HOST}\r\n\r\n").as_bytes())?;
    let mut status = [0; 12];
    stream.read_exact(&mut status)?;
    Ok(status.ends_with(b"200"))
}

/// Writes `cert.pem` and `key.pem`, and gives the settings of a client that trusts them.
fn issue_certificate(directory: &Path) -> Result<Arc<ClientConfig>> {
    let issued = rcgen::generate_simple_self_signed([HOST.to_owned()])?;
    fs::write(directory.join("cert.pem"), issued.cert.pem())?;
    fs::write(
        directory.join("key.pem"),
        issued.signing_key.serialize_pem(),
    )?;
    let mut roots = RootCertStore::empty();
    roots.add(issued.cert.der().clone())?;
    // Only one cipher is offered, so that every server does the same work.
    let cipher_suites = vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
    #[expect(deprecated, reason = "key exchange is not what is measured")]
    let provider = CryptoProvider {
        cipher_suites,
        ..ring::default_provider()
    };
    let config = ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(config.into())
}
