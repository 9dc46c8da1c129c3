//! Speaking HTTP/1 on a socket, until it ends or a WebSocket or an event stream takes it over.

use std::convert::Infallible;
use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use isogloss_core::AuthError;
use isogloss_core::http::{Body, Client, Refusal};
use isogloss_core::transport::unless_deserted;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::Listener;
use crate::accept::{HTTP_IDLE_TIMEOUT, turned_off};
use crate::census::Seat;
use crate::hang_up::HangUp;
use crate::listener::Answer;
use crate::stream::Stream;
use crate::unreadable::{Exchanges, HttpStream, MAX_HEAD_BYTES, MAX_HEADERS};

/// `deadline` is for the first request's head.
pub(crate) async fn serve(
    listener: Listener,
    stream: Stream,
    client: Client,
    _seat: Seat,
    deadline: Instant,
) {
    let has_asked = AtomicBool::new(false);
    let (exchanges, hang_up) = (Exchanges::default(), HangUp::default());
    // hyper gives a socket up only after a 101. So it is left waiting for a stream's response.
    let event_stream = &Mutex::new(None);
    let service = service_fn(|request: http::Request<_>| {
        has_asked.store(true, Relaxed);
        let hang_up = request.method().is_safe().then(|| hang_up.clone());
        let gone = async move {
            match hang_up {
                Some(hang_up) => hang_up.happened().await,
                None => pending().await,
            }
        };
        let answer = listener
            .clone()
            .answer(request.map(Body::new), Some(client));
        let exchange = exchanges.begin();
        Box::pin(async move {
            // It is answered all the same, so that requests behind it are run.
            let try_again =
                || Answer::Response(Refusal::from(AuthError::Unavailable).into_response());
            match unless_deserted(answer, gone)
                .await
                .unwrap_or_else(try_again)
            {
                Answer::Response(response) => {
                    Ok::<_, Infallible>(response.map(|body| exchange.ending_with(body)))
                }
                Answer::Stream(accepted) => {
                    *event_stream.lock() = Some(accepted);
                    pending().await
                }
            }
        })
    });
    let mut connection = Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HTTP_IDLE_TIMEOUT)
        .max_header_size(MAX_HEAD_BYTES)
        .max_headers(MAX_HEADERS)
        // A request that has arrived is run, though its sender has gone.
        .half_close(true)
        .serve_connection(
            TokioIo::new(HttpStream::new(stream, exchanges.clone(), hang_up.clone())),
            service,
        )
        .with_upgrades();
    let mut serving = listener.0.serving_http.watch();
    let silent_too_long = async {
        sleep_until(deadline).await;
        if has_asked.load(Relaxed) {
            pending().await
        }
    };
    let ended_or_taken = poll_fn(|cx| match Pin::new(&mut connection).poll(cx) {
        Poll::Ready(ended) => Poll::Ready(ended.map(|()| None)),
        // Answers to earlier requests go out first.
        Poll::Pending => match event_stream.lock().take_if(|_| exchanges.is_flushed()) {
            None => Poll::Pending,
            accepted => Poll::Ready(Ok(accepted)),
        },
    });
    tokio::select! {
        ended = ended_or_taken => match (ended, connection.into_parts()) {
            (Ok(Some(accepted)), Some(parts)) => {
                Box::pin(accepted.take_over(parts.io.into_inner().stream)).await;
            }
            (Err(error), Some(parts)) => {
                Box::pin(parts.io.into_inner().explain(&error, &parts.read_buf)).await;
            }
            _ => {}
        },
        () = silent_too_long => {}
        () = turned_off(&mut serving) => if has_asked.load(Relaxed) {
            Pin::new(&mut connection).graceful_shutdown();
            drop(connection.await);
        }
    }
}
