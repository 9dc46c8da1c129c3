//! The daemon's directories, which must keep its own files from clients.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

/// Absolute, and free of links.
pub(crate) struct Directories {
    pub(crate) downloads: PathBuf,
    pub(crate) engine: PathBuf,
}

impl Directories {
    pub(crate) fn prepare(
        data: &Path,
        downloads: Option<&Path>,
        web_root: Option<&Path>,
    ) -> Result<Self> {
        let data = directory(data)?;
        let downloads = directory(downloads.unwrap_or(&data.join("downloads")))?;
        // Not a name that the user may have there, with `--data-dir .`.
        let engine = directory(&data.join("isogloss-engine"))?;
        let secrets = data.join("secrets");
        let exposes_own_files = |open: &Path| {
            data.starts_with(open) || open.starts_with(&engine) || open.starts_with(&secrets)
        };
        ensure!(
            !exposes_own_files(&downloads),
            "clients and torrents could overwrite the daemon's own files in {}; choose a --data-dir outside the --download-dir {}",
            data.display(),
            downloads.display()
        );
        if let Some(root) = web_root {
            ensure!(
                root.is_dir(),
                "--web-root {} is not a directory",
                root.display()
            );
            ensure!(
                !exposes_own_files(&directory(root)?),
                "anyone could read the daemon's own files in {}; choose a --data-dir outside the --web-root {}",
                data.display(),
                root.display()
            );
        }
        Ok(Self { downloads, engine })
    }
}

/// Creates a directory, and gives its absolute path without links.
fn directory(path: &Path) -> Result<PathBuf> {
    let absolute = std::fs::create_dir_all(path).and_then(|()| path.canonicalize());
    let absolute = absolute.with_context(|| format!("cannot use {}", path.display()))?;
    ensure!(
        absolute.to_str().is_some(),
        "the name of {} is not UTF-8",
        path.display()
    );
    Ok(absolute)
}
