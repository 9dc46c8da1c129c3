//! Files of JSON lines, each with the time since the run began.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Seconds since the run began. One clock stamps all logs, so their entries can be compared.
pub(crate) type Time = f64;

pub(crate) fn now() -> Time {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_micros() as f64 / 1e6
}

#[derive(Clone, Debug)]
pub(crate) struct Log(Arc<File>);

#[derive(Debug, Deserialize, Serialize)]
pub(crate) struct Line<E>(pub(crate) Time, pub(crate) E);

impl Log {
    pub(crate) fn create(directory: &Path, name: &str) -> Result<Self> {
        let path = path(directory, name);
        let file = File::create(&path).with_context(|| format!("creating {}", path.display()))?;
        Ok(Self(Arc::new(file)))
    }

    pub(crate) fn write(&self, entry: impl Serialize) {
        let mut line = serde_json::to_vec(&Line(now(), entry)).expect("entries are plain data");
        line.push(b'\n');
        // A verdict on an incomplete log would be worthless.
        (&*self.0).write_all(&line).expect("the log can be written");
    }
}

pub(crate) fn read<E: DeserializeOwned>(directory: &Path, name: &str) -> Result<Vec<Line<E>>> {
    let path = path(directory, name);
    let read = || -> Result<_> {
        let text = fs::read(&path)?;
        let lines = serde_json::Deserializer::from_slice(&text).into_iter();
        Ok(lines.collect::<Result<_, _>>()?)
    };
    read().with_context(|| format!("reading {}", path.display()))
}

fn path(directory: &Path, name: &str) -> PathBuf {
    directory.join(format!("{name}.jsonl"))
}
