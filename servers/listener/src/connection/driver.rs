//! One connection's reading side: frames, keepalive and the closing handshake.
//!
//! An event stream is read only to learn of its end.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use isogloss_core::transport::{Connection, unless_deserted};
use isogloss_core::{CloseFrame, CloseReason, Message};
use tokio::time::{Instant, sleep_until};

use super::frames::{Decoder, Incoming, Rules};
use super::{Link, scout};
use crate::Listener;
use crate::census::Seat;

/// A client that lets this many pings pass in silence is dead.
const MAX_UNANSWERED_PINGS: u8 = 2;

/// How long a closing client has to take its last data.
const FLUSH_LINGER: Duration = Duration::from_secs(30);

/// How long it then has to hang up. Closing a socket with unread input resets it, which could
/// destroy the close frame on its way.
const HANG_UP_LINGER: Duration = Duration::from_secs(5);

/// Other tasks get a turn before a message of more than this.
const YIELD_BYTES: usize = 64 * 1024;

pub(super) struct Driver {
    link: Arc<Link>,
    connection: Connection,
    decoder: Decoder,
    phase: Phase,
    /// The next ping while open, and the end of lingering after that.
    due: Instant,
    listener: Listener,
    _seat: Seat,
}

enum Phase {
    Open { unanswered_pings: u8 },
    Closing { is_written: bool, has_hung_up: bool },
}

/// Work that may have to wait.
pub(super) enum Step {
    Message(Message),
    Ping(Bytes),
    Deadline,
}

impl Driver {
    pub(super) fn new(
        listener: Listener,
        link: Arc<Link>,
        connection: Connection,
        early_bytes: &[u8],
        seat: Seat,
    ) -> Self {
        let mut decoder = Decoder::default();
        decoder.feed(early_bytes);
        Self {
            link,
            connection,
            decoder,
            phase: Phase::Open {
                unanswered_pings: 0,
            },
            due: Instant::now() + listener.0.ping_interval,
            listener,
            _seat: seat,
        }
    }

    /// The next step, or `None` at the end. When pending, it must also be polled at its deadline.
    pub(super) fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<Option<Step>> {
        if let Phase::Open { .. } = self.phase {
            match ready!(self.poll_open(cx)) {
                Ok(step) => return Poll::Ready(Some(step)),
                Err((reason, echo)) => self.close(reason, echo),
            }
        }
        self.poll_closing(cx).map(|()| None)
    }

    pub(super) fn deadline(&self) -> Instant {
        match (&self.phase, self.connection.deadline()) {
            (Phase::Open { .. }, Some(deadline)) => deadline.min(self.due),
            _ => self.due,
        }
    }

    /// Pings go on while a step waits, or a proxy would take the connection for idle. They are not
    /// held against the client, whose pongs are not read meanwhile.
    pub(super) async fn perform(&mut self, step: Step) {
        let is_dispensable = match &step {
            Step::Message(message) => !self.connection.mount().has_effect(message),
            Step::Deadline => !self.connection.is_event_stream(),
            Step::Ping(_) => false,
        };
        let mount = is_dispensable.then(|| self.connection.mount().clone());
        let (mut echo, is_compressed) = (None, self.connection.is_compressed());
        let gone = async {
            match &mount {
                Some(mount) => {
                    echo =
                        scout::departure(&self.link, &mut self.decoder, mount, is_compressed).await;
                }
                None => std::future::pending().await,
            }
        };
        let work = async {
            match step {
                Step::Message(message) => {
                    // One read may hold many of these, if they were compressed.
                    if message.as_bytes().len() > YIELD_BYTES {
                        tokio::task::yield_now().await;
                    }
                    self.connection.receive(message).await;
                }
                Step::Ping(payload) => self.connection.pong(payload).await,
                Step::Deadline => self.connection.tick().await,
            }
        };
        let pings = async {
            loop {
                sleep_until(self.due).await;
                self.link.ping();
                self.due = Instant::now() + self.listener.0.ping_interval;
            }
        };
        let is_deserted = tokio::select! {
            biased;
            done = unless_deserted(work, gone) => done.is_none(),
            () = pings => false,
        };
        if is_deserted {
            self.close(CloseReason::PeerClosed, echo);
        }
    }

