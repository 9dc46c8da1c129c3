//! Driving open WebSockets and event streams.
//!
//! An idle connection has no task, timer or buffer of its own, which is what keeps it small:
//!
//! - Writing is done by a [`lane`] for each thread, which walks the connections that have
//!   something queued and makes one system call for each.
//! - Reading and commands are done by a [`driver`], which is [`parked`] while there is nothing to
//!   do and given a task when its socket, its session or its alarm on the [`clock`] wakes it.

mod clock;
mod driver;
mod frames;
mod inflate;
mod lane;
mod link;
mod parked;
#[cfg(target_os = "linux")]
mod reactor;
mod scout;

use std::sync::Arc;

use isogloss_core::transport::Connection;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use self::clock::Clock;
use self::driver::Driver;
use self::lane::Lane;
use self::link::{Link, Socket};
use self::parked::Parked;
use crate::Listener;
use crate::census::Seat;
use crate::stream::Stream;

/// The tasks that all of a listener's connections share. They end when this is dropped.
pub(crate) struct Workers {
    lanes: Vec<Arc<Lane>>,
    clock: Arc<Clock>,
    /// `None` if there was no descriptor for it; tokio then watches the sockets.
    #[cfg(target_os = "linux")]
    reactor: Option<Arc<reactor::Reactor>>,
    _tasks: JoinSet<()>,
}

pub(crate) fn start(
    listener: Listener,
    stream: Stream,
    early_bytes: &[u8],
    connection: Connection,
    seat: Seat,
) {
    let workers = listener.0.workers.get_or_init(Workers::start);
    let socket = match workers.adopt(stream) {
        Ok(socket) => socket,
        Err(error) => return tracing::warn!(%error, "cannot watch a socket"),
    };
    let lane = Lane::least_used(&workers.lanes);
    let link = Link::start(socket, connection.outgoing(), lane);
    let clock = Arc::clone(&workers.clock);
    Parked::start(
        Driver::new(listener, link, connection, early_bytes, seat),
        clock,
    );
}

impl Workers {
    fn adopt(&self, stream: Stream) -> std::io::Result<Socket> {
        #[cfg(target_os = "linux")]
        let stream = match (stream, &self.reactor) {
            (Stream::Fresh { socket, .. }, Some(reactor)) => {
                return reactor.watch(socket).map(Socket::Watched);
            }
            (Stream::Tcp(tcp), Some(reactor)) => {
                return reactor.watch(tcp.into_std()?).map(Socket::Watched);
            }
            (stream, _) => stream,
        };
        Ok(Socket::Other(stream.boxed()))
    }

    fn start() -> Self {
        let runtime = Handle::current();
        let mut tasks = JoinSet::new();
        let lanes: Vec<Arc<Lane>> = (0..runtime.metrics().num_workers())
            .map(|_| Arc::default())
            .collect();
        for lane in &lanes {
            tasks.spawn(Arc::clone(lane).run());
        }
        let clock = Arc::new(Clock::new(runtime));
        tasks.spawn(Arc::clone(&clock).run());
        Self {
            lanes,
            clock,
            #[cfg(target_os = "linux")]
            reactor: reactor::Reactor::new().ok().map(|(reactor, running)| {
                tasks.spawn(running);
                reactor
            }),
            _tasks: tasks,
        }
    }
}
