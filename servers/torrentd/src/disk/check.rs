//! Hashing the pieces of those files that have changed, and no others.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use sha1::{Digest, Sha1};
use tokio::sync::{Semaphore, oneshot};

use super::{Disk, Known};
use crate::metainfo::{FileInfo, piece_bit};

const READ_BYTES: usize = 64 << 10;

/// More at once would only make a disk seek.
static TURNS: Semaphore = Semaphore::const_new(2);

pub(crate) struct Check {
    disk: Arc<Disk>,
    verdict: Verdict,
    pieces: BTreeSet<u64>,
}

/// Files are named by index.
#[derive(Default)]
pub(crate) struct Verdict {
    pub(crate) known: Known,
    pub(crate) changed: BTreeSet<usize>,
    /// Those that have a right piece, of the ones that were read.
    pub(crate) recognised: BTreeSet<usize>,
    /// Those that hold more than zeros in a piece that is not right.
    pub(crate) differing: BTreeSet<usize>,
}

/// A check under way, which ends when this is dropped.
pub(crate) type Checking = oneshot::Receiver<Result<Verdict>>;

impl Check {
    /// Of what differs between `known` and the disk's stamps.
    pub(crate) fn new(disk: Arc<Disk>, known: &Known) -> Self {
        let (metainfo, stamps) = (&disk.metainfo, disk.stamps());
        let (mut verdict, mut pieces) = (Verdict::default(), BTreeSet::new());
        let mut here = known.pieces.clone();
        here.resize(metainfo.pieces.div_ceil(8) as usize, 0);
        for file in &metainfo.files {
            let stamp = stamps.get(&file.index);
            if stamp != known.stamps.get(&file.index) {
                verdict.changed.insert(file.index);
                for (byte, bit) in metainfo.pieces_of(file, file.size).map(piece_bit) {
                    here[byte] &= !bit;
                }
                pieces.extend(metainfo.pieces_of(file, stamp.map_or(0, |it| it.size)));
            }
        }
        verdict.known = Known {
            pieces: here,
            stamps,
        };
        Self {
            disk,
            verdict,
            pieces,
        }
    }

    /// Gives the verdict at once if nothing need be read.
    pub(crate) fn start(self) -> Result<Verdict, Checking> {
        if self.pieces.is_empty() {
            return Ok(self.verdict);
        }
        let (done, checking) = oneshot::channel();
        tokio::spawn(async move {
            let _turn = TURNS.acquire().await;
            let run = move || {
                let verdict = self.run(|| done.is_closed());
                drop(done.send(verdict));
            };
            drop(tokio::task::spawn_blocking(run).await);
        });
        Err(checking)
    }

    fn run(mut self, is_abandoned: impl Fn() -> bool) -> Result<Verdict> {
        let (metainfo, mut buffer) = (Arc::clone(&self.disk.metainfo), vec![0; READ_BYTES]);
        for piece in std::mem::take(&mut self.pieces) {
            ensure!(!is_abandoned(), "the check was given up");
            let (mut hash, mut is_whole, mut with_data) = (Sha1::new(), true, Vec::new());
            for (file, range) in metainfo.parts_of(piece) {
                let end = file.map_or(range.end, |file| range.end.min(self.size_of(file)));
                is_whole &= end == range.end;
                for at in (range.start..end).step_by(READ_BYTES) {
                    let bytes = &mut buffer[..READ_BYTES.min((end - at) as usize)];
                    match file {
                        Some(file) => self.read(file, at, bytes, &mut with_data)?,
                        None => bytes.fill(0),
                    }
                    hash.update(bytes);
                }
            }
            if is_whole && hash.finalize()[..] == *metainfo.hash_of(piece) {
                let (byte, bit) = piece_bit(piece);
                self.verdict.known.pieces[byte] |= bit;
                self.verdict.recognised.extend(with_data);
            } else {
                self.verdict.differing.extend(with_data);
            }
        }
        Ok(self.verdict)
    }

    fn size_of(&self, file: &FileInfo) -> u64 {
        let stamp = self.verdict.known.stamps.get(&file.index);
        stamp.map_or(0, |it| it.size)
    }

    fn read(
        &self,
        file: &FileInfo,
        at: u64,
        bytes: &mut [u8],
        with_data: &mut Vec<usize>,
    ) -> Result<()> {
        (self.disk.read(file.index, at, bytes)).context("the data cannot be checked")?;
        if with_data.last() != Some(&file.index) && bytes.iter().any(|it| *it != 0) {
            with_data.push(file.index);
        }
        Ok(())
    }
}
