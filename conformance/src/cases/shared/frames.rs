use super::{client, converse, open};
use crate::cases::prelude::*;

pub(super) const FRAGMENTS: Requirement = Requirement {
    name: "websocket.fragments",
    summary: "A message means the same however it is cut up.",
    checks: checks! {
        Described reassembled: "A message may come in fragments of one byte, which may split a character.";
        Described empty_fragments: "Fragments may be empty.";
        Described ping_between: "A ping between two fragments is answered, and the message is kept.";
        Described split_writes: "A frame may arrive one byte at a time.";
        Described joined_writes: "Several frames may arrive in one write.";
    },
};

async fn reassembled(cx: &Context) -> Verdict {
    let client = client(cx);
    let mut socket = open(cx, &*client).await?;
    socket.send_together(&client.question().fragments(1)).await;
    client.answer(&mut socket).await
}

async fn empty_fragments(cx: &Context) -> Verdict {
    let client = client(cx);
    let mut socket = open(cx, &*client).await?;
    let question = client.question();
    let frames = [
        Frame::new(question.opcode, []).unfinished(),
        Frame::new(opcode::CONTINUATION, question.payload).unfinished(),
        Frame::new(opcode::CONTINUATION, []),
    ];
    socket.send_together(&frames).await;
    client.answer(&mut socket).await
}

async fn ping_between(cx: &Context) -> Verdict {
    let client = client(cx);
    let mut socket = open(cx, &*client).await?;
    let fragments = client.question().fragments(5);
    socket.send_together(&fragments[..1]).await;
    socket.round_trip().await?;
    socket.send_together(&fragments[1..]).await;
    client.answer(&mut socket).await
}

async fn split_writes(cx: &Context) -> Verdict {
    let client = client(cx);
    let mut socket = open(cx, &*client).await?;
    for byte in client.question().encode() {
        socket.send_raw(&[byte]).await;
        tokio::task::yield_now().await;
    }
    client.answer(&mut socket).await
}

async fn joined_writes(cx: &Context) -> Verdict {
    let client = client(cx);
    let mut socket = open(cx, &*client).await?;
    socket
        .send_together(&[client.question(), client.question()])
        .await;
    client.answer(&mut socket).await?;
    client.answer(&mut socket).await
}

pub(super) const CONTROL: Requirement = Requirement {
    name: "websocket.control",
    summary: "Ping, pong and close work as RFC 6455 says.",
    checks: checks! {
        Described ping: "A ping of 0 or of 125 bytes gets a pong with the same bytes.";
        Described unasked_pong: "A pong that answers no ping is ignored.";
        Described close_answered: "A close is answered with a close, and the server then ends the connection.";
        Choice close_code_echoed: "The answer to close 1000 has code 1000.";
        Needed close_without_code: "A close without a code is answered without an error code.";
    },
};

async fn ping(cx: &Context) -> Verdict {
    let mut socket = open(cx, &*client(cx)).await?;
    for payload in [Vec::new(), random::<125>().to_vec()] {
        socket
            .send_frame(&Frame::new(opcode::PING, payload.clone()))
            .await;
        let pick = |message: &Message| matches!(message, Message::Pong(_)).then(|| message.clone());
        let (pong, expected) = (
            socket.find_map("a pong", pick).await?,
            Message::Pong(payload),
        );
        ensure(pong == expected, expected, pong)?;
    }
    Ok(())
}

async fn unasked_pong(cx: &Context) -> Verdict {
    let client = client(cx);
    let mut socket = open(cx, &*client).await?;
    socket
        .send_frame(&Frame::new(opcode::PONG, "unasked"))
        .await;
    converse(&*client, &mut socket).await
}

async fn close_answered(cx: &Context) -> Verdict {
    let mut socket = after(cx, &[Frame::close(1000, b"done")]).await?;
    let end = socket.end().await?;
    ensure(end != Message::Dropped, "a close frame", end)?;
    let next = socket.next("the end of the TCP connection").await?;
    ensure(next == Message::Dropped, Message::Dropped, next)
}

async fn close_code_echoed(cx: &Context) -> Verdict {
    after(cx, &[Frame::close(1000, b"")])
        .await?
        .closed_with(1000)
        .await
        .map(drop)
}

async fn close_without_code(cx: &Context) -> Verdict {
    let end = after(cx, &[Frame::new(opcode::CLOSE, [])])
        .await?
        .end()
        .await?;
    let normal = matches!(
        end,
        Message::Close {
            code: None | Some(1000),
            ..
        }
    );
    ensure(normal, "a close frame with 1000 or no code", end)
}

pub(super) const VIOLATIONS: Requirement = Requirement {
    name: "websocket.violation",
    summary: "A frame that breaks RFC 6455 ends its connection, with the fitting close code or none.",
    checks: checks! {
        Described unmasked: "A client's frame must be masked (1002).";
        Described reserved_bits: "No reserved bit may be set (1002).";
        Described reserved_opcode: "No reserved opcode may be used (1002).";
        Described long_control_frame: "A ping or pong has at most 125 bytes (1002).";
        Described fragmented_ping: "A control frame is never fragmented (1002).";
        Described stray_continuation: "A continuation needs a message to continue (1002).";
        Described interleaved_messages: "A message cannot start inside another (1002).";
        Described invalid_utf8 {needs TextCommands}: "Text must be UTF-8, to its last fragment (1007).";
        Described invalid_close: "A close frame cannot have one byte, or a code that is never sent (1002).";
        Choice close_frame_sent: "A violation is answered with a close frame, not just a dropped connection.";
        Choice others_unharmed: "One connection's violation leaves the same user's others open.";
    },
};