    fn poll_open(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Step, (CloseReason, Option<CloseFrame>)>> {
        let now = Instant::now();
        self.keep_alive(now);
        if let Poll::Ready(reason) = self.connection.poll_closed(cx) {
            return Poll::Ready(Err((reason, None)));
        }
        if self
            .connection
            .deadline()
            .is_some_and(|deadline| deadline <= now)
        {
            return Poll::Ready(Ok(Step::Deadline));
        }
        Poll::Ready(loop {
            let incoming = self.decoder.next(Rules {
                max_message_bytes: self.connection.max_message_bytes(),
                is_compressed: self.connection.is_compressed(),
            });
            if !matches!(incoming, Ok(None)) {
                self.phase = Phase::Open {
                    unanswered_pings: 0,
                };
            }
            match incoming {
                Ok(Some(Incoming::Message(message))) => break Ok(Step::Message(message)),
                Ok(Some(Incoming::Ping(payload))) => break Ok(Step::Ping(payload)),
                Ok(Some(Incoming::Close(code))) => {
                    break Err((CloseReason::PeerClosed, Some(echo(code))));
                }
                Err(violation) => break Err((violation, None)),
                Ok(None) if ready!(self.poll_input(cx)) => {}
                Ok(None) => break Err((CloseReason::PeerClosed, None)),
            }
        })
    }

    fn keep_alive(&mut self, now: Instant) {
        let (Phase::Open { unanswered_pings }, true) = (&mut self.phase, self.due <= now) else {
            return;
        };
        if self.connection.is_event_stream() {
            self.connection.heartbeat();
        } else if *unanswered_pings == MAX_UNANSWERED_PINGS {
            return self.connection.peer().close(CloseReason::Unresponsive);
        } else {
            *unanswered_pings += 1;
        }
        self.link.ping();
        self.due = now + self.listener.0.ping_interval;
    }

    /// Reads once, into the decoder while open. Tells whether the client is still sending.
    fn poll_input(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        self.link.poll_input(cx, |bytes| {
            if let Phase::Open { unanswered_pings } = &mut self.phase
                && !self.connection.is_event_stream()
            {
                *unanswered_pings = 0;
                self.decoder.feed(bytes);
            }
        })
    }

    fn close(&mut self, reason: CloseReason, echo: Option<CloseFrame>) {
        let is_dead = reason == CloseReason::Unresponsive;
        self.phase = Phase::Closing {
            is_written: false,
            has_hung_up: is_dead,
        };
        self.due = Instant::now()
            + if is_dead {
                HANG_UP_LINGER
            } else {
                FLUSH_LINGER
            };
        self.decoder = Decoder::default();
        self.connection.finish(reason, echo);
    }

    fn poll_closing(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Phase::Closing {
            mut is_written,
            mut has_hung_up,
        } = self.phase
        else {
            return Poll::Pending;
        };
        let now = Instant::now();
        if !is_written && self.link.poll_written(cx).is_ready() {
            is_written = true;
            self.due = self.due.min(now + HANG_UP_LINGER);
        }
        while !has_hung_up && let Poll::Ready(is_sending) = self.poll_input(cx) {
            has_hung_up = !is_sending;
        }
        self.phase = Phase::Closing {
            is_written,
            has_hung_up,
        };
        if (is_written && has_hung_up) || self.due <= now {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.link.hang_up();
    }
}

/// The answer to a client's close frame.
pub(super) fn echo(code: Option<u16>) -> CloseFrame {
    CloseFrame::new(code.unwrap_or(CloseReason::Normal.code()), "")
}
