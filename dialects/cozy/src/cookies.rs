//! The login cookies, without which the token of a browser's application is not valid.

use isogloss_core::http::{Request, RequestExt};
use isogloss_core::{Credential, Secret};

/// Whole names, and starts of names followed by `*`.
#[derive(Debug, Default)]
pub(crate) struct CookieNames(pub(crate) Vec<String>);

/// Those of a request's cookies that the application is shown.
#[derive(Default)]
pub(crate) struct Cookies(Vec<(String, Secret)>);

impl CookieNames {
    pub(crate) fn pick(&self, request: &Request) -> Cookies {
        let is_named = |name: &str| {
            self.0.iter().any(|wanted| match wanted.strip_suffix('*') {
                Some(start) => name.starts_with(start),
                None => name == wanted,
            })
        };
        let named = request.cookies().filter(|(name, _)| is_named(name));
        Cookies(
            named
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
        )
    }
}

impl Cookies {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn add_to(&self, credential: Credential) -> Credential {
        (self.0.iter()).fold(credential, |credential, (name, value)| {
            credential.with_cookie(name, value.clone())
        })
    }
}
