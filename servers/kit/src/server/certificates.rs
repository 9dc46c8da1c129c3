//! Serving the certificates that the files hold: at the start, on SIGHUP, and when they change.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::BoxError;
use isogloss_listener::{Tls, TlsError};
use parking_lot::Mutex;

use super::reload::{Reloads, Swap};
use crate::config::TlsFiles;
use crate::files::{unreadable, unreadable_secret};
use crate::{Config, Error};

const LOOK_INTERVAL: Duration = Duration::from_secs(2);

/// One address's TLS, and the files that it follows.
#[derive(Clone)]
pub(super) struct Certificate {
    /// The table's key, such as `control.tls`.
    key: String,
    pub(super) tls: Tls,
    watched: Arc<Mutex<Watched>>,
}

struct Watched {
    files: TlsFiles,
    /// What they held at the last look, and at the last attempt to serve them.
    seen: Pair,
    tried: Pair,
    date_problem: Option<TlsError>,
}

#[derive(Clone, PartialEq, Eq)]
struct Pair {
    chain: Vec<u8>,
    key: Vec<u8>,
}

impl Certificate {
    /// Loads the TLS table of `key`, now and at each reload.
    pub(super) fn load(
        config: &Config,
        key: String,
        files: TlsFiles,
        reloads: &mut Reloads,
    ) -> Result<Self, Error> {
        let (tls, watched) = read(config, &key, files)?;
        let watched = Arc::new(Mutex::new(watched));
        let certificate = Self { key, tls, watched };
        certificate.check_dates(&mut certificate.watched.lock());
        let reloaded = certificate.clone();
        reloads.add(move |fresh| reloaded.clone().prepare(fresh));
        Ok(certificate)
    }

    /// Takes renewed files for as long as the program runs.
    pub(super) async fn follow_files(self) {
        loop {
            tokio::time::sleep(LOOK_INTERVAL).await;
            let certificate = self.clone();
            drop(tokio::task::spawn_blocking(move || certificate.look()).await);
        }
    }

    fn prepare(self, fresh: &Config) -> Result<Swap, BoxError> {
        let control = fresh.settings.control.clone();
        let control = control.map(|listen| ("control.tls".into(), listen));
        let mut tables = fresh.settings.client_addresses().into_iter().chain(control);
        let files = tables
            .find(|(key, _)| *key == self.key)
            .and_then(|(_, listen)| listen.tls);
        let files =
            files.ok_or_else(|| fresh.error(&self.key, "turning TLS off takes a restart"))?;
        let (_, fresh) = read(fresh, &self.key, files)?;
        Ok(Box::new(move || {
            let mut watched = self.watched.lock();
            *watched = fresh;
            // The pair has just been loaded, so this does not fail.
            drop(self.tls.reload(&watched.tried.chain, &watched.tried.key));
            self.check_dates(&mut watched);
        }))
    }

    fn look(&self) {
        let mut watched = self.watched.lock();
        let content = |path| std::fs::read(path).unwrap_or_default();
        let pair = Pair {
            chain: content(&watched.files.cert),
            key: content(&watched.files.key),
        };
        // A chain that is still being written may be valid, and lack its last certificates.
        if pair != watched.seen {
            watched.seen = pair;
        } else if pair != watched.tried {
            match self.tls.reload(&pair.chain, &pair.key) {
                Ok(()) => tracing::info!("`{}`: serving the new certificate", self.key),
                Err(error) => tracing::warn!(
                    "`{}`: the files have changed, but the old certificate stays: {error}",
                    self.key
                ),
            }
            watched.tried = pair;
        }
        self.check_dates(&mut watched);
    }

    fn check_dates(&self, watched: &mut Watched) {
        let problem = self.tls.check_dates().err();
        if let Some(problem) = problem.as_ref().filter(|_| problem != watched.date_problem) {
            tracing::warn!("`{}`: {problem}, so clients will refuse it", self.key);
        }
        watched.date_problem = problem;
    }
}

fn read(config: &Config, key: &str, mut files: TlsFiles) -> Result<(Tls, Watched), Error> {
    let read = |name: &str, path: &Path| {
        let key = format!("{key}.{name}");
        if path.to_string_lossy().contains("-----BEGIN") {
            return Err(config.error(&key, "expected the path of a PEM file, not its content"));
        }
        let problem = |error| match name {
            "key" => unreadable_secret(path, error),
            _ => unreadable(path, error),
        };
        std::fs::read(path).map_err(|error| config.error(&key, problem(error)))
    };
    (files.cert, files.key) = (config.path(&files.cert), config.path(&files.key));
    let pair = Pair {
        chain: read("cert", &files.cert)?,
        key: read("key", &files.key)?,
    };
    let tls = match files.client_certificates {
        true => Tls::with_client_certificates(&pair.chain, &pair.key),
        false => Tls::new(&pair.chain, &pair.key),
    };
    let watched = Watched {
        files,
        seen: pair.clone(),
        tried: pair,
        date_problem: None,
    };
    Ok((tls.map_err(|error| config.error(key, error))?, watched))
}
