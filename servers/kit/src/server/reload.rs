//! Taking new certificates and secrets while running: all of them, or none.

use std::sync::Arc;

use isogloss_core::BoxError;
use isogloss_listener::Tls;
use parking_lot::RwLock;

use crate::config::TlsFiles;
use crate::files::{unreadable, unreadable_secret};
use crate::{Config, Error};

/// Puts what a [reload](crate::Setup::on_reload) has prepared into force.
pub type Swap = Box<dyn FnOnce()>;

type Prepare = Box<dyn Fn(&Config) -> Result<Swap, BoxError> + Send>;

/// A value that a reload replaces. Clones share it.
#[derive(Debug)]
pub struct Live<T>(Arc<RwLock<Arc<T>>>);

#[derive(Default)]
pub(super) struct Reloads(Vec<Prepare>);

impl<T: 'static> Live<T> {
    pub(super) fn new(value: T) -> Self {
        Self(Arc::new(RwLock::new(Arc::new(value))))
    }

    /// The value in force.
    pub fn get(&self) -> Arc<T> {
        self.0.read().clone()
    }

    pub(super) fn swap_for(&self, value: T) -> Swap {
        let live = self.clone();
        Box::new(move || *live.0.write() = Arc::new(value))
    }
}

impl<T> Clone for Live<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl Reloads {
    pub(super) fn add(
        &mut self,
        prepare: impl Fn(&Config) -> Result<Swap, BoxError> + Send + 'static,
    ) {
        self.0.push(Box::new(prepare));
    }

    pub(super) fn apply(&self, fresh: &Config) -> Result<(), BoxError> {
        let swaps: Result<Vec<_>, _> = self.0.iter().map(|prepare| prepare(fresh)).collect();
        swaps?.into_iter().for_each(|swap| swap());
        Ok(())
    }

    /// Loads the TLS table of `key`, now and at each reload.
    pub(super) fn tls(
        &mut self,
        config: &Config,
        key: String,
        files: TlsFiles,
    ) -> Result<Tls, Error> {
        let (tls, ..) = load_tls(config, &key, &files)?;
        let serving = tls.clone();
        self.add(move |fresh| {
            let mut tables = fresh.settings.client_addresses();
            tables.extend(
                fresh
                    .settings
                    .control
                    .clone()
                    .map(|listen| ("control.tls".into(), listen)),
            );
            let table = tables.into_iter().find(|(other, _)| *other == key);
            let files = table.and_then(|(_, listen)| listen.tls);
            let files =
                files.ok_or_else(|| fresh.error(&key, "turning TLS off takes a restart"))?;
            let (_, chain, private_key) = load_tls(fresh, &key, &files)?;
            let serving = serving.clone();
            // The pair has just been loaded, so this does not fail.
            Ok(Box::new(move || drop(serving.reload(&chain, &private_key))))
        });
        Ok(tls)
    }
}

fn load_tls(
    config: &Config,
    key: &str,
    files: &TlsFiles,
) -> Result<(Tls, Vec<u8>, Vec<u8>), Error> {
    let read = |name: &str, path: &std::path::Path| {
        let key = format!("{key}.{name}");
        if path.to_string_lossy().contains("-----BEGIN") {
            return Err(config.error(&key, "expected the path of a PEM file, not its content"));
        }
        let path = config.path(path);
        let problem = |error| match name {
            "key" => unreadable_secret(&path, error),
            _ => unreadable(&path, error),
        };
        std::fs::read(&path).map_err(|error| config.error(&key, problem(error)))
    };
    let (chain, private_key) = (read("cert", &files.cert)?, read("key", &files.key)?);
    let tls = match files.client_certificates {
        true => Tls::with_client_certificates(&chain, &private_key),
        false => Tls::new(&chain, &private_key),
    };
    Ok((
        tls.map_err(|error| config.error(key, error))?,
        chain,
        private_key,
    ))
}
