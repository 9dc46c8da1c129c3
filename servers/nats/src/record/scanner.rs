//! Reading all of a store from async code.

use std::ops::ControlFlow;

use isogloss_core::BoxError;
use isogloss_record::store::{Scan, View};
use isogloss_record::{LogEntry, StoreError};
use tokio::sync::mpsc;

/// A group ends once it has this many bytes of records.
const GROUP_BYTES: usize = 1 << 20;

/// Gives a store's records as if their signers had submitted them.
pub(super) struct Scanner(mpsc::Receiver<Result<Vec<LogEntry>, StoreError>>);

impl Scanner {
    pub(super) fn new(
        view: impl FnOnce() -> Result<Box<dyn View + Send>, StoreError> + Send + 'static,
    ) -> Self {
        let (sender, groups) = mpsc::channel(1);
        tokio::task::spawn_blocking(move || {
            let (mut group, mut bytes) = (Vec::new(), 0);
            let scanned = view().and_then(|view| {
                view.scan(&Scan::all(), &mut |record, received| {
                    let signer = Some(record.signing_key());
                    group.push(LogEntry::new(record.to_shared(), received, signer));
                    bytes += record.as_bytes().len();
                    if bytes >= GROUP_BYTES {
                        bytes = 0;
                        if sender
                            .blocking_send(Ok(std::mem::take(&mut group)))
                            .is_err()
                        {
                            return ControlFlow::Break(());
                        }
                    }
                    ControlFlow::Continue(())
                })
            });
            // These fail only if no one is reading any more.
            let _ = sender.blocking_send(scanned.map(|()| group));
            let _ = sender.blocking_send(Ok(Vec::new()));
        });
        Self(groups)
    }

    /// The next records. There are none at the end.
    pub(super) async fn next(&mut self) -> Result<Vec<LogEntry>, BoxError> {
        Ok(self.0.recv().await.ok_or("the store's scan broke off")??)
    }
}
