//! Keeps a hub's revocations, its history and its dialects' state in a directory.
//!
//! A write is acknowledged once it is on disk. Writes that arrive together share one commit, which
//! a thread of its own makes, so that no socket waits for the disk.
//!
//! ```
//! use isogloss_core::{Hub, Revocation};
//! use isogloss_storage::DiskStorage;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let directory = tempfile::tempdir()?;
//! let hub = Hub::builder().storage(DiskStorage::open(&directory)?).build().await?;
//! hub.revoke(Revocation::new("default", "alice")).await?; // Outlives this process.
//! # Ok(())
//! # }
//! ```

mod directory;
mod error;
mod history;
mod storage;
mod writer;

pub use error::OpenError;
pub use history::DiskJournal;
pub use storage::DiskStorage;
