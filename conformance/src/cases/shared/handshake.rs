use super::{client, converse, open_with};
use crate::cases::prelude::*;

pub(super) const HANDSHAKE: Requirement = Requirement {
    name: "websocket.handshake",
    summary: "The opening handshake follows RFC 6455, as browsers and proxies send it.",
    checks: checks! {
        Described accepted: "A valid handshake gets 101 and the accept value of its key.";
        Described header_case: "Header names, and the values of `Upgrade` and `Connection`, are read in any case.";
        Described connection_list: "`Connection: keep-alive, Upgrade`, as Firefox sends it, is an upgrade.";
        Choice large_head: "A head with 40 more headers, about 4 KiB, is accepted.";
        Described in_pieces: "A handshake may arrive a few bytes at a time.";
        Described nothing_unoffered: "No extension or subprotocol is selected that the client did not offer.";
        Choice no_compression: "An offer of `permessage-deflate` with a small window for the server is declined, and the socket works.";
        Choice early_frames: "Frames that arrive together with the handshake are not lost.";
        Described missing_key: "A handshake without a key gets an HTTP error.";
        Choice short_key: "A key that is not 16 bytes is refused.";
        Described wrong_version: "An unknown version gets an HTTP error.";
        Choice version_named: "The refusal of an unknown version names version 13.";
        Described wrong_method: "A method other than GET gets an HTTP error.";
    },
};

/// Expects the socket to work after a changed handshake.
async fn works(cx: &Context, change: fn(Request) -> Request) -> Verdict<Socket> {
    let client = client(cx);
    let mut socket = open_with(cx, &*client, change(client.handshake().await?)).await?;
    converse(&*client, &mut socket).await?;
    Ok(socket)
}

async fn refused(cx: &Context, change: fn(Request) -> Request) -> Verdict<Response> {
    cx.refusal(change(client(cx).handshake().await?)).await
}

async fn accepted(cx: &Context) -> Verdict {
    works(cx, |request| request).await.map(drop)
}

async fn header_case(cx: &Context) -> Verdict {
    let change = |request: Request| {
        let mut request = request
            .header("Upgrade", "WebSocket")
            .header("Connection", "upgrade");
        request
            .headers
            .iter_mut()
            .for_each(|(name, _)| name.make_ascii_lowercase());
        request
    };
    works(cx, change).await.map(drop)
}

async fn connection_list(cx: &Context) -> Verdict {
    works(cx, |request| {
        request.header("Connection", "keep-alive, Upgrade")
    })
    .await
    .map(drop)
}

async fn large_head(cx: &Context) -> Verdict {
    let pad = |request: Request, n| request.header(&format!("X-Padding-{n}"), "x".repeat(80));
    let client = client(cx);
    let handshake = (0..40).fold(client.handshake().await?, pad);
    converse(&*client, &mut open_with(cx, &*client, handshake).await?).await
}

async fn in_pieces(cx: &Context) -> Verdict {
    works(cx, |request| Request {
        piece: 7,
        ..request
    })
    .await
    .map(drop)
}

async fn nothing_unoffered(cx: &Context) -> Verdict {
    let handshake = client(cx).handshake().await?;
    let offered = handshake
        .headers
        .iter()
        .find(|(name, _)| name == "Sec-WebSocket-Protocol");
    let offered = offered.map(|(_, protocol)| protocol.clone());
    let response = cx.connect(handshake).await?.response;
    let selected = response.header("Sec-WebSocket-Protocol");
    ensure(
        selected.is_none() || selected == offered.as_deref(),
        "no other subprotocol",
        &response,
    )?;
    equal(
        "Sec-WebSocket-Extensions",
        None,
        response.header("Sec-WebSocket-Extensions"),
    )
}

async fn no_compression(cx: &Context) -> Verdict {
    const OFFER: &str = "permessage-deflate; server_max_window_bits=10";
    let socket = works(cx, |request| {
        request.header("Sec-WebSocket-Extensions", OFFER)
    })
    .await?;
    equal(
        "Sec-WebSocket-Extensions",
        None,
        socket.response.header("Sec-WebSocket-Extensions"),
    )
}

async fn early_frames(cx: &Context) -> Verdict {
    let client = client(cx);
    let frames = client
        .introduction()?
        .into_iter()
        .chain([client.question()]);
    let bytes: Vec<u8> = frames.flat_map(|frame| frame.encode()).collect();
    let mut socket = cx.connect(client.handshake().await?.body(bytes)).await?;
    client.greeting(&mut socket).await?;
    client.answer(&mut socket).await
}

async fn missing_key(cx: &Context) -> Verdict {
    refused(cx, |request| request.without("Sec-WebSocket-Key"))
        .await
        .map(drop)
}

async fn short_key(cx: &Context) -> Verdict {
    refused(cx, |request| {
        request.header("Sec-WebSocket-Key", "c2hvcnQ=")
    })
    .await?
    .expect_status(400)
}

async fn wrong_version(cx: &Context) -> Verdict {
    refused(cx, |request| request.header("Sec-WebSocket-Version", "99"))
        .await
        .map(drop)
}

async fn version_named(cx: &Context) -> Verdict {
    let response = refused(cx, |request| request.header("Sec-WebSocket-Version", "99")).await?;
    response.expect_header_with("Sec-WebSocket-Version", "13")
}

async fn wrong_method(cx: &Context) -> Verdict {
    refused(cx, |request| Request {
        method: "PUT",
        ..request
    })
    .await
    .map(drop)
}
