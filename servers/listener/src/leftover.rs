//! Taking a request's body off the wire when its route has answered without reading it all.
//!
//! Most clients read no answer until they have sent everything, and closing the connection under
//! them would show a reset in the answer's place.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use isogloss_core::BoxError;
use isogloss_core::http::{Body, Request, header};
use tokio::runtime::Handle;

/// How much is thrown away, and for how long, before the connection is cut.
const DISCARD_BYTES: usize = 1 << 30;
const DISCARD_TIME: Duration = Duration::from_secs(30);

pub(crate) fn discard_when_dropped(request: Request) -> Request {
    if request.body().is_end_stream() {
        return request;
    }
    // A client that waits for `100 Continue` sends nothing unless the body is asked for.
    let is_coming = !request.headers().contains_key(header::EXPECT);
    request.map(|body| Body::new(Watched { body, is_coming }))
}

struct Watched {
    body: Body,
    is_coming: bool,
}

impl http_body::Body for Watched {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        self.is_coming = matches!(frame, Some(Ok(_)));
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        if self.is_coming
            && !self.body.is_end_stream()
            && let Ok(runtime) = Handle::try_current()
        {
            let rest = discard(std::mem::take(&mut self.body));
            runtime.spawn(tokio::time::timeout(DISCARD_TIME, rest));
        }
    }
}

async fn discard(mut body: Body) {
    let mut taken = 0;
    while taken <= DISCARD_BYTES
        && let Ok(Some(piece)) = body.next().await
    {
        taken += piece.len();
    }
}
