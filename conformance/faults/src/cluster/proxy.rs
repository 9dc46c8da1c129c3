//! A TCP proxy on loopback that can be cut.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::plan::Cut;

#[derive(Debug)]
pub(super) struct Proxy {
    pub(super) address: SocketAddr,
    state: watch::Sender<State>,
}

#[derive(Debug, Default)]
struct State {
    /// Faults at both ends may cut it at once.
    cuts: Vec<Cut>,
    /// A connection ends when this changes.
    breaks: u32,
}

impl Proxy {
    pub(super) async fn to(target: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        let (state, watcher) = watch::channel(State::default());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                if !watcher.borrow().cuts.contains(&Cut::Reset) {
                    tokio::spawn(relay(client, target, watcher.clone()));
                }
            }
        });
        Ok(Self { address, state })
    }

    pub(super) fn cut(&self, cut: Cut) {
        self.state.send_modify(|state| {
            state.cuts.push(cut);
            state.breaks += u32::from(cut == Cut::Reset);
        });
    }

    pub(super) fn mend(&self, cut: Cut) {
        self.state.send_modify(|state| {
            let place = state.cuts.iter().position(|it| *it == cut);
            state.cuts.remove(place.expect("it was cut"));
            state.breaks += u32::from(cut == Cut::Swallow);
        });
    }
}

async fn relay(
    mut client: TcpStream,
    target: SocketAddr,
    mut state: watch::Receiver<State>,
) -> io::Result<()> {
    let breaks = state.borrow().breaks;
    let mut server = TcpStream::connect(target).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let (up, down) = (state.clone(), state.clone());
    tokio::select! {
        biased;
        _ = state.wait_for(|state| state.breaks != breaks) => Ok(()),
        done = copy(from_client, to_server, up) => done,
        done = copy(from_server, to_client, down) => done,
    }
}

async fn copy(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut state: watch::Receiver<State>,
) -> io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        // Not even the end of a connection is heard across a cut.
        let read = from.read(&mut buffer).await;
        let is_whole = state.wait_for(|state| state.cuts.is_empty()).await.is_ok();
        match read? {
            count @ 1.. if is_whole => to.write_all(&buffer[..count]).await?,
            _ => return Ok(()),
        }
    }
}
