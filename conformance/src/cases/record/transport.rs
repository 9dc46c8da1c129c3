use super::*;

pub(super) const HANDSHAKE: Requirement = Requirement {
    name: "record.handshake",
    summary: "The handshake settles the subprotocol and the extensions.",
    checks: checks! {
        Described subprotocol: "`mosaic2024` is selected when it is offered, among others too.";
        Described unknown_extensions: "`X-Mosaic-Extensions` is answered, with `-` when the server has none of them.";
        Choice no_extensions_asked: "Without that header, the response has none.";
        Described server_waits: "The server says nothing until it is asked.";
    },
};

async fn subprotocol(cx: &Context) -> Verdict {
    for offer in [SUBPROTOCOL, "chat, mosaic2024"] {
        let socket = cx
            .connect(
                Relay::new(cx)
                    .upgrade()
                    .header("Sec-WebSocket-Protocol", offer),
            )
            .await?;
        socket
            .response
            .expect_header("Sec-WebSocket-Protocol", SUBPROTOCOL)?;
    }
    Ok(())
}

async fn unknown_extensions(cx: &Context) -> Verdict {
    let request = Relay::new(cx)
        .upgrade()
        .header("X-Mosaic-Extensions", "UNHEARD;UNSEEN");
    cx.connect(request)
        .await?
        .response
        .expect_header("X-Mosaic-Extensions", "-")
}

async fn no_extensions_asked(cx: &Context) -> Verdict {
    let Peer(socket) = Relay::new(cx).open().await?;
    equal(
        "X-Mosaic-Extensions",
        None,
        socket.response.header("X-Mosaic-Extensions"),
    )
}

async fn server_waits(cx: &Context) -> Verdict {
    let mut peer = Relay::new(cx).open().await?;
    peer.0.round_trip().await?;
    peer.is_quiet().await
}

pub(super) const MESSAGES: Requirement = Requirement {
    name: "record.message",
    summary: "A message is binary, starts with its type, and may be sent at any time.",
    checks: checks! {
        Described asynchronous: "Requests sent without waiting are all answered, each under its own query ID.";
        Choice text: "A text message gets close 1003.";
        Choice unknown_type: "An unknown type, a server's type, or under 8 bytes gets close 1002.";
        Choice malformed_query: "A request with a wrong length or a reserved byte set gets REJECTED_INVALID, and the socket stays open.";
    },
};

async fn asynchronous(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let [record] = relay.records();
    let mut peer = relay.holding(&[&record]).await?;
    let ids = [0, 1, 0x100, u16::MAX];
    peer.0
        .send_together(&ids.map(|id| Frame::new(opcode::BINARY, message::get(id, &[record.id()]))))
        .await;
    let (mut served, mut closed) = (Vec::new(), Vec::new());
    while closed.len() < ids.len() {
        match peer.reply("a Record or Query Closed").await? {
            Reply::Record { query, .. } => served.push(query),
            Reply::QueryClosed { query, .. } if served.contains(&query) => closed.push(query),
            other => {
                return Err(failure(
                    "a Record, then its Query Closed",
                    format!("{other:x?}"),
                ));
            }
        }
    }
    served.sort_unstable();
    closed.sort_unstable();
    equal(
        "the queries served and closed",
        [&ids[..], &ids],
        [&served, &closed],
    )
}

async fn closes(cx: &Context, frame: Frame, code: u16) -> Verdict {
    let Peer(mut socket) = Relay::new(cx).open().await?;
    socket.send_frame(&frame).await;
    socket.closed_with(code).await.map(drop)
}

async fn text(cx: &Context) -> Verdict {
    closes(cx, Frame::text("[\"REQ\"]"), 1003).await
}

async fn unknown_type(cx: &Context) -> Verdict {
    for bytes in [
        &[0x7f, 0, 0, 0, 0, 0, 0, 0][..],
        &[0x81, 0, 0, 0, 0, 0, 0, 0],
        &[1, 0, 0],
        &[],
    ] {
        closes(cx, Frame::new(opcode::BINARY, bytes), 1002).await?;
    }
    Ok(())
}

async fn malformed_query(cx: &Context) -> Verdict {
    let relay = Relay::new(cx);
    let mut peer = relay.open().await?;
    let query = message::query(Q, 0, &relay.mine());
    let set = |mut message: Vec<u8>, index: usize| {
        message[index] = 1;
        message
    };
    let requests = [
        message::get(Q, &[&[0; 47]]),
        set(message::get(Q, &[]), 5),
        query[..query.len() - 8].to_vec(),
        set(query.clone(), 1),
        set(query, 12),
        set(message::unsubscribe(Q), 7),
    ];
    for request in requests {
        peer.send(request).await;
        peer.expect(Reply::QueryClosed {
            query: Q,
            code: code::INVALID,
        })
        .await?;
    }
    peer.is_quiet().await
}
