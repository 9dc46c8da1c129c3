//! Telling whether the server is still there, between cases.

use crate::{
    check::{Verdict, ensure},
    context::Context,
    net::Request,
};

/// The best sign of life that the server gave before the first case.
#[derive(Clone, Copy)]
pub(crate) enum Pulse {
    /// It answers a handshake that has no credentials, if only to refuse it.
    Answers,
    /// It says nothing to such a handshake, but takes the connection.
    Accepts,
}

impl Pulse {
    pub(crate) async fn find(cx: &Context) -> Verdict<Self> {
        Self::Accepts.check(cx).await?;
        match handshake(cx).await {
            Ok(status) => behind_proxy(status).map(|()| Self::Answers),
            Err(_) => Ok(Self::Accepts),
        }
    }

    /// It asks twice, since one lost connection is no death.
    pub(crate) async fn check(self, cx: &Context) -> Verdict {
        let ask = async || match self {
            Self::Answers => behind_proxy(handshake(cx).await?),
            Self::Accepts => cx.net.reach(&cx.run.server).await,
        };
        match ask().await {
            Ok(()) => Ok(()),
            Err(_) => ask().await,
        }
    }
}

async fn handshake(cx: &Context) -> Verdict<u16> {
    let request = Request::upgrade(cx.path());
    cx.net.status_of(&cx.run.server, request).await
}

/// A proxy outlives its server, and says so.
fn behind_proxy(status: u16) -> Verdict {
    let received = format_args!("status {status}");
    ensure(
        !matches!(status, 502 | 504),
        "a server behind the proxy",
        received,
    )
}
