use super::*;

/// A flood is 12 MiB, which is more than the kernel and a usual queue hold for a stalled reader.
const FLOOD_UPDATES: u64 = 192;
const FLOOD_PADDING: usize = 64 << 10;

pub(super) const DELIVERY: Requirement = Requirement {
    name: "mercure.delivery",
    summary: "A subscriber that reads gets each of its updates once and in order, whatever others do.",
    checks: checks! {
        Needed order: "Updates arrive in the order in which they were accepted, none missing or repeated.";
        Needed fan_out: "Each of ten streams gets every update.";
        Needed after_subscribing: "An update posted straight after the head of the response is delivered.";
        Needed after_a_peer_vanishes: "A subscriber that vanishes costs the others nothing.";
        Needed several_publishers: "The updates of publishers that post at once all arrive, each one's in order.";
        Choice slow_reader: "A stream that is not read for 12 MiB delays no other, and then has all of it, or some and an end.";
    },
};

async fn order(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let mut stream = hub.subscribed().await?;
    hub.emit(0..20).await?;
    receive(&mut stream, 0..20).await?;
    hub.has_only(&mut stream, &[]).await
}

async fn fan_out(cx: &Context) -> Verdict {
    let (hub, mut streams) = (Hub::new(cx), Vec::new());
    for _ in 0..10 {
        streams.push(hub.subscribed().await?);
    }
    hub.emit(0..5).await?;
    for stream in &mut streams {
        receive(stream, 0..5).await?;
    }
    Ok(())
}

async fn after_subscribing(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    for _ in 0..5 {
        hub.has_only(&mut hub.subscribed().await?, &[]).await?;
    }
    Ok(())
}

async fn after_a_peer_vanishes(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let (vanishing, mut stream) = (hub.subscribed().await?, hub.subscribed().await?);
    hub.emit(0..3).await?;
    drop(vanishing);
    hub.emit(3..6).await?;
    receive(&mut stream, 0..6).await
}

async fn several_publishers(cx: &Context) -> Verdict {
    let hub = Hub::new(cx);
    let mut stream = hub.subscribed().await?;
    tokio::try_join!(hub.emit(0..10), hub.emit(10..20), hub.emit(20..30))?;
    let mut numbers = Vec::new();
    for _ in 0..30 {
        let event = stream.next("30 updates").await?;
        numbers.push(
            event
                .data
                .parse::<u64>()
                .map_err(|_| failure("a number", &event))?,
        );
    }
    // The sort is stable, so it keeps each publisher's order.
    numbers.sort_by_key(|number| number / 10);
    equal("the updates, by publisher", Vec::from_iter(0..30), numbers)?;
    hub.has_only(&mut stream, &[]).await
}

async fn slow_reader(cx: &Context) -> Verdict {
    let (hub, padding) = (Hub::new(cx), "x".repeat(FLOOD_PADDING));
    let is_whole = |number: u64, event: Event| {
        let expected = format_args!("update {number}, whole");
        ensure(event.data == format!("{number}{padding}"), expected, &event)
    };
    let (mut stalled, mut healthy) = (hub.subscribed().await?, hub.subscribed().await?);
    for number in 0..FLOOD_UPDATES {
        let mut request = hub.post_usual(&[("data", &number.to_string())]);
        // It needs no escapes, and a debug build would take long to find that out.
        request.body.extend_from_slice(padding.as_bytes());
        accepted(&hub.attempt(request).await?)?;
        is_whole(number, healthy.next("the next update").await?)?;
    }
    for number in 0..FLOOD_UPDATES {
        let Some(event) = stalled.next_or_end("the next update, or an end").await? else {
            break;
        };
        is_whole(number, event)?;
    }
    Ok(())
}
