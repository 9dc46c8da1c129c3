//! A server's process, which ends when this is dropped.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::os;

const START_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts `command` on `cores`, and then returns this thread to `own_core`. A runtime counts
    /// its cores as it starts, so pinning it afterwards would be too late.
    pub(super) fn spawn(
        command: &mut Command,
        log: PathBuf,
        cores: &[usize],
        own_core: usize,
    ) -> Result<Self> {
        let output = File::create(&log)?;
        command
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output);
        os::pin(cores)?;
        let process = command.spawn().map(|child| Self { child, log });
        os::pin(&[own_core])?;
        process.with_context(|| format!("starting {}", command.get_program().display()))
    }

    pub(super) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(super) fn await_port(&mut self, address: SocketAddr) -> Result<()> {
        self.await_condition(|| TcpStream::connect(address).is_ok())
    }

    pub(super) fn await_condition(&mut self, is_met: impl Fn() -> bool) -> Result<()> {
        let started = Instant::now();
        while !is_met() {
            if let Some(status) = self.child.try_wait()? {
                bail!(
                    "the server ended ({status}): {}",
                    fs::read_to_string(&self.log)?.trim()
                );
            }
            ensure!(
                started.elapsed() < START_TIMEOUT,
                "the server did not start; see {}",
                self.log.display()
            );
            sleep(Duration::from_millis(5));
        }
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Distinct loopback addresses that are free at this moment.
pub(super) fn free_addresses<const N: usize>() -> Result<[SocketAddr; N]> {
    let mut addresses = [SocketAddr::from((Ipv4Addr::LOCALHOST, 0)); N];
    let mut held = Vec::new();
    for address in &mut addresses {
        let listener = TcpListener::bind(*address)?;
        *address = listener.local_addr()?;
        held.push(listener);
    }
    Ok(addresses)
}
