//! `POST publish` and `POST preview`.

use std::pin::Pin;
use std::task::{Context, Poll};

use isogloss_core::http::{self, Request, RequestExt, StatusCode, header};
use isogloss_core::{Event, PublishError};
use serde_json::json;

use super::events::{self, Format};
use super::{Answer, Control, Failure, body};

pub(super) const MAX_BODY_BYTES: usize = 16 << 20;

/// A larger body is parsed on another thread, so that it holds up no socket.
const INLINE_BYTES: usize = 1 << 20;

pub(super) async fn publish(control: Control, request: Request) -> Answer {
    let format = Format::of(request.header(header::CONTENT_TYPE));
    let body = body::read(request, MAX_BODY_BYTES).await?;
    Uncancellable::new(async move {
        let events = parse(format, body).await?;
        let count = events.len();
        control.hub().publish(events).await.map_err(refusal)?;
        let answer = format!(r#"{{"published":{count}}}"#);
        Ok(http::content(StatusCode::OK, "application/json", answer))
    })
    .await
}

pub(super) async fn preview(control: Control, request: Request) -> Answer {
    let format = Format::of(request.header(header::CONTENT_TYPE));
    let events = parse(format, body::read(request, MAX_BODY_BYTES).await?).await?;
    let [event] = &events[..] else {
        return Err(Failure::bad_request("send exactly one event"));
    };
    let frames = control
        .hub()
        .preview(event)
        .into_iter()
        .map(|(dialect, frame)| match frame {
            Ok(message) => match message.as_text() {
                Some(text) => json!({ "dialect": dialect, "text": text }),
                None => json!({ "dialect": dialect, "hex": hex::encode(message.as_bytes()) }),
            },
            Err(skip) => json!({ "dialect": dialect, "skipped": skip.to_string() }),
        });
    Ok(http::json(
        StatusCode::OK,
        &json!({ "frames": frames.collect::<Vec<_>>() }),
    ))
}

async fn parse(format: Format, body: Vec<u8>) -> Result<Vec<Event>, Failure> {
    if body.len() <= INLINE_BYTES {
        return events::parse(format, &body);
    }
    let parsing = tokio::task::spawn_blocking(move || events::parse(format, &body));
    parsing.await.map_err(Failure::unavailable)?
}

fn refusal(error: PublishError) -> Failure {
    match error {
        PublishError::Invalid {
            index,
            field,
            problem,
        } => Failure::in_item(index, Some(field), problem),
        other => Failure::unavailable(other),
    }
}

/// Runs a future in place, and finishes it on a task of its own if the caller goes away. Spawning
/// every publish would cost each a hop between threads.
struct Uncancellable<F: Future<Output: Send> + Send + 'static>(Option<Pin<Box<F>>>);

impl<F: Future<Output: Send> + Send> Uncancellable<F> {
    fn new(future: F) -> Self {
        Self(Some(Box::pin(future)))
    }
}

impl<F: Future<Output: Send> + Send> Future for Uncancellable<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let mut future = self.0.take().expect("not polled after its end");
        let poll = future.as_mut().poll(cx);
        if poll.is_pending() {
            self.0 = Some(future);
        }
        poll
    }
}

impl<F: Future<Output: Send> + Send> Drop for Uncancellable<F> {
    fn drop(&mut self) {
        if let (Some(future), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(future);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    #[tokio::test]
    async fn an_abandoned_publish_is_finished() {
        let ((resume, resumed), (finish, finished)) = (oneshot::channel(), oneshot::channel());
        let work = super::Uncancellable::new(async { finish.send(resumed.await) });
        assert!(work.now_or_never().is_none());
        resume.send(7).unwrap();
        assert_eq!(finished.await, Ok(Ok(7)));
    }
}
