//! The default store, on LMDB.

use std::{collections::BinaryHeap, fmt, fs, ops::Bound, path::Path};

use heed::{CommitOrAbort, Env, RoTxn, RwTxn, WithoutTls, types::Bytes};

use super::environment::{claim_process_id, create_files, map_what_fits};
use super::{IndexKey, RecordStore, Scan, Transaction, View, Visitor};
use crate::{Record, Reference, StoreError, Timestamp};

const FORMAT: u64 = 1;
const FORMAT_KEY: &[u8] = b"format";
const POSITION_KEY: &[u8] = b"position";

/// An embedded [`RecordStore`] in one directory, indexed by ID, address, time, author, subkey, kind
/// and tag.
///
/// A crash or a full disk leaves it as of its last commit, with nothing to repair. Other processes
/// may open it at the same time, which is how a running server is backed up. They are told apart by
/// their ids, so of two with the same id, as in two containers, the second is refused. The directory
/// must be on a local file system.
#[derive(Clone)]
pub struct DiskStore {
    env: Env<WithoutTls>,
    tables: Tables,
}

impl DiskStore {
    /// Opens the store in `dir`, creating it if need be. It may grow to 1 TiB (1 GiB on a 32-bit
    /// system). A store in a newer format is refused, untouched.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self, StoreError> {
        Self::with_max_size(dir, usize::try_from(1_u64 << 40).unwrap_or(1 << 30))
    }

    /// Like [`open`](Self::open), for a store that acts as if the disk were full at `max_size`
    /// bytes. That much address space is reserved, but no memory or disk. Under a cap on address
    /// space it takes less, and logs how far the store can then grow.
    pub fn with_max_size(dir: impl AsRef<Path>, max_size: usize) -> Result<Self, StoreError> {
        let dir = dir.as_ref();
        Self::open_in(dir, max_size).map_err(|cause| {
            StoreError::new(format!(
                "cannot open the record store in {}: {cause}",
                dir.display()
            ))
        })
    }

    fn open_in(dir: &Path, max_size: usize) -> Result<Self, StoreError> {
        create_files(dir).map_err(StoreError::new)?;
        let env = map_what_fits(dir, max_size).map_err(engine)?;
        env.clear_stale_readers().map_err(engine)?;
        claim_process_id(&env)?;
        let tables = Tables::open(&env).map_err(engine)?.map_err(|format| {
            StoreError::new(format!(
                "it has format {format}, and this version reads only format {FORMAT}"
            ))
        })?;
        // LMDB syncs its file, but not the directory entries that lead to it.
        #[cfg(unix)]
        for dir in env.path().ancestors().take(2) {
            fs::File::open(dir)
                .and_then(|dir| dir.sync_all())
                .map_err(StoreError::new)?;
        }
        Ok(Self { env, tables })
    }
}

impl RecordStore for DiskStore {
    fn snapshot(&self) -> Result<Box<dyn View + Send>, StoreError> {
        let txn = self.env.clone().static_read_txn().map_err(engine)?;
        Ok(Box::new(Open {
            txn,
            tables: self.tables,
        }))
    }

    fn begin(&self) -> Result<Box<dyn Transaction + '_>, StoreError> {
        // A backup that was killed would otherwise keep freed pages from ever being reused.
        self.env.clear_stale_readers().map_err(engine)?;
        let txn = self.env.write_txn().map_err(engine)?;
        Ok(Box::new(Open {
            txn,
            tables: self.tables,
        }))
    }
}

impl fmt::Debug for DiskStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("DiskStore").field(&self.env.path()).finish()
    }
}

type Table = heed::Database<'static, Bytes, Bytes>;

#[derive(Clone, Copy)]
struct Tables {
    /// The format and the position.
    meta: Table,
    /// ID to time of receipt and record. IDs start with the time, so this is the time index too.
    records: Table,
    /// Address to ID.
    addresses: Table,
    /// An index key followed by an ID, to nothing.
    index: Table,
}

