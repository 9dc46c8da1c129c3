//! A dialect's `auth` key, and the authenticators that it puts in a row.

use std::sync::Arc;

use isogloss_core::{
    AuthError, Authenticator, BoxError, Credential, Denial, Principal, async_trait,
};
use serde::Deserialize;

use crate::{Config, Error, Live, Setup};

/// Who checks a dialect's credentials: the value of its `auth` key.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Auth {
    /// The gateway, by the dialect's own secrets.
    #[default]
    Local,
    /// The backend.
    Callback,
    /// The gateway, and then the backend for what the gateway does not know.
    Both,
}

impl Setup<'_> {
    /// A dialect's authenticator, as its `auth` key asks.
    ///
    /// `local` makes the gateway's own, one for each secret in force, which are tried in turn. It
    /// is called again on SIGHUP, so it must read its table from the config that it is given.
    pub fn authenticator<L>(
        &mut self,
        dialect: &'static str,
        auth: Auth,
        local: L,
    ) -> Result<impl Authenticator + use<L>, Error>
    where
        L: Fn(&Config) -> Result<Vec<Arc<dyn Authenticator>>, BoxError> + Send + 'static,
    {
        let backend = || self.callback(&format!("{dialect}.auth"));
        let backend = (auth != Auth::Local).then(backend).transpose()?;
        let backend = backend.map(|callback| callback.authenticator(dialect));
        let in_turn = self.live(move |config| {
            let mut all = if auth == Auth::Callback {
                Vec::new()
            } else {
                local(config)?
            };
            all.extend(backend.clone());
            Ok(all)
        });
        in_turn.map(Authenticators)
    }
}

/// Several authenticators, of which the first that knows a credential decides.
struct Authenticators(Live<Vec<Arc<dyn Authenticator>>>);

#[async_trait]
impl Authenticator for Authenticators {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        Ok(self.examine(credential).await?)
    }

    async fn examine(&self, credential: &Credential) -> Result<Principal, Denial> {
        let mut verdict = Err(AuthError::Invalid.into());
        for authenticator in self.0.get().iter() {
            verdict = authenticator.examine(credential).await;
            if verdict.clone().map_err(AuthError::from).err() != Some(AuthError::Invalid) {
                break;
            }
        }
        verdict
    }

    async fn revalidate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        for authenticator in self.0.get().iter() {
            match authenticator.revalidate(credential).await {
                Err(AuthError::Invalid) => {}
                verdict => return verdict,
            }
        }
        Err(AuthError::Invalid)
    }

    /// Only the backend can be out of reach, and it comes last.
    fn grace(&self) -> std::time::Duration {
        self.0
            .get()
            .last()
            .map(|last| last.grace())
            .unwrap_or_default()
    }
}
