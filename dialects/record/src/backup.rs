//! Copies a store to a file and back, whichever [`RecordStore`] it is.
//!
//! A backup holds every record, private ones too, with its time of receipt.

use std::{
    io::{self, BufReader, BufWriter, Read, Write},
    ops::ControlFlow,
};

use bytes::Bytes;

use crate::commit::commit;
use crate::record::Validator;
use crate::store::{IndexKey, RecordStore, Scan};
use crate::wire::SubmissionCode;
use crate::{InvalidRecord, Kind, LogEntry, MAX_RECORD_LEN, StoreError, Timestamp};

const MAGIC: &[u8; 16] = b"isogloss-records";
const FORMAT: u32 = 1;

/// An import commits when it has read this many bytes.
const GROUP_BYTES: usize = 4 << 20;

/// Writes one consistent state of `store` to `out`, and returns the number of records.
/// Submissions can go on meanwhile.
pub fn export(store: &dyn RecordStore, out: impl Write) -> Result<u64, BackupError> {
    let mut out = BufWriter::new(out);
    out.write_all(MAGIC)?;
    out.write_all(&FORMAT.to_le_bytes())?;

    let snapshot = store.snapshot()?;
    let mut count = 0_u64;
    // Key schedules go first: where the backup is merged into other records, they prove subkeys.
    let schedules = [IndexKey::kind(Kind::KEY_SCHEDULE)];
    for keys in [Some(&schedules[..]), None] {
        let mut written = Ok(());
        snapshot.scan(
            &Scan {
                keys,
                ..Scan::all()
            },
            &mut |record, received| {
                if (record.kind() == Kind::KEY_SCHEDULE) == keys.is_some() {
                    written = write_item(&mut out, received.as_millis(), record.as_bytes());
                    count += 1;
                }
                match written {
                    Ok(()) => ControlFlow::Continue(()),
                    Err(_) => ControlFlow::Break(()),
                }
            },
        )?;
        written?;
    }
    write_item(&mut out, count, &[])?;
    out.flush()?;
    Ok(count)
}

/// Validates the records of a backup and merges them into `store`, by the rules for a submission
/// from each one's signer. No subscriber is told. After an error, part of the backup may have been
/// imported; importing it again is safe.
pub fn import(store: &dyn RecordStore, input: impl Read) -> Result<Imported, BackupError> {
    let mut input = BufReader::new(input);
    match read_array(&mut input) {
        Ok(magic) if magic == *MAGIC => {}
        Ok(_) | Err(BackupError::Incomplete) => return Err(BackupError::NotABackup),
        Err(other) => return Err(other),
    }
    match u32::from_le_bytes(read_array(&mut input)?) {
        FORMAT => {}
        other => return Err(BackupError::Format(other)),
    }

    let mut imported = Imported::default();
    let mut validator = Validator::default();
    let (mut group, mut group_bytes) = (Vec::new(), 0);
    for count in 0.. {
        let invalid = |cause| BackupError::Record {
            number: count + 1,
            cause,
        };
        let len = u32::from_le_bytes(read_array(&mut input)?) as usize;
        let number = u64::from_le_bytes(read_array(&mut input)?);
        if len == 0 {
            if number != count || input.read(&mut [0])? != 0 {
                return Err(BackupError::Incomplete);
            }
            break;
        }
        if len > MAX_RECORD_LEN {
            return Err(invalid(InvalidRecord::Length));
        }
        let mut bytes = vec![0; len];
        read_exact(&mut input, &mut bytes)?;
        let record = validator.validate(Bytes::from(bytes)).map_err(invalid)?;
        let signer = record.signing_key();
        group.push(LogEntry::new(
            record,
            Timestamp::from_millis(number),
            Some(signer),
        ));
        group_bytes += len;
        if group_bytes >= GROUP_BYTES {
            imported.add(store, &std::mem::take(&mut group))?;
            group_bytes = 0;
        }
    }
    imported.add(store, &group)?;
    Ok(imported)
}

/// What became of the records of a backup.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// Added to the store.
    pub stored: u64,
    /// Already there, or replaced by a newer version.
    pub duplicates: u64,
    /// Signed by a key with no right to replace the record at its address.
    pub refused: u64,
}

impl Imported {
    fn add(&mut self, store: &dyn RecordStore, group: &[LogEntry]) -> Result<(), StoreError> {
        for verdict in commit(store, group, None)?.verdicts {
            match verdict.code {
                SubmissionCode::OK => self.stored += 1,
                SubmissionCode::DUPLICATE => self.duplicates += 1,
                _ => self.refused += 1,
            }
        }
        Ok(())
    }
}

/// Why an export or import failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    /// Reading or writing the backup failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The store failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The input does not start as a backup does.
    #[error("this is not a backup of records")]
    NotABackup,
    /// The backup is in a newer format. Nothing was imported.
    #[error("the backup has format {0}, and this version reads only format {FORMAT}")]
    Format(u32),
    /// The backup does not end where and as it should.
    #[error("the backup is cut short or damaged at its end")]
    Incomplete,
    /// A record in the backup is invalid.
    #[error("record {number} of the backup is invalid: {cause}")]
    #[non_exhaustive]
    Record {
        /// Its place in the backup, from 1.
        number: u64,
        /// What is wrong with it.
        cause: InvalidRecord,
    },
}

/// A record after its time of receipt or, at the end, no record after the count.
fn write_item(out: &mut impl Write, number: u64, record: &[u8]) -> io::Result<()> {
    out.write_all(&(record.len() as u32).to_le_bytes())?;
    out.write_all(&number.to_le_bytes())?;
    out.write_all(record)
}

fn read_array<const N: usize>(input: &mut impl Read) -> Result<[u8; N], BackupError> {
    let mut bytes = [0; N];
    read_exact(input, &mut bytes).map(|()| bytes)
}

fn read_exact(input: &mut impl Read, bytes: &mut [u8]) -> Result<(), BackupError> {
    input.read_exact(bytes).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => BackupError::Incomplete,
        _ => error.into(),
    })
}
