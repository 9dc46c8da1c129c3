//! What the operator asks of a running gateway.

use std::io;

#[cfg(unix)]
use tokio::signal::unix::{self, SignalKind};

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Signal {
    #[cfg_attr(not(unix), allow(dead_code))]
    Reload,
    Stop,
}

#[cfg(unix)]
pub(super) struct Signals {
    hangup: unix::Signal,
    terminate: unix::Signal,
    interrupt: unix::Signal,
}

#[cfg(unix)]
impl Signals {
    pub(super) fn listen() -> io::Result<Self> {
        Ok(Self {
            hangup: unix::signal(SignalKind::hangup())?,
            terminate: unix::signal(SignalKind::terminate())?,
            interrupt: unix::signal(SignalKind::interrupt())?,
        })
    }

    pub(super) async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.hangup.recv() => Signal::Reload,
            _ = self.terminate.recv() => Signal::Stop,
            _ = self.interrupt.recv() => Signal::Stop,
        }
    }

    /// Waits for Ctrl-C. A repeated SIGTERM, which supervisors send, is no reason to hurry.
    pub(super) async fn interrupted(&mut self) {
        self.interrupt.recv().await;
    }
}

#[cfg(windows)]
pub(super) struct Signals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl Signals {
    pub(super) fn listen() -> io::Result<Self> {
        tokio::signal::windows::ctrl_c().map(Self)
    }

    pub(super) async fn next(&mut self) -> Signal {
        self.interrupted().await;
        Signal::Stop
    }

    pub(super) async fn interrupted(&mut self) {
        self.0.recv().await;
    }
}
