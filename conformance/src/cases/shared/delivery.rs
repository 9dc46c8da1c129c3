use std::ops::Range;

use super::{Client, client, open};
use crate::cases::prelude::*;

/// A flood is 12 MiB, which is more than the kernel and a usual queue hold for a stalled reader.
const FLOOD_BATCHES: u64 = 24;
const FLOOD_BATCH: u64 = 8;
const FLOOD_PADDING: usize = 64 << 10;

pub(super) const DELIVERY: Requirement = Requirement {
    name: "delivery",
    summary: "A client that reads gets each of its events once and in order, whatever others do.",
    checks: checks! {
        Needed order: "Events arrive in the order in which they were caused, none missing or repeated.";
        Needed fan_out: "Each of ten sockets gets every event.";
        Needed after_subscribing: "An event caused straight after a subscription took effect is delivered.";
        Choice subscribe_race {needs Subscriptions}: "A subscription made while events flow has no hole from its first event on.";
        Needed after_a_peer_vanishes: "A subscriber that vanishes without a close costs the others nothing.";
        Needed frame_lengths {needs LargeEvents}: "Events that need each of the three forms of frame length arrive whole.";
        Choice burst {needs Floods}: "A burst of 500 events reaches a reader whole.";
        Choice slow_reader_delays_nobody {needs Floods}: "While one subscriber reads nothing of 12 MiB, another gets all of it.";
        Choice slow_reader_sees_no_hole {needs Floods}: "A reader that resumes gets an unbroken run of events: all of them, or some and then an end.";
    },
};

async fn listener(cx: &Context, client: &dyn Client) -> Verdict<Socket> {
    let mut socket = open(cx, client).await?;
    client.listen(&mut socket).await?;
    Ok(socket)
}

/// Expects exactly these events next.
async fn receive(client: &dyn Client, socket: &mut Socket, mut due: Range<u64>) -> Verdict {
    while !due.is_empty() {
        let message = socket.next(&format!("event {}", due.start)).await?;
        for number in client.numbers(&message)? {
            equal("the next event's number", due.next(), Some(number))?;
        }
    }
    Ok(())
}

async fn order(cx: &Context) -> Verdict {
    let client = client(cx);
    let mut socket = listener(cx, &*client).await?;
    for batch in [0..20, 20..21, 21..40] {
        client.emit(batch, 0).await?;
    }
    receive(&*client, &mut socket, 0..40).await
}

async fn fan_out(cx: &Context) -> Verdict {
    let client = client(cx);
    let mut sockets = Vec::new();
    for _ in 0..10 {
        sockets.push(listener(cx, &*client).await?);
    }
    client.emit(0..5, 0).await?;
    for socket in &mut sockets {
        receive(&*client, socket, 0..5).await?;
    }
    Ok(())
}

async fn after_subscribing(cx: &Context) -> Verdict {
    for round in 0..5 {
        // A dialect that shows what already exists must not see the last round's event.
        let mut cx = cx.clone();
        cx.tag += &round.to_string();
        let client = client(&cx);
        let mut socket = listener(&cx, &*client).await?;
        client.emit(0..1, 0).await?;
        receive(&*client, &mut socket, 0..1).await?;
    }
    Ok(())
}

async fn subscribe_race(cx: &Context) -> Verdict {
    const LAST: u64 = 60;
    let client = client(cx);
    let mut socket = open(cx, &*client).await?;
    client.emit(0..3, 0).await?;
    let flow = async {
        for start in (3..LAST).step_by(3) {
            client.emit(start..start + 3, 0).await?;
        }
        Ok(())
    };
    tokio::try_join!(flow, client.listen(&mut socket))?;
    client.emit(LAST..LAST + 1, 0).await?;

    let mut numbers = Vec::new();
    while !numbers.contains(&LAST) {
        numbers.extend(client.numbers(&socket.next("more events").await?)?);
    }
    equal(
        "the events' numbers",
        (numbers[0]..=LAST).collect(),
        numbers,
    )
}

async fn after_a_peer_vanishes(cx: &Context) -> Verdict {
    let client = client(cx);
    let (vanishing, mut socket) = (listener(cx, &*client).await?, listener(cx, &*client).await?);
    client.emit(0..3, 0).await?;
    drop(vanishing);
    client.emit(3..6, 0).await?;
    receive(&*client, &mut socket, 0..6).await
}

async fn frame_lengths(cx: &Context) -> Verdict {
    let client = client(cx);
    let mut socket = listener(cx, &*client).await?;
    for (number, padding) in (0..).zip([0, 200, 60_000, 70_000, 0]) {
        client.emit(number..number + 1, padding).await?;
        receive(&*client, &mut socket, number..number + 1).await?;
    }
    Ok(())
}

async fn burst(cx: &Context) -> Verdict {
    let client = client(cx);
    let mut socket = listener(cx, &*client).await?;
    tokio::try_join!(
        client.emit(0..500, 0),
        receive(&*client, &mut socket, 0..500)
    )
    .map(drop)
}

/// Floods two subscribers, and returns the one that has read none of it.
async fn flood(cx: &Context, client: &dyn Client) -> Verdict<Socket> {
    let (stalled, mut healthy) = (listener(cx, client).await?, listener(cx, client).await?);
    for batch in (0..FLOOD_BATCHES).map(|n| n * FLOOD_BATCH..(n + 1) * FLOOD_BATCH) {
        let reading = receive(client, &mut healthy, batch.clone());
        tokio::try_join!(client.emit(batch, FLOOD_PADDING), reading)?;
    }
    Ok(stalled)
}

async fn slow_reader_delays_nobody(cx: &Context) -> Verdict {
    flood(cx, &*client(cx)).await.map(drop)
}

async fn slow_reader_sees_no_hole(cx: &Context) -> Verdict {
    let client = client(cx);
    let mut socket = flood(cx, &*client).await?;
    let mut due = 0..FLOOD_BATCHES * FLOOD_BATCH;
    while !due.is_empty() {
        let message = socket
            .next(&format!("event {}, or an end", due.start))
            .await?;
        if message.is_end() {
            break;
        }
        // A dialect may say in its own words why it is about to close.
        let Ok(numbers) = client.numbers(&message) else {
            return socket.end().await.map(drop);
        };
        for number in numbers {
            equal("the next event's number", due.next(), Some(number))?;
        }
    }
    Ok(())
}
