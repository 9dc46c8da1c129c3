use std::time::Instant;

use super::*;
use crate::target::Hook;

pub(super) const REFUSALS: Requirement = Requirement {
    name: "record.refusal",
    summary: "A server that will not serve a sound request says why, with the code for that reason.",
    checks: checks! {
        Described temporary_ban: "A client that is banned for a time gets REJECTED_TEMP_BANNED, for queries and submissions.";
        Described permanent_ban: "One that is banned for good gets REJECTED_PERM_BANNED.";
        Described fast_queries (runs Late): "Queries past the server's rate get REJECTED_TOO_FAST.";
        Described fast_submissions (runs Late): "So do submissions.";
        Described shutdown (runs Last): "A server that stops closes each open subscription with SHUTTING_DOWN.";
    },
};

/// A greater burst would take too long to use up.
const LARGEST_BURST: usize = 50_000;
/// Few enough to stay below any limit on open queries, which has the same code.
const BATCH: usize = 16;

async fn banned(cx: &Context, key: Option<&str>, setting: &str, code: u8) -> Verdict {
    let key = need(key.and_then(settings::secret_key), setting)?;
    let relay = Relay {
        key,
        ..Relay::new(cx)
    };
    // Each on its own connection, which the server may end after the refusal.
    let mut peer = access::identified(&relay, &relay.key).await?;
    peer.send(message::query(Q, 0, &relay.mine())).await;
    peer.expect(Reply::QueryClosed { query: Q, code }).await?;
    let mut peer = access::identified(&relay, &relay.key).await?;
    peer.submit(&relay.draft(0).sign(), code).await
}

async fn temporary_ban(cx: &Context) -> Verdict {
    let key = cx.record().temporarily_banned_key.as_deref();
    banned(
        cx,
        key,
        "`record.temporarily_banned_key`",
        code::TEMP_BANNED,
    )
    .await
}

async fn permanent_ban(cx: &Context) -> Verdict {
    let key = cx.record().permanently_banned_key.as_deref();
    banned(
        cx,
        key,
        "`record.permanently_banned_key`",
        code::PERM_BANNED,
    )
    .await
}

/// Repeats a request that has one reply until it is refused as too fast.
async fn outpace(cx: &Context, request: impl Fn() -> Vec<u8>) -> Verdict {
    const EXPECTED: &str = "REJECTED_TOO_FAST";
    let burst = need(cx.record().burst, "`record.burst`")?;
    if burst > LARGEST_BURST {
        return Err(skip(format!("the target's burst is over {LARGEST_BURST}")));
    }
    let mut peer = Relay::new(cx).open().await?;
    // The allowance grows again meanwhile.
    let (batches, start) = (4 * burst / BATCH + 1, Instant::now());
    for _ in 0..batches {
        let frames = [(); BATCH].map(|()| Frame::new(opcode::BINARY, request()));
        peer.0.send_together(&frames).await;
        for _ in frames {
            if let Reply::QueryClosed {
                code: code::TOO_FAST,
                ..
            }
            | Reply::SubmissionResult {
                code: code::TOO_FAST,
                ..
            } = peer.reply(EXPECTED).await?
            {
                return Ok(());
            }
        }
    }
    if start.elapsed().as_secs_f64() > 2.0 * cx.record().burst_seconds.unwrap_or(1.0) {
        return Err(skip(
            "the suite could not send faster than the target's rate",
        ));
    }
    Err(failure(
        EXPECTED,
        format!("other replies to {} requests", batches * BATCH),
    ))
}

async fn fast_queries(cx: &Context) -> Verdict {
    outpace(cx, probe).await
}

async fn fast_submissions(cx: &Context) -> Verdict {
    let record = Draft {
        flags: flag::EPHEMERAL,
        ..Relay::new(cx).draft(0)
    }
    .sign();
    outpace(cx, || message::submission(&record)).await
}

async fn shutdown(cx: &Context) -> Verdict {
    let stop = need(cx.record().stop.as_ref(), "`record.stop`")?;
    let (stop, relay) = (Hook::of_dialect(stop, &cx.run)?, Relay::new(cx));
    // The cases before this one may have used up the client's rate.
    let subscribed = || async {
        let mut peer = relay.open().await?;
        peer.subscribe(Q, 0, &relay.mine(), &[]).await?;
        Ok(peer)
    };
    let mut peer = cx.eventually(subscribed).await?;
    // The socket goes when it has been told, since the hook may wait for the server to end.
    let told = async move {
        peer.expect(Reply::QueryClosed {
            query: Q,
            code: code::SHUTTING_DOWN,
        })
        .await
    };
    tokio::try_join!(stop.call(&cx.net, json!({})), told).map(drop)
}
