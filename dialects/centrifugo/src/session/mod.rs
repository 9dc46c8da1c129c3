//! One connection: its commands in turn, its pings, and its close.

mod access;
mod calls;
mod connect;
mod subscriptions;

use std::sync::Arc;

use isogloss_core::{CloseFrame, CloseReason, Feed, Message, Peer, Session, async_trait};
use smallvec::SmallVec;
use tokio::time::Instant;

use crate::codes::{Fault, close_frame};
use crate::dialect::Shared;
use crate::framing;
use crate::orders::{Order, Waiting};
use crate::wire::{Command, Reply};
use subscriptions::Subscription;

/// With more than this queued, a message's further commands wait for the client to read.
const BACKLOG_BYTES: usize = 1 << 20;

pub(crate) struct Connection {
    shared: Arc<Shared>,
    client: Option<Client>,
    /// Whether a `connect` got an error. An SDK has sent its subscriptions along with it.
    has_failed: bool,
    close_frame: Option<Box<CloseFrame>>,
}

/// A connection whose `connect` has succeeded.
struct Client {
    shared: Arc<Shared>,
    feed: Feed,
    info: Box<[u8]>,
    /// A hash of the channels that its token named.
    token_channels: u64,
    subscriptions: SmallVec<[Subscription; 1]>,
    ping_at: Instant,
    pong_by: Option<Instant>,
}

impl Connection {
    pub(crate) fn new(shared: &Arc<Shared>) -> Self {
        Self {
            shared: Arc::clone(shared),
            client: None,
            has_failed: false,
            close_frame: None,
        }
    }

    async fn run(&mut self, peer: &Peer, mut command: Command) -> Result<(), Fault> {
        match (&mut self.client, command.connect.take()) {
            (None, Some(request)) if command.id != 0 => {
                self.has_failed = true;
                match Client::connect(&self.shared, peer, command.id, request).await {
                    Ok(client) => self.client = Some(client),
                    // It is admitted, so no deadline would end it.
                    Err(Fault::Error(error)) if peer.principal().is_some() => {
                        let reason = match error.temporary {
                            true => CloseReason::TryAgain,
                            false => CloseReason::Protocol,
                        };
                        reply(peer, command.id, |it| it.error = Some(error));
                        return Err(Fault::close(reason));
                    }
                    Err(fault) => return Err(fault),
                }
                Ok(())
            }
            (None, None) if self.has_failed => Ok(()),
            (Some(client), None) => client.run(peer, command).await,
            _ => Err(Fault::close(CloseReason::Protocol)),
        }
    }

    fn take_orders(&mut self, peer: &Peer) -> Waiting {
        let orders = self.shared.orders.take(peer);
        for (order, _) in &orders {
            if let Order::Disconnect(code, reason) = &**order {
                let frame = || Box::new(CloseFrame::new(*code, reason.clone()));
                self.close_frame.get_or_insert_with(frame);
            }
        }
        orders
    }

    fn settle(&mut self, peer: &Peer, id: u32, outcome: Result<(), Fault>) {
        match outcome {
            Ok(()) => {}
            Err(Fault::Error(error)) => reply(peer, id, |it| it.error = Some(error)),
            Err(Fault::Close(reason, frame)) => {
                if peer.close_reason().is_none() {
                    self.close_frame = Some(Box::new(frame));
                    peer.close(reason);
                }
            }
        }
    }
}

