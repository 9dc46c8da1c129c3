//! The files that are open, of all torrents together.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;

const MAX_OPEN_FILES: usize = 128;

type Handle = Arc<Mutex<File>>;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Key {
    pub(super) disk: u64,
    pub(super) index: usize,
    pub(super) is_writable: bool,
}

/// The one that was used last comes first.
#[derive(Default)]
pub(crate) struct Handles(Mutex<VecDeque<(Key, Handle)>>);

impl Handles {
    pub(super) fn get(&self, key: Key, open: impl FnOnce() -> Result<File>) -> Result<Handle> {
        {
            let mut handles = self.0.lock();
            let at = handles.iter().position(|it| it.0 == key);
            if let Some((_, file)) = at.and_then(|at| handles.remove(at)) {
                handles.push_front((key, Arc::clone(&file)));
                return Ok(file);
            }
        }
        let (file, mut handles) = (Arc::new(Mutex::new(open()?)), self.0.lock());
        handles.push_front((key, Arc::clone(&file)));
        handles.truncate(MAX_OPEN_FILES);
        Ok(file)
    }

    pub(super) fn close(&self, disk: u64) {
        self.0.lock().retain(|it| it.0.disk != disk);
    }
}
