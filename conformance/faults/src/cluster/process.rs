//! A server's process, which is killed when this is dropped.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Stdio;

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};
use tokio::net::TcpSocket;
use tokio::process::{Child, Command};

use crate::log::Log;

#[derive(Debug)]
pub(super) struct Process {
    name: String,
    command: Command,
    output: Log,
    child: Option<Child>,
}

/// A loopback port that the system gives to no one else, even while its server is down.
#[derive(Debug)]
pub(super) struct Port {
    pub(super) address: SocketAddr,
    /// It never listens, so a server may bind the same address.
    _reservation: TcpSocket,
}

impl Process {
    pub(super) fn new(name: String, mut command: Command, output: Log) -> Self {
        command.stdin(Stdio::null()).kill_on_drop(true);
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        Self {
            name,
            command,
            output,
            child: None,
        }
    }

    /// Starts it, after a kill if it still runs.
    pub(super) async fn start(&mut self) -> Result<()> {
        self.kill().await?;
        let program = self.command.as_std().get_program().to_owned();
        let spawned = self.command.spawn();
        let mut child = spawned.with_context(|| format!("starting {}", program.display()))?;
        self.copy(child.stdout.take().expect("it is piped"));
        self.copy(child.stderr.take().expect("it is piped"));
        self.child = Some(child);
        Ok(())
    }

    pub(super) async fn kill(&mut self) -> Result<()> {
        if let Some(mut child) = self.child.take() {
            child.kill().await?;
        }
        Ok(())
    }

    pub(super) fn signal(&self, signal: Signal) -> Result<()> {
        // The id is ours until the child is reaped, and from then on there is none.
        let id = self.child.as_ref().and_then(Child::id);
        let id = id.with_context(|| format!("{} is not running", self.name))?;
        Ok(kill(Pid::from_raw(id.try_into()?), signal)?)
    }

    fn copy(&self, pipe: impl AsyncRead + Send + Unpin + 'static) {
        let (name, output) = (self.name.clone(), self.output.clone());
        tokio::spawn(async move {
            let mut lines = BufReader::new(pipe).split(b'\n');
            while let Ok(Some(line)) = lines.next_segment().await {
                output.write(format!("{name}: {}", String::from_utf8_lossy(&line)));
            }
        });
    }
}

impl Port {
    pub(super) fn reserve() -> io::Result<Self> {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        Ok(Self {
            address: socket.local_addr()?,
            _reservation: socket,
        })
    }
}
