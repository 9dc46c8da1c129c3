//! Opening LMDB where disk, address space or process ids are scarce.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use heed::{Env, EnvOpenOptions, WithoutTls};

use crate::StoreError;

/// How many snapshots can be open at once, over all processes. Each costs 64 bytes.
const MAX_SNAPSHOTS: u32 = 32_768;
const LOCK_FILE_BYTES: u64 = 64 * MAX_SNAPSHOTS as u64 + 4096;

/// The map must be a whole number of pages, whatever their size on this system.
const MIB: usize = 1 << 20;

/// Makes the directory and LMDB's lock file, if they are missing. LMDB would make that file sparse
/// and map it, so that on a full disk the first use of a further page would kill the process.
pub(super) fn create_files(dir: &Path) -> io::Result<()> {
    let (mut directory, mut file) = (fs::DirBuilder::new(), fs::File::options());
    #[cfg(unix)]
    {
        use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
        directory.mode(0o700);
        file.mode(0o600);
    }
    directory.recursive(true).create(dir)?;
    let path = dir.join("lock.mdb");
    // A full disk may have cut it short. A whole one is not opened: closing it would drop our locks.
    let missing = LOCK_FILE_BYTES.saturating_sub(length(&path));
    if missing > 0 {
        // Appending overwrites nothing, even if another process has begun to use the file.
        let mut file = file.append(true).create(true).open(&path)?;
        file.write_all(&vec![0; missing as usize])?;
    }
    Ok(())
}

/// Maps `max_size` bytes. If there is no room for that, it maps what is stored, and a quarter to a
/// half of the address space that is then left.
pub(super) fn map_what_fits(dir: &Path, max_size: usize) -> heed::Result<Env<WithoutTls>> {
    let stored = usize::try_from(length(&dir.join("data.mdb"))).unwrap_or(usize::MAX);
    let mut room = max_size.saturating_sub(stored);
    let mut mapped = map(dir, max_size);
    if !is_too_large(&mapped) {
        return mapped;
    }
    while is_too_large(&mapped) && room > MIB {
        room /= 2;
        mapped = map(dir, stored + room);
    }
    drop(mapped?);
    let size = stored + room / 2;
    tracing::warn!(
        "address space is limited, so the record store can grow to {} MiB until the next start",
        size / MIB
    );
    map(dir, size)
}

/// LMDB locks the byte at a process's id when it first reads. Doing so at once leaves a clash to
/// the process that came later, before it has touched anything.
pub(super) fn claim_process_id(env: &Env<WithoutTls>) -> Result<(), StoreError> {
    match env.read_txn() {
        Ok(_) => Ok(()),
        Err(heed::Error::Io(error))
            if matches!(
                error.kind(),
                ErrorKind::WouldBlock | ErrorKind::PermissionDenied
            ) =>
        {
            Err(StoreError::new(format!(
                "a process in another PID namespace has it open, and has the id {} too; \
                 run both in one PID namespace, as `docker exec` does",
                std::process::id()
            )))
        }
        Err(error) => Err(StoreError::new(error)),
    }
}

fn map(dir: &Path, size: usize) -> heed::Result<Env<WithoutTls>> {
    let mut options = EnvOpenOptions::new().read_txn_without_tls();
    options
        .map_size((size / MIB).max(1) * MIB)
        .max_dbs(4)
        .max_readers(MAX_SNAPSHOTS);
    // SAFETY: the mapped file must change only through LMDB, under its lock file. The directory
    // is the store's own, and no flag that weakens locking is set. The book's performance page
    // has the gain over the engines that need no map.
    #[allow(unsafe_code)]
    unsafe {
        options.open(dir)
    }
}

fn is_too_large(mapped: &heed::Result<Env<WithoutTls>>) -> bool {
    matches!(mapped, Err(heed::Error::Io(error)) if error.kind() == ErrorKind::OutOfMemory)
}

fn length(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |file| file.len())
}