async fn after(cx: &Context, frames: &[Frame]) -> Verdict<Socket> {
    let mut socket = open(cx, &*client(cx)).await?;
    socket.send_together(frames).await;
    Ok(socket)
}

/// A ping follows the frames, so that the transcript shows whether the server read on. A pong alone
/// is no fault: some servers answer all pings of one read before they look at its messages.
async fn fatal(cx: &Context, frames: &[Frame], code: u16) -> Verdict {
    let frames = [frames, &[Frame::new(opcode::PING, "still open")]].concat();
    let expected = format!("close {code}, or the end of the connection");
    let pick = |it: &Message| it.is_end().then(|| it.clone());
    match after(cx, &frames).await?.find_map(&expected, pick).await? {
        Message::Dropped | Message::Close { code: None, .. } => Ok(()),
        Message::Close {
            code: Some(received),
            ..
        } if received == code => Ok(()),
        other => Err(failure(expected, other)),
    }
}

async fn unmasked(cx: &Context) -> Verdict {
    fatal(
        cx,
        &[Frame {
            masked: false,
            ..client(cx).question()
        }],
        1002,
    )
    .await
}

async fn reserved_bits(cx: &Context) -> Verdict {
    for reserved in [1, 2, 4] {
        fatal(
            cx,
            &[Frame {
                reserved,
                ..client(cx).question()
            }],
            1002,
        )
        .await?;
    }
    Ok(())
}

async fn reserved_opcode(cx: &Context) -> Verdict {
    fatal(cx, &[Frame::new(3, [])], 1002).await?;
    fatal(cx, &[Frame::new(11, [])], 1002).await
}

async fn long_control_frame(cx: &Context) -> Verdict {
    fatal(cx, &[Frame::new(opcode::PING, [0; 126])], 1002).await?;
    fatal(cx, &[Frame::new(opcode::PONG, [0; 126])], 1002).await
}

async fn fragmented_ping(cx: &Context) -> Verdict {
    fatal(cx, &Frame::new(opcode::PING, "ab").fragments(1), 1002).await
}

async fn stray_continuation(cx: &Context) -> Verdict {
    fatal(cx, &[Frame::new(opcode::CONTINUATION, "stray")], 1002).await
}

async fn interleaved_messages(cx: &Context) -> Verdict {
    let question = client(cx).question();
    fatal(cx, &[question.clone().unfinished(), question], 1002).await
}

async fn invalid_utf8(cx: &Context) -> Verdict {
    fatal(cx, &[Frame::new(opcode::TEXT, b"\"\xed\xa0\x80\"")], 1007).await?;
    fatal(
        cx,
        &Frame::new(opcode::TEXT, b"{}  \xe2\x82").fragments(3),
        1007,
    )
    .await
}

async fn invalid_close(cx: &Context) -> Verdict {
    fatal(cx, &[Frame::new(opcode::CLOSE, [3])], 1002).await?;
    fatal(cx, &[Frame::close(1005, b"")], 1002).await
}

async fn close_frame_sent(cx: &Context) -> Verdict {
    after(cx, &[Frame::new(3, [])])
        .await?
        .closed_with(1002)
        .await
        .map(drop)
}

async fn others_unharmed(cx: &Context) -> Verdict {
    let client = client(cx);
    let (mut bystander, mut offender) = (open(cx, &*client).await?, open(cx, &*client).await?);
    offender.send_frame(&Frame::new(3, [])).await;
    offender.end().await?;
    converse(&*client, &mut bystander).await
}

pub(super) const LIMITS: Requirement = Requirement {
    name: "websocket.limit",
    summary: "A client cannot make the server hold a message of any size.",
    checks: checks! {
        Choice announced_length: "A frame that announces a terabyte gets close 1009 before any of it is sent.";
        Choice endless_fragments: "Small fragments count towards the limit of their message.";
    },
};

async fn announced_length(cx: &Context) -> Verdict {
    let client = client(cx);
    let mut socket = open(cx, &*client).await?;
    socket
        .send_raw(&[client.question().header(1 << 40), vec![0; 4]].concat())
        .await;
    socket.closed_with(1009).await.map(drop)
}

async fn endless_fragments(cx: &Context) -> Verdict {
    let client = client(cx);
    let mut socket = open(cx, &*client).await?;
    socket
        .send_frame(&Frame::new(client.question().opcode, " ").unfinished())
        .await;
    let batch = Frame::new(opcode::CONTINUATION, [b' '; 1000])
        .unfinished()
        .encode()
        .repeat(100);
    // 20 MB at most. The pong shows that the server still listens.
    for _ in 0..200 {
        socket.send_raw(&batch).await;
        socket.send_frame(&Frame::new(opcode::PING, [])).await;
        let pick =
            |it: &Message| (it.is_end() || matches!(it, Message::Pong(_))).then(|| it.clone());
        match socket.find_map("a pong, or close 1009", pick).await? {
            Message::Pong(_) => {}
            // Closing with input unread resets the connection, which can discard the close frame.
            Message::Dropped
            | Message::Close {
                code: Some(1009), ..
            } => return Ok(()),
            other => return Err(failure("close 1009", other)),
        }
    }
    Err(failure(
        "close 1009",
        "a socket that is still open after 20 MB",
    ))
}