impl Tables {
    /// Opens or creates the tables, or gives the number of a format that is not ours.
    fn open(env: &Env<WithoutTls>) -> heed::Result<Result<Self, u64>> {
        let opened = env.create_databases_and_commit(env.write_txn()?, |opener, txn| {
            let meta = opener.create_database::<Bytes, Bytes>(txn, Some("meta"))?;
            match meta.get(txn, FORMAT_KEY)?.map(number) {
                Some(FORMAT) => {}
                Some(other) => return Ok(CommitOrAbort::Abort(other)),
                None => meta.put(txn, FORMAT_KEY, &FORMAT.to_be_bytes())?,
            }
            let mut table = |name| opener.create_database(txn, Some(name));
            let tables = [
                meta,
                table("records")?,
                table("addresses")?,
                table("index")?,
            ];
            heed::Result::Ok(CommitOrAbort::Commit(tables))
        })?;
        Ok(match opened {
            CommitOrAbort::Commit([meta, records, addresses, index]) => Ok(Self {
                meta,
                records,
                addresses,
                index,
            }),
            CommitOrAbort::Abort(format) => Err(format),
        })
    }
}

/// The tables, within a transaction of either sort.
struct Open<T> {
    txn: T,
    tables: Tables,
}

trait Readable {
    fn reader(&self) -> &RoTxn<'_>;
}

impl Readable for RoTxn<'_, WithoutTls> {
    fn reader(&self) -> &RoTxn<'_> {
        self
    }
}

impl Readable for RwTxn<'_> {
    fn reader(&self) -> &RoTxn<'_> {
        self
    }
}

impl<T: Readable> View for Open<T> {
    fn position(&self) -> Result<u64, StoreError> {
        Ok(self.read(self.tables.meta, POSITION_KEY)?.map_or(0, number))
    }

    fn get(&self, reference: &Reference) -> Result<Option<Record>, StoreError> {
        let name = reference.as_bytes().as_slice();
        let id = match reference.is_address() {
            true => self.read(self.tables.addresses, name)?,
            false => Some(name),
        };
        let Some(id) = id else { return Ok(None) };
        let value = self.read(self.tables.records, id)?;
        value
            .map(|value| Ok(decode(value)?.0.to_shared()))
            .transpose()
    }

    fn scan(&self, scan: &Scan<'_>, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        if let Some(keys) = scan.keys {
            return self.scan_index(keys, scan, visit);
        }
        let (start, end) = (scan.ids.start.as_bytes(), scan.ids.end.as_bytes());
        for row in self.descend(self.tables.records, start, end)? {
            let (record, received) = decode(row.map_err(engine)?.1)?;
            if visit(record, received).is_break() {
                break;
            }
        }
        Ok(())
    }
}

impl<T: Readable> Open<T> {
    /// Merges the runs of IDs that are filed under each key.
    fn scan_index(
        &self,
        keys: &[IndexKey],
        scan: &Scan<'_>,
        visit: &mut Visitor<'_>,
    ) -> Result<(), StoreError> {
        let mut runs = Vec::with_capacity(keys.len());
        for key in keys {
            let (start, end) = (
                index_row(key, &scan.ids.start),
                index_row(key, &scan.ids.end),
            );
            runs.push(self.descend(self.tables.index, &start, &end)?);
        }
        let mut next_of = |run: usize| {
            let row = runs[run].next().transpose().map_err(engine)?;
            Ok(row.map(|(row, _)| (&row[size_of::<IndexKey>()..], run)))
        };
        let mut heads = BinaryHeap::with_capacity(keys.len());
        for run in 0..keys.len() {
            heads.extend(next_of(run)?);
        }

        let mut last = None;
        while let Some((id, run)) = heads.pop() {
            if last.replace(id) != Some(id) {
                let value = self.read(self.tables.records, id)?.ok_or_else(damaged)?;
                let (record, received) = decode(value)?;
                if visit(record, received).is_break() {
                    break;
                }
            }
            heads.extend(next_of(run)?);
        }
        Ok(())
    }

    fn read(&self, table: Table, key: &[u8]) -> Result<Option<&[u8]>, StoreError> {
        table.get(self.txn.reader(), key).map_err(engine)
    }

    fn descend(
        &self,
        table: Table,
        start: &[u8],
        end: &[u8],
    ) -> Result<heed::RoRevRange<'_, Bytes, Bytes>, StoreError> {
        let range = (Bound::Included(start), Bound::Excluded(end));
        table.rev_range(self.txn.reader(), &range).map_err(engine)
    }
}

