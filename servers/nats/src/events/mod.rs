//! Events, over core NATS.
//!
//! Each tenant and topic has a subject, and a node subscribes to those that its clients want. A
//! batch is sent as one part for each of its subjects, and each node puts the parts that it gets
//! together again. The publishing node gets its own events in the same way, so all see one order.

mod envelope;
mod inbox;
mod interests;
mod outlet;
mod subscriptions;

use std::sync::Arc;

use tokio::task::JoinSet;

pub(crate) use envelope::{check_routable, check_sizes};
pub(crate) use inbox::{Inbox, on_event};
pub(crate) use interests::Interests;
pub(crate) use outlet::{Outlet, publish};
pub(crate) use subscriptions::Subscriptions;

use crate::link::Link;

pub(crate) fn start(link: &Arc<Link>, lanes: Vec<inbox::LaneEnd>, tasks: &mut JoinSet<()>) {
    tasks.spawn(subscriptions::maintain(Arc::clone(link)));
    tasks.spawn(inbox::throttle(Arc::clone(link)));
    for lane in lanes {
        tasks.spawn(lane.deliver(Arc::clone(link)));
    }
}
