//! Speaking all of HTTP/1, through hyper.

use std::convert::Infallible;
use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use isogloss_core::http::{Body, Client};
use isogloss_core::transport::unless_deserted;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::hang_up::HangUp;
use super::unreadable::{Exchanges, HttpStream, MAX_HEAD_BYTES, MAX_HEADERS};
use super::{Input, try_again};
use crate::accept::{HTTP_IDLE_TIMEOUT, turned_off};
use crate::listener::Answer;
use crate::{Listener, leftover};

/// `deadline` is for the first request's head.
pub(super) async fn serve(listener: &Listener, input: Input, client: Client, deadline: Instant) {
    let has_asked = AtomicBool::new(false);
    let (exchanges, hang_up) = (Exchanges::default(), HangUp::default());
    // hyper is left waiting for the response to a connection that takes the socket over.
    let successor = &Mutex::new(None);
    let service = service_fn(|request: http::Request<_>| {
        has_asked.store(true, Relaxed);
        let hang_up = request.method().is_safe().then(|| hang_up.clone());
        let gone = async move {
            match hang_up {
                Some(hang_up) => hang_up.happened().await,
                None => pending().await,
            }
        };
        let request = leftover::discard_when_dropped(request.map(Body::new));
        let answer = listener.answer(request, Some(client), true);
        let exchange = exchanges.begin();
        Box::pin(async move {
            match unless_deserted(answer, gone)
                .await
                .unwrap_or_else(try_again)
            {
                Answer::Response(response) => {
                    Ok::<_, Infallible>(response.map(|body| exchange.ending_with(body)))
                }
                Answer::Accepted(accepted) => {
                    *successor.lock() = Some(accepted);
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
            TokioIo::new(HttpStream::new(input, exchanges.clone(), hang_up.clone())),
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
        Poll::Pending => match successor.lock().take_if(|_| exchanges.is_flushed()) {
            None => Poll::Pending,
            accepted => Poll::Ready(Ok(accepted)),
        },
    });
    tokio::select! {
        ended = ended_or_taken => match (ended, connection.into_parts()) {
            (Ok(Some(accepted)), Some(parts)) => {
                let Input { stream, unread } = parts.io.into_inner().input;
                accepted.take_over(stream, &[parts.read_buf, unread].concat()).await;
            }
            (Err(error), Some(parts)) => {
                parts.io.into_inner().explain(&error, &parts.read_buf).await;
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