impl Transaction for Open<RwTxn<'_>> {
    fn view(&self) -> &dyn View {
        self
    }

    fn insert(&mut self, record: &Record, received: Timestamp) -> Result<(), StoreError> {
        let Self { txn, tables } = self;
        let id = record.id();
        let value = [&received.as_millis().to_be_bytes(), record.as_bytes()].concat();
        tables
            .records
            .put(txn, id.as_bytes(), &value)
            .map_err(engine)?;
        tables
            .addresses
            .put(txn, record.address().as_bytes(), id.as_bytes())
            .map_err(engine)?;
        for key in IndexKey::of(record) {
            tables
                .index
                .put(txn, &index_row(&key, &id), &[])
                .map_err(engine)?;
        }
        Ok(())
    }

    fn remove(&mut self, record: &Record) -> Result<(), StoreError> {
        let Self { txn, tables } = self;
        let id = record.id();
        tables.records.delete(txn, id.as_bytes()).map_err(engine)?;
        tables
            .addresses
            .delete(txn, record.address().as_bytes())
            .map_err(engine)?;
        for key in IndexKey::of(record) {
            tables
                .index
                .delete(txn, &index_row(&key, &id))
                .map_err(engine)?;
        }
        Ok(())
    }

    fn commit(self: Box<Self>, position: u64) -> Result<(), StoreError> {
        let Self { mut txn, tables } = *self;
        tables
            .meta
            .put(&mut txn, POSITION_KEY, &position.to_be_bytes())
            .map_err(engine)?;
        txn.commit().map_err(engine)
    }
}

fn index_row(key: &IndexKey, id: &Reference) -> [u8; 64] {
    let mut row = [0; 64];
    row[..16].copy_from_slice(key.as_bytes());
    row[16..].copy_from_slice(id.as_bytes());
    row
}

fn decode(value: &[u8]) -> Result<(Record<&[u8]>, Timestamp), StoreError> {
    let (received, record) = value.split_at_checked(8).ok_or_else(damaged)?;
    let record = Record::parse_trusted(record).map_err(|_| damaged())?;
    Ok((record, Timestamp::from_millis(number(received))))
}

fn number(big_endian: &[u8]) -> u64 {
    big_endian
        .iter()
        .fold(0, |number, byte| number << 8 | u64::from(*byte))
}

fn damaged() -> StoreError {
    StoreError::new("the record store is damaged: restore it from a backup")
}

fn engine(error: heed::Error) -> StoreError {
    match error {
        heed::Error::Mdb(heed::MdbError::MapFull) => {
            StoreError::new("the record store has reached its maximum size")
        }
        other => StoreError::new(other),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(target_os = "linux")]
    fn the_lock_file_needs_no_more_disk_later() {
        use std::os::unix::fs::MetadataExt;
        let dir = tempfile::tempdir().unwrap();
        // As a first start on a full disk leaves it.
        fs::write(dir.path().join("lock.mdb"), [0; 4096]).unwrap();
        let _store = DiskStore::open(&dir).unwrap();
        let lock = fs::metadata(dir.path().join("lock.mdb")).unwrap();
        assert!(lock.blocks() * 512 >= lock.len());
    }

    #[test]
    #[cfg(all(target_os = "linux", target_pointer_width = "64"))]
    fn a_map_that_does_not_fit_is_made_smaller() {
        let dir = tempfile::tempdir().unwrap();
        let store = DiskStore::with_max_size(&dir, 1 << 62).unwrap();
        assert!((1 << 20..1 << 56).contains(&store.env.info().map_size));
        store.begin().unwrap().commit(7).unwrap();
        assert_eq!(store.snapshot().unwrap().position().unwrap(), 7);
    }

    #[test]
    fn a_newer_format_is_refused_untouched() {
        let dir = tempfile::tempdir().unwrap();
        let store = DiskStore::open(&dir).unwrap();
        let mut txn = store.env.write_txn().unwrap();
        store
            .tables
            .meta
            .put(&mut txn, FORMAT_KEY, &2_u64.to_be_bytes())
            .unwrap();
        txn.commit().unwrap();
        drop(store);
        let contents = || fs::read(dir.path().join("data.mdb")).unwrap();
        let before = contents();

        let error = DiskStore::open(&dir).unwrap_err().to_string();
        assert!(error.contains("it has format 2"), "{error}");
        assert!(contents() == before);
    }
}
