//! Speaking HTTP/2 on a socket, which lifts a browser's limit of six event streams to a host.
//!
//! WebSockets over HTTP/2 are not offered, so their clients open a socket of their own.

use std::pin::pin;
use std::time::Duration;

use http::{HeaderValue, StatusCode, header};
use http_body_util::BodyExt;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use isogloss_core::http::{Body, Client, Request, Response, text};
use tokio::sync::watch;
use tokio::task::JoinError;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::accept::{HTTP_IDLE_TIMEOUT, take_seat, turned_off};
use crate::census::Seat;
use crate::http1::MAX_HEAD_BYTES;
use crate::stream::{Stream, UNREAD_PATIENCE};
use crate::{Listener, leftover};

/// How many requests and event streams one socket may carry at once.
const MAX_STREAMS: u32 = 256;

/// What hyper may hold of each response. The rest stays in the outbox, where it is shared.
const SEND_BUFFER_BYTES: usize = 64 * 1024;

/// How long a client with nothing in progress has to take its leave.
const LEAVE_LINGER: Duration = Duration::from_secs(2);

/// What is in progress on one socket.
#[derive(Default, Clone, Copy)]
struct Load {
    /// Those that have no response yet.
    requests: u32,
    /// Those whose bodies hyper has yet to take.
    responses: u32,
    event_streams: u32,
    /// When hyper last took a piece of a body.
    last_taken: Option<Instant>,
}

/// Counts in one field of a [`Load`] until it is dropped.
struct Counted {
    load: watch::Sender<Load>,
    field: fn(&mut Load) -> &mut u32,
}

/// `deadline` is for the first request's head.
pub(crate) async fn serve(
    listener: Listener,
    stream: Stream,
    client: Client,
    seat: Seat,
    mut deadline: Instant,
) {
    let (counter, mut load) = watch::channel(Load::default());
    let service = service_fn(|request: http::Request<_>| {
        let counted = Counted::new(&counter, |load| &mut load.requests);
        answer(listener.clone(), request.map(Body::new), client, counted)
    });
    let connection = Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_send_buf_size(SEND_BUFFER_BYTES)
        .keep_alive_interval(listener.0.ping_interval)
        .keep_alive_timeout(listener.longest_silence())
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = pin!(connection);
    let mut serving = listener.0.serving_http.watch();
    let mut seat = Some(seat);
    loop {
        let now = *load.borrow_and_update();
        // Event streams have seats of their own, and there may be many more of those.
        if now.event_streams > 0 {
            seat = None;
        } else if seat.is_none() {
            seat = take_seat(&listener, client);
            if seat.is_none() {
                break;
            }
        }
        // TCP cannot tell that a client reads no response: it only keeps its window shut.
        let may_be_stalled = now.responses > 0 && now.event_streams == 0;
        tokio::select! {
            _ = &mut connection => return,
            _ = load.changed() => deadline = Instant::now() + HTTP_IDLE_TIMEOUT,
            () = sleep_until(deadline), if now.is_idle() => break,
            () = sleep(UNREAD_PATIENCE), if may_be_stalled => {
                if load.borrow().last_taken == now.last_taken {
                    return;
                }
            }
            () = turned_off(&mut serving) => break,
        }
    }
    connection.as_mut().graceful_shutdown();
    tokio::select! {
        _ = &mut connection => return,
        _ = load.wait_for(Load::is_idle) => {}
        () = sleep(UNREAD_PATIENCE) => {}
    }
    drop(timeout(LEAVE_LINGER, connection).await);
}

async fn answer(
    listener: Listener,
    mut request: Request,
    client: Client,
    counted: Counted,
) -> Result<Response, JoinError> {
    // Requests that the client has reset count for hyper no more, but may still be running.
    if counted.load.borrow().requests > 2 * MAX_STREAMS {
        let problem = "too many requests are in progress on this connection";
        return Ok(text(StatusCode::TOO_MANY_REQUESTS, problem));
    }
    let authority = request.uri().authority();
    if let Some(Ok(host)) = authority.map(|host| HeaderValue::from_str(host.as_str())) {
        request.headers_mut().insert(header::HOST, host);
    }
    // A task of its own, so that a request that has arrived is run, though its sender has gone.
    tokio::spawn(async move {
        let request = leftover::discard_when_dropped(request);
        let answer = listener.answer(request, Some(client), false).await;
        let response =
            answer.into_response(|| Counted::new(&counted.load, |load| &mut load.event_streams));
        let counted = Counted::new(&counted.load, |load| &mut load.responses);
        response.map(|body| Body::new(body.inspect_frame(move |_| counted.note_taken())))
    })
    .await
}

impl Load {
    fn is_idle(&self) -> bool {
        self.requests + self.responses == 0
    }
}

impl Counted {
    fn new(load: &watch::Sender<Load>, field: fn(&mut Load) -> &mut u32) -> Self {
        load.send_modify(|load| *field(load) += 1);
        let load = load.clone();
        Self { load, field }
    }

    /// Wakes no one.
    fn note_taken(&self) {
        self.load.send_if_modified(|load| {
            load.last_taken = Some(Instant::now());
            false
        });
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.load.send_modify(|load| *(self.field)(load) -= 1);
    }
}
