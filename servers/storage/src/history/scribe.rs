//! The thread that writes entries and then applies them, so that both happen in one order.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::thread::{self, JoinHandle};

use isogloss_core::Bytes;
use isogloss_core::history::{Applied, Entry, Ledger};
use isogloss_core::storage::StorageError;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use super::QUEUE_LENGTH;
use super::files::{Files, JOURNAL, SNAPSHOT};
use super::frames::{self, Unreadable};

/// A snapshot is taken when the journals have outgrown the last one, and this.
const MIN_JOURNAL_BYTES: u64 = 4 << 20;

pub(super) struct Order {
    pub(super) entries: Vec<Entry>,
    pub(super) encoded: Vec<Bytes>,
    pub(super) done: oneshot::Sender<Result<Vec<Applied>, StorageError>>,
}

pub(super) struct Scribe {
    files: Files,
    ledger: Ledger,
    runtime: Handle,
    /// The number of the journal that is written.
    number: u64,
    /// How much of it is whole.
    end: u64,
    /// Opened for the first write, so that a start needs no room, and anew after a failed one.
    file: Option<File>,
    journal_bytes: u64,
    snapshot_bytes: u64,
    compaction: Option<JoinHandle<io::Result<u64>>>,
}

impl Scribe {
    /// Reads what is stored into `ledger`. If there is nothing, stores the ledger's new epoch.
    pub(super) fn load(
        files: Files,
        ledger: Ledger,
        runtime: Handle,
    ) -> Result<Self, StorageError> {
        let numbers = |kind| files.numbers(kind).map_err(|error| files.failed(error));
        let (snapshot, mut journals) = (numbers(SNAPSHOT)?.pop(), numbers(JOURNAL)?);
        let mut scribe = Self {
            files,
            ledger,
            runtime,
            number: snapshot.unwrap_or(1),
            end: 0,
            file: None,
            journal_bytes: 0,
            snapshot_bytes: 0,
            compaction: None,
        };
        if snapshot.is_none() && journals.is_empty() {
            scribe.create().map_err(|it| scribe.files.failed(it))?;
            return Ok(scribe);
        }
        scribe.load_snapshot()?;
        journals.retain(|number| *number >= scribe.number);
        // Counted, and not listed, so that a missing one is an error.
        for number in (scribe.number..).take(journals.len()) {
            scribe.load_journal(number, Some(&number) == journals.last())?;
        }
        Ok(scribe)
    }

    pub(super) fn work(mut self, mut queue: mpsc::Receiver<Order>) {
        let mut orders = Vec::new();
        while queue.blocking_recv_many(&mut orders, QUEUE_LENGTH) > 0 {
            let written = self.write(&orders);
            if let Err(error) = &written {
                tracing::error!(%error, "cannot write the history");
            }
            for Order { entries, done, .. } in orders.drain(..) {
                let apply = |entry| self.runtime.block_on(self.ledger.apply(entry));
                drop(done.send(match &written {
                    Ok(()) => Ok(entries.into_iter().map(apply).collect()),
                    Err(error) => Err(StorageError::failed(error.to_string())),
                }));
            }
            if written.is_ok() {
                self.compact_if_due();
            }
        }
        self.finish_compaction();
    }

    fn create(&self) -> io::Result<()> {
        self.files.create()?;
        let empty = self.ledger.snapshot(usize::MAX);
        let written = empty.map(|it| self.files.write_snapshot(self.number, it));
        written.transpose().map(drop)
    }

    fn load_snapshot(&mut self) -> Result<(), StorageError> {
        let mut reader = self.files.read(self.number, SNAPSHOT)?;
        let mut fault = None;
        let frames = std::iter::from_fn(|| reader.next().map_err(|it| fault = Some(it)).ok()?);
        let restored = self.ledger.restore(frames.flatten());
        self.snapshot_bytes = reader.end();
        restored.map_err(|error| {
            let fault = fault.unwrap_or(Unreadable::Damaged(reader.end()));
            self.unless_newer(error, self.number, SNAPSHOT, fault)
        })
    }

    fn load_journal(&mut self, number: u64, is_last: bool) -> Result<(), StorageError> {
        let mut reader = self.files.read(number, JOURNAL)?;
        let unreadable = |fault| self.files.unreadable(number, JOURNAL, fault);
        while let Some(entries) = reader.next().map_err(unreadable)? {
            for entry in entries {
                let damaged = Unreadable::Damaged(reader.end());
                let explain = |error| self.unless_newer(error, number, JOURNAL, damaged);
                self.ledger.load(Entry::decode(&entry).map_err(explain)?);
            }
        }
        if !is_last && !reader.is_at_end() {
            return Err(unreadable(Unreadable::Damaged(reader.end())));
        }
        (self.number, self.end) = (number, reader.end());
        self.journal_bytes += self.end;
        Ok(())
    }

    fn unless_newer(
        &self,
        error: StorageError,
        number: u64,
        kind: &str,
        fault: Unreadable,
    ) -> StorageError {
        match error {
            StorageError::NewerFormat { .. } => error,
            _ => self.files.unreadable(number, kind, fault),
        }
    }

    fn write(&mut self, orders: &[Order]) -> io::Result<()> {
        let mut out = Vec::new();
        if self.end == 0 {
            frames::push_header(&mut out);
        }
        frames::push_frame(&mut out, orders.iter().flat_map(|order| &order.encoded));
        let mut file = match self.file.take() {
            Some(file) => file,
            None => {
                let mut file = self.files.open_journal(self.number)?;
                file.set_len(self.end)?;
                file.seek(SeekFrom::Start(self.end))?;
                file
            }
        };
        let written = file.write_all(&out).and_then(|()| file.sync_data());
        written.inspect_err(|_| drop(file.set_len(self.end)))?;
        self.file = Some(file);
        self.end += out.len() as u64;
        self.journal_bytes += out.len() as u64;
        Ok(())
    }

    /// Goes on in a new journal, while another thread writes the snapshot that precedes it.
    fn compact_if_due(&mut self) {
        if (self.compaction.as_ref()).is_some_and(|it| !it.is_finished()) {
            return;
        }
        self.finish_compaction();
        if self.journal_bytes < self.snapshot_bytes.max(MIN_JOURNAL_BYTES) {
            return;
        }
        let Some(snapshot) = self.ledger.snapshot(usize::MAX) else {
            return;
        };
        (self.number, self.end, self.file, self.journal_bytes) = (self.number + 1, 0, None, 0);
        let (files, number) = (self.files.clone(), self.number);
        let compaction = thread::Builder::new()
            .name("isogloss-snapshot".into())
            .spawn(move || files.write_snapshot(number, snapshot));
        self.compaction = compaction.inspect_err(warn).ok();
    }

    fn finish_compaction(&mut self) {
        match self.compaction.take().map(JoinHandle::join) {
            Some(Ok(Ok(bytes))) => self.snapshot_bytes = bytes,
            Some(Ok(Err(error))) => warn(&error),
            Some(Err(_)) | None => {}
        }
    }
}

fn warn(error: &io::Error) {
    tracing::warn!(%error, "cannot compact the history, which takes more room until the next try");
}
