//! The directory of the engine's own files, which are of no use after a restart.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, anyhow};
use url::Url;

const ALLOWLIST: &str = "loopback.txt";

/// Offline, this also keeps out the addresses that peers pass on to each other.
const LOOPBACK_RANGES: &str = "v4:127.0.0.0-127.255.255.255\nv6:::1-::1\n";

pub(super) struct Scratch(PathBuf);

impl Scratch {
    /// Deletes what the engine left in `path`, and nothing else.
    pub(super) fn prepare(path: PathBuf) -> Result<Self> {
        let prepare = || {
            fs::create_dir_all(&path)?;
            for entry in path.read_dir()? {
                let entry = entry?;
                if entry.file_name().to_str().is_some_and(is_the_engines) {
                    fs::remove_file(entry.path())?;
                }
            }
            fs::write(path.join(ALLOWLIST), LOOPBACK_RANGES)
        };
        prepare().with_context(|| format!("cannot use {}", path.display()))?;
        Ok(Self(path))
    }

    pub(super) fn path(&self) -> &Path {
        &self.0
    }

    pub(super) fn loopback_allowlist(&self) -> Result<Url> {
        Url::from_file_path(self.0.join(ALLOWLIST))
            .map_err(|()| anyhow!("the data directory has no URL"))
    }

    /// Writes where the engine looks for its own record.
    pub(super) async fn set_pieces(&self, info_hash: [u8; 20], pieces: &[u8]) -> io::Result<()> {
        let path = self.0.join(format!("{}.bitv", hex::encode(info_hash)));
        // An earlier load may still be writing to the file of that name.
        if let Err(error) = tokio::fs::remove_file(&path).await
            && error.kind() != io::ErrorKind::NotFound
        {
            return Err(error);
        }
        tokio::fs::write(&path, pieces).await
    }
}

fn is_the_engines(name: &str) -> bool {
    match name.trim_end_matches(".tmp").split_once('.') {
        Some(("session", "json")) => true,
        Some((hash, "bitv" | "torrent")) => hex::decode_to_slice(hash, &mut [0; 20]).is_ok(),
        _ => false,
    }
}
