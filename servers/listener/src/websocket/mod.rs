//! Driving upgraded connections.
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
mod lane;
mod link;
mod parked;

use std::sync::Arc;

use isogloss_core::transport::Connection;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use self::clock::Clock;
use self::driver::Driver;
use self::lane::Lane;
use self::link::Link;
use self::parked::Parked;
use crate::Listener;
use crate::census::Seat;
use crate::stream::Stream;

/// The tasks that all of a listener's connections share. They end when this is dropped.
pub(crate) struct Workers {
    lanes: Vec<Arc<Lane>>,
    clock: Arc<Clock>,
    _tasks: JoinSet<()>,
}

pub(crate) fn start(
    listener: Listener,
    stream: Stream,
    early_bytes: &[u8],
    connection: Connection,
    seat: Seat,
) {
    let Workers { lanes, clock, .. } = listener.0.workers.get_or_init(Workers::start);
    let lane = Lane::least_used(lanes);
    let link = Link::start(stream, connection.outgoing(), lane);
    let clock = Arc::clone(clock);
    Parked::start(
        Driver::new(listener, link, connection, early_bytes, seat),
        clock,
    );
}

impl Workers {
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
            _tasks: tasks,
        }
    }
}
