//! Taking new certificates and secrets while running: all of them, or none.

use std::sync::Arc;

use isogloss_core::BoxError;
use parking_lot::RwLock;

use crate::Config;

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
}
