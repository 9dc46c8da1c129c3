//! `POST publish` and `POST preview`.

use std::pin::Pin;
use std::task::{Context, Poll};

use isogloss_core::Event;
use isogloss_core::http::{self, Request, RequestExt, StatusCode, header};
use serde_json::{Map, Value, json};
use tokio::task::spawn_blocking;

use super::events::{self, Format};
use super::intake::Admitted;
use super::slices::{self, refusal};
use super::{Answer, Control, Failure};

/// A larger body is parsed on another thread, so that it holds up no socket.
const INLINE_BYTES: usize = 1 << 20;

const MAX_REPORTED: usize = 10_000;

pub(super) async fn publish(control: Control, request: Request) -> Answer {
    let format = Format::of(request.header(header::CONTENT_TYPE));
    let wants_report = match request.query("report").as_deref() {
        None | Some("false" | "0") => false,
        Some("true" | "1" | "") => true,
        Some(_) => return Err(Failure::bad_request("`report` must be true or false")),
    };
    let admitted = control.0.intake.admit(request).await?;
    if wants_report {
        return Uncancellable::new(publish_and_report(control, format, admitted)).await;
    }
    let count = if admitted.body().len() > INLINE_BYTES {
        let hub = control.hub().clone();
        let publishing = spawn_blocking(move || slices::publish(&hub, format, admitted.body()));
        publishing.await.map_err(Failure::unavailable)??
    } else {
        let events = collect(format, admitted.body(), usize::MAX, "")?;
        let count = events.len();
        let publishing = Uncancellable::new(async move {
            let _room = admitted;
            control.hub().publish(events).await
        });
        publishing.await.map_err(|error| refusal(0, error))?;
        count
    };
    let answer = format!(r#"{{"published":{count}}}"#);
    Ok(http::content(StatusCode::OK, "application/json", answer))
}

/// One at a time, since whom an event reaches may depend on those before it.
async fn publish_and_report(control: Control, format: Format, admitted: Admitted) -> Answer {
    let too_many = "a publish with `report` may hold 10,000 events";
    let (events, _room) = collect_apart(format, admitted, MAX_REPORTED, too_many).await?;
    let hub = control.hub();
    hub.validate(&events).map_err(|error| refusal(0, error))?;
    let mut report = Vec::new();
    for (index, event) in events.into_iter().enumerate() {
        let by_dialect = hub
            .reach(&event)
            .into_iter()
            .map(|(dialect, reach)| match reach {
                Ok(count) => (dialect, json!({ "connections": count })),
                Err(skip) => (dialect, json!({ "skipped": skip.to_string() })),
            });
        report.push(by_dialect.collect::<Map<String, Value>>());
        hub.publish([event])
            .await
            .map_err(|error| refusal(index, error))?;
    }
    let answer = json!({ "published": report.len(), "report": report });
    Ok(http::json(StatusCode::OK, &answer))
}

pub(super) async fn preview(control: Control, request: Request) -> Answer {
    const ONE: &str = "send exactly one event";
    let format = Format::of(request.header(header::CONTENT_TYPE));
    let admitted = control.0.intake.admit(request).await?;
    let (events, _room) = collect_apart(format, admitted, 1, ONE).await?;
    let event = events.first().ok_or_else(|| Failure::bad_request(ONE))?;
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

/// All events of a body, of which there may be `most`.
fn collect(
    format: Format,
    body: &[u8],
    most: usize,
    too_many: &str,
) -> Result<Vec<Event>, Failure> {
    let mut events = Vec::new();
    events::parse(format, body, &mut |event| {
        if events.len() == most {
            return Err(Failure::bad_request(too_many));
        }
        events.push(event);
        Ok(())
    })?;
    Ok(events)
}

async fn collect_apart(
    format: Format,
    admitted: Admitted,
    most: usize,
    too_many: &'static str,
) -> Result<(Vec<Event>, Admitted), Failure> {
    let parsing =
        spawn_blocking(move || Ok((collect(format, admitted.body(), most, too_many)?, admitted)));
    parsing.await.map_err(Failure::unavailable)?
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
