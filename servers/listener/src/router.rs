//! Choosing the dialect or route that answers a request.

use isogloss_core::http::{
    self, HeaderValue, Method, Request, Response, Route, StatusCode, header,
};
use isogloss_core::transport::Mount;

/// Why dialects and routes cannot be served together.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MountError {
    /// Two dialects have one name.
    #[error("two dialects are named `{0}`")]
    SameName(String),
    /// Two dialects or routes would answer the same requests.
    #[error("{first} and {second} both claim `{path}`")]
    #[non_exhaustive]
    Clash {
        /// The path.
        path: String,
        /// The one that was added first.
        first: String,
        /// The other.
        second: String,
    },
    /// A path that no request can have.
    #[error("the path `{0}` does not start with `/`")]
    RelativePath(String),
}

/// Both lists have their most specific entries first.
#[derive(Debug)]
pub(crate) struct Router {
    sockets: Vec<Claim<Socket>>,
    routes: Vec<Claim<Handler>>,
    /// Kept even without a path, since a dropped mount gets no events.
    pub(crate) mounts: Vec<Mount>,
}

pub(crate) enum Target<'a> {
    Socket(&'a Mount),
    Stream(&'a Mount),
    Route(&'a Route),
    Nothing(Response),
}

#[derive(Debug)]
struct Claim<T> {
    path: String,
    owner: String,
    target: T,
}

#[derive(Debug)]
struct Socket {
    mount: Mount,
    subprotocol: Option<String>,
}

/// What answers requests that ask for no upgrade.
#[derive(Debug)]
enum Handler {
    Route(Route),
    Stream(Mount),
}

impl Router {
    pub(crate) fn new(mounts: Vec<Mount>, own_routes: Vec<Route>) -> Result<Self, MountError> {
        let (mut sockets, mut routes) = (Vec::new(), Vec::new());
        let add_route = |routes: &mut _, owner: &str, route: Route| {
            let path = route.path().to_owned();
            claim(routes, &path, owner, Handler::Route(route), share_a_method)
        };
        for (at, mount) in mounts.iter().enumerate() {
            if mounts[..at]
                .iter()
                .any(|other| other.name() == mount.name())
            {
                return Err(MountError::SameName(mount.name().to_owned()));
            }
            let owner = format!("the dialect `{}`", mount.name());
            for (path, subprotocol) in mount.paths() {
                if mount.is_event_stream() {
                    let stream = Handler::Stream(mount.clone());
                    claim(&mut routes, path, &owner, stream, share_a_method)?;
                    continue;
                }
                let socket = Socket {
                    mount: mount.clone(),
                    subprotocol: subprotocol.map(str::to_owned),
                };
                claim(&mut sockets, path, &owner, socket, |a, b| {
                    a.subprotocol == b.subprotocol
                })?;
            }
            for route in mount.routes() {
                add_route(&mut routes, &owner, route)?;
            }
        }
        for route in own_routes {
            add_route(&mut routes, "a route", route)?;
        }
        sockets.sort_by_key(|claim| (claim.breadth(), claim.target.subprotocol.is_none()));
        routes.sort_by_key(Claim::breadth);
        Ok(Self {
            sockets,
            routes,
            mounts,
        })
    }

    pub(crate) fn find(&self, request: &Request) -> Target<'_> {
        let path = request.uri().path();
        let sockets = || self.sockets.iter().filter_map(|claim| claim.at(path));
        let routes = || self.routes.iter().filter_map(|claim| claim.at(path));
        let is_upgrade = fastwebsockets::upgrade::is_upgrade_request(request);
        if is_upgrade && let Some(socket) = sockets().find(|socket| socket.suits(request)) {
            return Target::Socket(&socket.mount);
        }
        let takes_method = |route: &&Handler| {
            route.methods().is_empty() || route.methods().contains(request.method())
        };
        match routes().find(takes_method) {
            Some(Handler::Route(route)) => return Target::Route(route),
            Some(Handler::Stream(mount)) => return Target::Stream(mount),
            None => {}
        }
        Target::Nothing(match (sockets().next(), routes().next()) {
            (Some(socket), _) if is_upgrade => {
                let name = socket.subprotocol.as_deref().unwrap_or_default();
                http::text(
                    StatusCode::BAD_REQUEST,
                    format!("offer the subprotocol {name}"),
                )
            }
            (Some(_), _) => {
                let response = http::text(
                    StatusCode::UPGRADE_REQUIRED,
                    "this path takes WebSocket connections",
                );
                with_header(response, header::UPGRADE, "websocket")
            }
            (None, Some(_)) => {
                let methods: Vec<_> = routes()
                    .flat_map(Handler::methods)
                    .map(AsRef::as_ref)
                    .collect();
                let response = http::text(StatusCode::METHOD_NOT_ALLOWED, "method not allowed");
                with_header(response, header::ALLOW, &methods.join(", "))
            }
            (None, None) => http::text(StatusCode::NOT_FOUND, "not found"),
        })
    }
}

impl<T> Claim<T> {
    fn at(&self, path: &str) -> Option<&T> {
        let is_match = match self.path.strip_suffix('*') {
            Some(prefix) => path.starts_with(prefix),
            None => path == self.path,
        };
        is_match.then_some(&self.target)
    }

    /// Orders exact paths before prefixes, and longer prefixes before shorter ones.
    fn breadth(&self) -> (bool, std::cmp::Reverse<usize>) {
        (self.path.ends_with('*'), std::cmp::Reverse(self.path.len()))
    }
}

impl Handler {
    /// Empty when it takes all.
    fn methods(&self) -> &[Method] {
        match self {
            Self::Route(route) => route.methods(),
            Self::Stream(_) => &[Method::GET],
        }
    }
}

impl Socket {
    fn suits(&self, request: &Request) -> bool {
        self.subprotocol.is_none()
            || self.subprotocol.as_deref() == self.mount.subprotocol(request.headers())
    }
}

pub(crate) fn with_header(
    mut response: Response,
    name: header::HeaderName,
    value: &str,
) -> Response {
    if let Ok(value) = HeaderValue::from_str(value) {
        response.headers_mut().insert(name, value);
    }
    response
}

fn claim<T>(
    claims: &mut Vec<Claim<T>>,
    path: &str,
    owner: &str,
    target: T,
    overlap: impl Fn(&T, &T) -> bool,
) -> Result<(), MountError> {
    let (path, owner) = (path.to_owned(), owner.to_owned());
    if !path.starts_with('/') {
        return Err(MountError::RelativePath(path));
    }
    let clashes = |other: &&Claim<T>| other.path == path && overlap(&other.target, &target);
    if let Some(other) = claims.iter().find(clashes) {
        let (first, second) = (other.owner.clone(), owner);
        return Err(MountError::Clash {
            path,
            first,
            second,
        });
    }
    claims.push(Claim {
        path,
        owner,
        target,
    });
    Ok(())
}

fn share_a_method(a: &Handler, b: &Handler) -> bool {
    let (a, b) = (a.methods(), b.methods());
    a.is_empty() || b.is_empty() || a.iter().any(|method| b.contains(method))
}
