//! A dialect's own part of a target.

use std::{any::Any, sync::Arc};

use serde::de::DeserializeOwned;

use super::{Secrets, file::Document};

/// A dialect's table in a description.
pub(crate) trait Described: DeserializeOwned + Any + Send + Sync {
    /// What the suite reads of the table of that name in a gateway's config.
    type Gateway: DeserializeOwned;

    fn from_gateway(table: Self::Gateway, secrets: &Secrets<'_>) -> Result<Self, String>;

    /// What no report may show.
    fn secrets(&self) -> Vec<&Option<String>>;

    /// Finds keys that make no sense together.
    fn check(&self) -> Result<(), &'static str> {
        Ok(())
    }
}

/// The ways to read a [`Described`] type. A table that is absent is read as an empty one.
pub(crate) struct Reader {
    pub(super) from_description: fn(Document<'_>) -> Reading,
    pub(super) from_gateway: fn(Document<'_>, &Secrets<'_>) -> Reading,
}

type Reading = Result<Arc<dyn AnyTable>, String>;

pub(super) trait AnyTable: Any + Send + Sync {
    fn all_secrets(&self) -> Vec<&Option<String>>;
}

impl Reader {
    pub(crate) const fn of<T: Described>() -> Self {
        Self {
            from_description: |table| {
                let described: T = table.read()?;
                described.check()?;
                Ok(Arc::new(described))
            },
            from_gateway: |table, secrets| Ok(Arc::new(T::from_gateway(table.read()?, secrets)?)),
        }
    }
}

impl<T: Described> AnyTable for T {
    fn all_secrets(&self) -> Vec<&Option<String>> {
        self.secrets()
    }
}