#[async_trait]
impl Session for Connection {
    async fn message(&mut self, peer: &Peer, message: Message) {
        let mut rest = message.as_bytes();
        loop {
            let Some(command) = framing::next_command(peer, &mut rest) else {
                return peer.close(CloseReason::InvalidData);
            };
            let id = command.id;
            let outcome = self.run(peer, command).await;
            self.settle(peer, id, outcome);
            if let Some(pong_by) = self.client.as_mut().and_then(|it| it.pong_by.as_mut()) {
                // The pong may have been waiting behind this command.
                *pong_by = Instant::now() + self.shared.pong_timeout;
            }
            if rest.is_empty() || peer.close_reason().is_some() {
                return;
            } else if peer.queued_bytes() > BACKLOG_BYTES {
                peer.ready().await;
            }
            // A long message must not put off an order or an expiry.
            self.ring(peer).await;
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn reauthorize(&mut self, peer: &Peer) {
        if let Some(client) = &mut self.client {
            client.ask_again(peer).await;
        }
    }

    fn alarm(&self) -> Option<Instant> {
        let client = self.client.as_ref()?;
        let ends = client.subscriptions.iter().filter_map(Subscription::end);
        ends.chain([client.pong_by.unwrap_or(client.ping_at)]).min()
    }

    async fn ring(&mut self, peer: &Peer) {
        for (order, _doing) in self.take_orders(peer) {
            if let Some(client) = &mut self.client {
                let outcome = client.obey(peer, &order).await;
                self.settle(peer, 0, outcome);
            }
        }
        if let Some(client) = &mut self.client {
            client.keep_alive(peer);
            let outcome = client.expire(peer);
            self.settle(peer, 0, outcome);
        }
    }

    fn farewell(&mut self, peer: &Peer, reason: CloseReason) -> CloseFrame {
        drop(self.take_orders(peer));
        match self.close_frame.take() {
            Some(frame) => *frame,
            // It was told to fetch a new token, and must not stop for good meanwhile.
            None if reason == CloseReason::AuthTimeout && self.has_failed => {
                close_frame(CloseReason::Normal)
            }
            // A bad command brings its own frame, so this is a fault of the WebSocket layer.
            None if reason == CloseReason::Protocol => reason.into(),
            None => close_frame(reason),
        }
    }
}

impl Client {
    async fn run(&mut self, peer: &Peer, command: Command) -> Result<(), Fault> {
        let bad_request = || Fault::close(CloseReason::Protocol);
        if command == Command::default() {
            return self.pong_by.take().map(drop).ok_or_else(bad_request);
        } else if let Some(message) = command.send {
            return self.send(peer, message).await;
        } else if command.id == 0 || command.channel() == Some("") {
            return Err(bad_request());
        }
        let id = command.id;
        if let Some(request) = command.subscribe {
            self.subscribe(peer, id, request).await
        } else if let Some(request) = command.unsubscribe {
            self.leave(&request.channel);
            reply(peer, id, |it| it.unsubscribe = Some(Default::default()));
            Ok(())
        } else if let Some(request) = command.publish {
            self.publish(peer, id, request).await
        } else if let Some(request) = command.presence {
            self.presence(peer, id, &request.channel).await
        } else if let Some(request) = command.presence_stats {
            self.presence_stats(peer, id, &request.channel).await
        } else if let Some(request) = command.history {
            self.history(peer, id, request).await
        } else if let Some(request) = command.rpc {
            self.rpc(peer, id, request).await
        } else if let Some(request) = command.refresh {
            self.refresh(peer, id, &request.token).await
        } else if let Some(request) = command.sub_refresh {
            self.refresh_subscription(peer, id, request).await
        } else {
            Err(bad_request())
        }
    }

    async fn obey(&mut self, peer: &Peer, order: &Order) -> Result<(), Fault> {
        match order {
            Order::Subscribe(channel, terms) => {
                self.subscribe_for_server(peer, channel, terms).await
            }
            Order::Unsubscribe(channel) => {
                self.dismiss_for_server(peer, channel);
                Ok(())
            }
            Order::Disconnect(..) => Ok(()),
        }
    }

    fn keep_alive(&mut self, peer: &Peer) {
        let now = Instant::now();
        match self.pong_by {
            // The ping may not have left yet, and the outbox judges a reader that is behind.
            Some(at) if at <= now && peer.queued_bytes() > 0 => {
                self.pong_by = Some(now + self.shared.pong_timeout);
            }
            Some(at) if at <= now => peer.close(CloseReason::Unresponsive),
            None if self.ping_at <= now => {
                framing::send(peer, &Reply::default());
                self.ping_at = now + self.shared.ping_interval;
                self.pong_by = Some(now + self.shared.pong_timeout);
            }
            _ => {}
        }
    }
}

impl Command {
    fn channel(&self) -> Option<&str> {
        let plain = [&self.unsubscribe, &self.presence, &self.presence_stats];
        (plain.into_iter().flatten().next().map(|it| &*it.channel))
            .or(self.subscribe.as_ref().map(|it| &*it.channel))
            .or(self.publish.as_ref().map(|it| &*it.channel))
            .or(self.history.as_ref().map(|it| &*it.channel))
            .or(self.sub_refresh.as_ref().map(|it| &*it.channel))
    }
}

fn reply(peer: &Peer, id: u32, fill: impl FnOnce(&mut Reply)) {
    let mut reply = Reply {
        id,
        ..Reply::default()
    };
    fill(&mut reply);
    framing::send(peer, &reply);
}

fn user_of(peer: &Peer) -> String {
    (peer.principal().map(|it| it.user().into())).unwrap_or_default()
}
