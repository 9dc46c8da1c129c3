//! An HTTP route beside the sockets.

use std::convert::Infallible;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use tower::{Service, ServiceExt};

use super::{Body, Method, Request, Response};
use crate::BoxError;

type Answer = Pin<Box<dyn Future<Output = Response> + Send>>;

/// A path, and what answers requests to it.
///
/// A path that ends in `*` matches all that starts with the rest. The most specific path that
/// takes the request's method wins.
#[derive(Clone)]
pub struct Route {
    path: String,
    methods: Vec<Method>,
    handler: Arc<dyn Fn(Request) -> Answer + Send + Sync>,
}

impl Route {
    /// A route for every method, answered by a function.
    pub fn new<F>(
        path: impl Into<String>,
        handler: impl Fn(Request) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Response> + Send + 'static,
    {
        Self {
            path: path.into(),
            methods: Vec::new(),
            handler: Arc::new(move |request| Box::pin(handler(request))),
        }
    }

    /// A route for every method, answered by a function that gets a clone of `state`.
    pub fn with_state<S, F>(
        path: impl Into<String>,
        state: S,
        handler: impl Fn(S, Request) -> F + Send + Sync + 'static,
    ) -> Self
    where
        S: Clone + Send + Sync + 'static,
        F: Future<Output = Response> + Send + 'static,
    {
        Self::new(path, move |request| handler(state.clone(), request))
    }

    /// A route for every method, answered by a tower service.
    pub fn service<S, B>(path: impl Into<String>, service: S) -> Self
    where
        S: Service<Request, Response = http::Response<B>, Error = Infallible, Future: Send>,
        S: Clone + Send + Sync + 'static,
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        Self::with_state(path, service, |service, request| async move {
            let Ok(response) = service.oneshot(request).await;
            response.map(Body::new)
        })
    }

    /// Limits the route to these methods.
    pub fn only(mut self, methods: impl IntoIterator<Item = Method>) -> Self {
        self.methods = methods.into_iter().collect();
        self
    }

    /// The path.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The methods that it is limited to; empty when it takes all.
    pub fn methods(&self) -> &[Method] {
        &self.methods
    }

    /// Answers a request, whatever its path and method.
    pub fn call(&self, request: Request) -> impl Future<Output = Response> + Send + use<> {
        (self.handler)(request)
    }
}

impl fmt::Debug for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Route")
            .field("path", &self.path)
            .field("methods", &self.methods)
            .finish_non_exhaustive()
    }
}
