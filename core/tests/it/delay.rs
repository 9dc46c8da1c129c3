use std::time::Duration;

use isogloss_core::{CloseReason, Hub, Key, Limits};
use tokio::time::Instant;

use crate::support::{event, number, server, subscriber};

const DELAY: Duration = Duration::from_millis(100);

async fn hub() -> Hub {
    Hub::builder().write_delay(DELAY).build().await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn events_wait_together_and_none_for_longer_than_the_delay() {
    let hub = hub().await;
    let server = server(&hub, Limits::default());
    let (mut client, _feed) = subscriber(&server, "default/ann", &[Key::topic("news")]).await;
    for round in [0, 2] {
        tokio::time::sleep(DELAY / 3).await;
        let start = Instant::now();
        hub.publish([event("news", round, 0)]).await.unwrap();
        tokio::time::sleep(DELAY / 2).await;
        hub.publish([event("news", round + 1, 0)]).await.unwrap();
        for n in round..round + 2 {
            assert_eq!(number(&client.text().await), n);
            assert_eq!(start.elapsed(), DELAY);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_reply_a_close_or_much_data_ends_the_wait() {
    let hub = hub().await;
    let server = server(&hub, Limits::default());
    let (mut client, _feed) = subscriber(&server, "default/ann", &[Key::topic("news")]).await;
    tokio::time::sleep(DELAY).await;
    let start = Instant::now();

    hub.publish([event("news", 0, 0)]).await.unwrap();
    client.peer().send("reply");
    assert_eq!(number(&client.text().await), 0);
    assert_eq!(client.text().await, "reply");

    hub.publish([event("news", 1, 70_000)]).await.unwrap();
    assert_eq!(number(&client.text().await), 1);

    hub.publish([event("news", 2, 0)]).await.unwrap();
    client.peer().close(CloseReason::Normal);
    assert_eq!(number(&client.text().await), 2);
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn the_wait_ends_though_the_publishers_runtime_has() {
    let hub = hub().await;
    let server = server(&hub, Limits::default());
    let (mut client, _feed) = subscriber(&server, "default/ann", &[Key::topic("news")]).await;
    tokio::time::sleep(DELAY).await;
    let publishing = std::thread::spawn(move || {
        let mut brief = tokio::runtime::Builder::new_current_thread();
        let brief = brief.enable_time().build().unwrap();
        brief.block_on(hub.publish([event("news", 7, 0)]))
    });
    publishing.join().unwrap().unwrap();
    let text = tokio::time::timeout(2 * DELAY, client.text()).await;
    assert_eq!(number(&text.unwrap()), 7);
}
