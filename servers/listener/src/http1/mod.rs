//! Speaking HTTP/1 on a socket, until it ends or a WebSocket or an event stream takes it over.
//!
//! Nearly every handshake and publish is a [`plain`] request that arrives whole. Those are answered
//! here, without hyper's buffers and channels. At the first request of any other kind, the socket
//! passes to hyper for good, so that all which is rare or malformed is left to [`general`].

mod general;
mod hang_up;
mod plain;
mod respond;
mod unreadable;

use std::future::{pending, poll_fn};
use std::pin::{Pin, pin};
use std::time::Duration;

use bytes::{Buf, Bytes};
use isogloss_core::AuthError;
use isogloss_core::http::{Client, HeaderValue, Refusal, Request, header};
use isogloss_core::transport::unless_deserted;
use tokio::io::{AsyncRead, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout};

use self::plain::Found;
pub(crate) use self::respond::head;
pub(crate) use self::unreadable::MAX_HEAD_BYTES;
use crate::Listener;
use crate::accept::{HTTP_IDLE_TIMEOUT, turned_off};
use crate::census::Seat;
use crate::listener::Answer;
use crate::router::Target;
use crate::stream::{Stream, poll_input};

/// How many further pieces of a plain request are waited for, and how long for each.
const MAX_PIECES: usize = 8;
const PIECE_PATIENCE: Duration = Duration::from_millis(100);

/// A socket, and what has been read from it and not yet taken.
struct Input {
    stream: Stream,
    unread: Bytes,
}

/// `deadline` is for the first request's head.
pub(crate) async fn serve(
    listener: Listener,
    stream: Stream,
    client: Client,
    _seat: Seat,
    deadline: Instant,
) {
    let unread = Bytes::new();
    let mut input = Input { stream, unread };
    let mut serving = listener.0.serving_http.watch();
    let mut stopped = pin!(turned_off(&mut serving));
    let mut silent_too_long = pin!(sleep_until(deadline));
    loop {
        let is_asking = !input.unread.is_empty()
            || tokio::select! {
                biased;
                is_sending = input.read_more() => is_sending,
                () = &mut stopped => false,
                () = &mut silent_too_long => false,
            };
        if !is_asking {
            break;
        }
        let Some(request) = input.plain_request(&listener).await else {
            let deadline = silent_too_long.deadline();
            return Box::pin(general::serve(&listener, input, client, deadline)).await;
        };
        let is_safe = request.method().is_safe();
        let gone = async {
            if !is_safe || !input.unread.is_empty() || input.read_more().await {
                pending().await
            }
        };
        let answer = unless_deserted(listener.answer(request, Some(client), true), gone).await;
        let mut response = match answer.unwrap_or_else(try_again) {
            Answer::Response(response) => response,
            Answer::Accepted(accepted) => {
                return accepted.take_over(input.stream, &input.unread).await;
            }
        };
        if listener.0.serving_http.is_off() {
            let close = HeaderValue::from_static("close");
            response.headers_mut().insert(header::CONNECTION, close);
        }
        let is_last = plain::asks_to_close(response.headers());
        if respond::send(&mut input.stream, response).await.is_err() {
            return;
        } else if is_last {
            break;
        }
        (silent_too_long.as_mut()).reset(Instant::now() + HTTP_IDLE_TIMEOUT);
    }
    drop(timeout(PIECE_PATIENCE, input.stream.shutdown()).await);
}

/// A request whose client seems gone is answered all the same, so that those behind it are run.
fn try_again() -> Answer {
    Answer::Response(Refusal::from(AuthError::Unavailable).into_response())
}

impl Input {
    /// Tells whether the client is still sending.
    async fn read_more(&mut self) -> bool {
        poll_fn(|cx| {
            poll_input(
                |buf| Pin::new(&mut self.stream).poll_read(cx, buf),
                |bytes| self.unread = [&self.unread, bytes].concat().into(),
            )
        })
        .await
    }

    /// Takes the next request, if it is a plain one.
    async fn plain_request(&mut self, listener: &Listener) -> Option<Request> {
        for _ in 0..MAX_PIECES {
            match plain::find(&self.unread) {
                Found::Whole(request, len) => {
                    // A route that upgrades by itself needs hyper.
                    let is_ours = !request.headers().contains_key(header::UPGRADE)
                        || matches!(listener.0.router.find(&request), Target::Socket(_));
                    return is_ours.then(|| {
                        self.unread.advance(len);
                        request
                    });
                }
                Found::Part if timeout(PIECE_PATIENCE, self.read_more()).await == Ok(true) => {}
                Found::Part | Found::Other => break,
            }
        }
        None
    }
}
