//! Who may call the backend now: a bounded number, in order, and only a few while it hangs.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

/// The most calls that try a hanging backend at once.
const PROBES: usize = 4;

const HANGS: &str = "it was not sent, since the backend lets calls time out";

pub(super) struct Turns {
    all: Arc<Semaphore>,
    uploads: Arc<Semaphore>,
    probes: Arc<Semaphore>,
    call_timeout: Duration,
    queue_timeout: Duration,
    /// So many time-outs, in the time of one, mean that the backend hangs: they took half the turns.
    too_many: usize,
    health: Mutex<Health>,
    began_to_hang: Notify,
}

/// The right to make one call, until it is dropped.
pub(super) type Turn = Vec<OwnedSemaphorePermit>;

#[derive(Clone, Copy)]
pub(super) enum Length {
    Short,
    /// An upload, which may hold its turn for an hour.
    Long,
}

#[derive(Default)]
struct Health {
    timeouts: VecDeque<Instant>,
    /// Each failed probe puts this off. With no one calling, a hang is soon forgotten.
    hangs_until: Option<Instant>,
}

impl Turns {
    pub(super) fn new(count: usize, call_timeout: Duration, queue_timeout: Duration) -> Self {
        let permits = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        Self {
            all: permits(count),
            uploads: permits(count.div_ceil(4)),
            probes: permits(PROBES),
            call_timeout,
            queue_timeout,
            too_many: count.div_ceil(2),
            health: Mutex::default(),
            began_to_hang: Notify::new(),
        }
    }

    pub(super) async fn take(&self, length: Length) -> Result<Turn> {
        let needed = match length {
            Length::Short => vec![&self.all],
            Length::Long => vec![&self.uploads, &self.all],
        };
        // Made before the check, so that a hang that begins just after it is not missed.
        let began_to_hang = self.began_to_hang.notified();
        if self.health.lock().hangs() {
            let needed = [&self.probes].into_iter().chain(needed);
            let free = needed.map(|permits| Arc::clone(permits).try_acquire_owned().ok());
            return free.collect::<Option<_>>().context(HANGS);
        }
        let wait = async {
            let mut turn = Turn::new();
            for permits in needed {
                turn.push(Arc::clone(permits).acquire_owned().await?);
            }
            Ok(turn)
        };
        tokio::select! {
            biased;
            () = began_to_hang => bail!(HANGS),
            turn = timeout(self.queue_timeout, wait) => match turn {
                Ok(turn) => turn,
                Err(_) => bail!("it waited longer than callback.queue_timeout for its turn"),
            },
        }
    }

    pub(super) fn note_timeout(&self) {
        let (now, mut health) = (Instant::now(), self.health.lock());
        health.timeouts.retain(|at| now - *at < self.call_timeout);
        if health.hangs() || health.timeouts.len() + 1 >= self.too_many {
            health.timeouts.clear();
            health.hangs_until = Some(now + 2 * self.call_timeout);
            self.began_to_hang.notify_waiters();
        } else {
            health.timeouts.push_back(now);
        }
    }

    /// Notes a call that ended in time, well or not.
    pub(super) fn note_end(&self) {
        self.health.lock().hangs_until = None;
    }
}

impl Health {
    fn hangs(&self) -> bool {
        self.hangs_until.is_some_and(|end| Instant::now() < end)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::time::advance;

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(5);

    fn turns() -> Turns {
        Turns::new(16, TIMEOUT, Duration::from_secs(120))
    }

    /// All the turns that are given without a wait.
    fn free(turns: &Turns, length: Length) -> Vec<Turn> {
        std::iter::from_fn(|| turns.take(length).now_or_never()?.ok()).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_hang_empties_the_queue_and_lets_probes_through_until_one_ends_in_time() {
        let turns = turns();
        let under_way = free(&turns, Length::Short);
        let mut queued = Box::pin(turns.take(Length::Short));
        for _ in 0..8 {
            assert!(queued.as_mut().now_or_never().is_none());
            turns.note_timeout();
            // A backend that answers some calls can hang all the same.
            if !turns.health.lock().hangs() {
                turns.note_end();
            }
        }
        drop(under_way);
        assert!(queued.now_or_never().unwrap().is_err());
        for _ in 0..3 {
            let probes = free(&turns, Length::Short);
            assert_eq!(probes.len(), PROBES);
            assert!(turns.take(Length::Short).now_or_never().unwrap().is_err());
            advance(TIMEOUT).await;
            turns.note_timeout();
        }
        turns.note_end();
        assert_eq!(free(&turns, Length::Short).len(), 16);
    }

    #[tokio::test(start_paused = true)]
    async fn stray_timeouts_and_old_hangs_cost_no_one_a_turn() {
        let turns = turns();
        for _ in 0..20 {
            turns.note_timeout();
            assert_eq!(free(&turns, Length::Short).len(), 16);
            advance(TIMEOUT / 4).await;
        }
        (0..8).for_each(|_| turns.note_timeout());
        advance(2 * TIMEOUT).await;
        assert_eq!(free(&turns, Length::Short).len(), 16);
    }

    #[tokio::test(start_paused = true)]
    async fn uploads_take_a_quarter_of_the_turns() {
        let turns = turns();
        let uploads = free(&turns, Length::Long);
        let mut queued = Box::pin(turns.take(Length::Long));
        assert!(queued.as_mut().now_or_never().is_none());
        assert_eq!((uploads.len(), free(&turns, Length::Short).len()), (4, 12));
        drop(uploads);
        assert!(queued.await.is_ok());
    }
}
