//! A rate limit for each of many keys.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Allows each key a burst of attempts, and then one more at each interval.
///
/// At most 100,000 keys are remembered; past that, those nearest to a full burst are forgotten.
#[derive(Debug)]
pub struct Throttle<K> {
    interval: Duration,
    /// How far ahead of now a key's refill may lie while it still has an attempt left.
    credit: Duration,
    refilled_at: Mutex<HashMap<K, Instant>>,
}

const MAX_KEYS: usize = 100_000;

impl<K: Hash + Eq> Throttle<K> {
    /// A throttle that allows `burst` attempts at once, and at least one.
    pub fn new(burst: u32, interval: Duration) -> Self {
        Self {
            interval,
            credit: interval.saturating_mul(burst.saturating_sub(1)),
            refilled_at: Mutex::default(),
        }
    }

    /// Spends one attempt, or tells how long it is until there is one.
    pub fn take(&self, key: K) -> Result<(), Duration> {
        let now = Instant::now();
        let mut keys = self.refilled_at.lock();
        if keys.len() >= MAX_KEYS {
            let mut times: Vec<_> = keys.values().copied().collect();
            let median = *times.select_nth_unstable(MAX_KEYS / 2).1;
            keys.retain(|_, at| *at > median.max(now));
        }
        let at = keys.entry(key).or_insert(now);
        let owed = at.saturating_duration_since(now);
        if owed > self.credit {
            return Err(owed - self.credit);
        }
        *at = now + owed + self.interval;
        Ok(())
    }

    /// Answers as [`take`](Self::take) would, and spends nothing.
    pub fn check(&self, key: &K) -> Result<(), Duration> {
        let refilled_at = self.refilled_at.lock().get(key).copied();
        match refilled_at.map(|at| at.saturating_duration_since(Instant::now())) {
            Some(owed) if owed > self.credit => Err(owed - self.credit),
            _ => Ok(()),
        }
    }

    /// Returns an attempt that should not count, such as a right password.
    pub fn give_back(&self, key: &K) {
        let mut keys = self.refilled_at.lock();
        let Some(at) = keys.get_mut(key) else { return };
        match at.checked_sub(self.interval) {
            Some(earlier) if earlier > Instant::now() => *at = earlier,
            _ => drop(keys.remove(key)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn allows_a_burst_and_then_one_per_interval() {
        let interval = Duration::from_secs(12);
        let throttle = Throttle::new(2, interval);
        assert_eq!([throttle.take(1), throttle.take(1)], [Ok(()), Ok(())]);
        assert_eq!(throttle.take(1), Err(interval));
        assert_eq!(throttle.check(&1), Err(interval));
        assert_eq!(throttle.take(2), Ok(()));
        assert_eq!([throttle.check(&2), throttle.take(2)], [Ok(()), Ok(())]);
        tokio::time::advance(interval).await;
        assert_eq!(throttle.take(1), Ok(()));
        throttle.give_back(&1);
        assert_eq!(
            [throttle.take(1), throttle.take(1)],
            [Ok(()), Err(interval)]
        );
    }
}
