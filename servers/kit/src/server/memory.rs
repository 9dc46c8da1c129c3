//! Returning freed memory to the system.
//!
//! glibc keeps what is freed, so a gateway would stay at the size of its worst minute. The book's
//! operating page has the gain.

#![allow(unsafe_code)]

use std::time::Duration;

const TRIM_INTERVAL: Duration = Duration::from_secs(5);

/// Left to itself, glibc raises these with the largest block that it has seen, up to 32 and 64 MiB.
/// The second is for each thread, and out of a trim's reach.
const OWN_MAPPING_BYTES: libc::c_int = 1 << 20;
const SPARE_BYTES: libc::c_int = 2 << 20;

pub(super) async fn keep_returning() {
    // SAFETY: the calls take plain numbers, and only change when free memory is given up.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, OWN_MAPPING_BYTES);
        libc::mallopt(libc::M_TRIM_THRESHOLD, SPARE_BYTES);
    }
    loop {
        tokio::time::sleep(TRIM_INTERVAL).await;
        // SAFETY: it touches only free memory, under the allocator's own locks.
        drop(tokio::task::spawn_blocking(|| unsafe { libc::malloc_trim(0) }).await);
    }
}
