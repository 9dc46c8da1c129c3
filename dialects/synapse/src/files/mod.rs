//! Paths and files that come from clients, or go to them.

mod archive;
mod dir;

use std::sync::Arc;

pub use archive::Archive;
pub(crate) use dir::DownloadDir;

use crate::CommandError;

const MAX_PATH_BYTES: usize = 4096;

/// Checks a client's path. With a download directory, the result is absolute and inside it.
pub(crate) async fn confine(
    dir: Option<&Arc<DownloadDir>>,
    path: String,
) -> Result<String, CommandError> {
    check_path(&path).map_err(CommandError::invalid)?;
    let Some(dir) = dir.cloned() else {
        return Ok(path);
    };
    let resolved = blocking(move || dir.resolve(path.as_ref())).await?;
    let text = resolved.into_os_string().into_string();
    text.map_err(|_| CommandError::invalid("the path leads to a name that is not UTF-8"))
}

/// Both kinds of slash count, since a backend may run on another system.
fn check_path(path: &str) -> Result<(), String> {
    if path.len() > MAX_PATH_BYTES || path.contains('\0') {
        Err(format!(
            "a path may have {MAX_PATH_BYTES} bytes at most, and no NUL"
        ))
    } else if path.split(['/', '\\']).any(|part| part == "..") {
        Err(format!("the path {path} holds `..`"))
    } else {
        Ok(())
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, CommandError> + Send + 'static,
) -> Result<T, CommandError> {
    let done = tokio::task::spawn_blocking(work).await;
    done.map_err(|_| CommandError::internal("the work on files was cut short"))?
}
