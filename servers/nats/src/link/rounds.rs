//! Round trips that callers share.

use std::sync::atomic::{AtomicU64, Ordering};

use isogloss_core::Unavailable;
use tokio::sync::Mutex;

/// Runs one round at a time. Each serves all who asked before it began.
#[derive(Default)]
pub(crate) struct Rounds {
    begun: AtomicU64,
    finished: Mutex<u64>,
}

impl Rounds {
    /// Runs `round`, unless another that began after this call has succeeded. Cancel safe.
    pub(crate) async fn share(
        &self,
        round: impl Future<Output = Result<(), Unavailable>>,
    ) -> Result<(), Unavailable> {
        let too_early = self.begun.load(Ordering::SeqCst);
        let mut finished = self.finished.lock().await;
        if *finished <= too_early {
            let number = self.begun.fetch_add(1, Ordering::SeqCst) + 1;
            round.await?;
            *finished = number;
        }
        Ok(())
    }
}
